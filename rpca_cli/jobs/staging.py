"""An output folder in which results appear whole or not at all."""

import contextlib
import errno
import json
import os
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from rpca_cli.errors import OutputError

LOCK, _PARTIAL, _READY = ".rpca-lock", ".rpca-partial", ".rpca-ready"
REPORT = "report.json"
_OBSOLETE = ".obsolete"


@contextlib.contextmanager
def staged(
    folder: Path, names: Collection[str], overwrite: bool, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Give a folder to write `names` in, and move them into `folder` once all are written.

    Results of an earlier run that are not written again are removed; other files stay.
    """
    with writing_to(folder), locked(folder):
        _finish_moving(folder)
        earlier = _earlier_results(folder)
        check_replaceable([folder / name for name in {*names, *earlier}], overwrite, inputs)
        partial = folder / _PARTIAL
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        try:
            yield partial
            written = {path.name for path in partial.iterdir()}
            (partial / _OBSOLETE).write_text(json.dumps(sorted(earlier - written)))
            for path in partial.iterdir():
                _flush(path)
            with _signals_deferred():
                # From this rename on, the next run completes the move if this one is killed.
                partial.rename(folder / _READY)
                _finish_moving(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


@contextlib.contextmanager
def writing_to(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space, or write elsewhere" if full else "Choose another place"
        raise OutputError(
            f"Cannot write to {place}: {error.strerror or error}. {remedy}."
        ) from None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out. A folder made for nothing is removed."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise OutputError(
            f"Another run is writing to {folder}. Wait for it, or choose another folder with -o."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def check_replaceable(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path]) -> None:
    existing = sorted(path for path in paths if path.exists())
    if not existing:
        return
    read = {_identity(path) for path in inputs if path.exists()}
    for path in existing:
        if _identity(path) in read:
            raise OutputError(f"The output {path} would replace an input. Choose another place.")
        if path.is_dir():
            raise OutputError(f"The output {path} is a folder. Move it, or choose another place.")
    if not overwrite:
        raise OutputError(f"{existing[0]} exists. Add --overwrite, or choose another place.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a name to write one file under, and move it to `path` when it is whole."""
    partial = path.with_name(f".{path.name}{_PARTIAL}")
    with writing_to(path):
        try:
            yield partial
            _flush(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _earlier_results(folder: Path) -> set[str]:
    try:
        report = json.loads((folder / REPORT).read_bytes())
        names = report["files"] if "schema_version" in report else []
        return {name for name in names if name == Path(name).name and (folder / name).is_file()}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _finish_moving(folder: Path) -> None:
    """The report goes last, so a folder with a report is a whole result."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    if (ready / _OBSOLETE).exists():
        for name in json.loads((ready / _OBSOLETE).read_text()):
            (folder / Path(name).name).unlink(missing_ok=True)
        (ready / _OBSOLETE).unlink()
    for path in sorted(ready.iterdir(), key=lambda path: path.name == REPORT):
        path.replace(folder / path.name)
    ready.rmdir()


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
