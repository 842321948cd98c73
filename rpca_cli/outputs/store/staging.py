"""An output folder in which results appear whole or not at all, and which one run holds."""

import contextlib
import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rpca_cli.errors import OutputError
from rpca_cli.outputs.formats import plain_values, write_json
from rpca_cli.outputs.store import ownership
from rpca_cli.outputs.store.ownership import CHECKSUMS, REPORT, RESULT_FOLDERS, SUMMARY, check_lock
from rpca_cli.signals import finally_doing, stop_if_told, uninterrupted

PARTIAL, READY = ".rpca-partial", ".rpca-ready"


class Stage:
    """Write the results in `partial`, then `publish` them."""

    def __init__(
        self,
        folder: Path,
        record_name: str,
        overwrite: bool,
        inputs: Collection[Path],
        stack: contextlib.ExitStack,
    ) -> None:
        self.partial = folder / PARTIAL
        self._folder, self._record_name = folder, record_name
        self._overwrite, self._inputs, self._stack = overwrite, inputs, stack
        self._model: tuple[Path, Path] | None = None

    def check_model(self, path: Path) -> None:
        """A bad place for a model fails now, before the work."""
        with writing_to(path):
            ours = [path] if ownership.is_our_model(path) else []
            ownership.check_replaceable([path], ours, self._overwrite, self._inputs)
            with _temporary_beside(path):
                pass

    def add_model(self, path: Path, write: Callable[[Path], None]) -> None:
        """A model may lie anywhere, and appears together with the results."""
        with writing_to(path):
            temporary = self._stack.enter_context(_temporary_beside(path))
            write(temporary)
            _flush(temporary)
        self._model = temporary, path

    def publish(
        self, record: Mapping[str, Any], last_fields: Callable[[], Mapping[str, Any]] = dict
    ) -> dict[str, Any]:
        """Move the results into their folder.

        Args:
            record: The contents of report.json or summary.json.
            last_fields: Gives fields of it that are best measured late, once the files are on disk.

        Returns:
            The record as it is written, with the checksums by which we know the files.
        """
        written = [path for path in _visible(self.partial) if path.name != self._record_name]
        checksums = {_name(path, self.partial): ownership.checksum(path) for path in written}
        for path in written:
            _flush(path)
        signed: dict[str, Any] = plain_values({**record, **last_fields(), CHECKSUMS: checksums})
        write_json(self.partial / self._record_name, signed)
        _flush(self.partial / self._record_name)
        # Files may have appeared or changed during the run.
        names = [*checksums, self._record_name]
        earlier = check_folder(self._folder, names, self._overwrite, self._inputs)
        if self._model is not None:
            self.check_model(self._model[1])
        with uninterrupted():
            stop_if_told()
            if self._model is not None:
                self._model[0].replace(self._model[1])
            # From this rename on, the next run completes the move if this one is killed.
            self.partial.rename(self._folder / READY)
            _move_in(self._folder, earlier - {self._folder / name for name in names})
        return signed


@contextlib.contextmanager
def staged(
    folder: Path,
    names: Collection[str],
    overwrite: bool,
    inputs: Collection[Path] = (),
) -> Iterator[Stage]:
    """A place to write `names` in. Unless they are published, `folder` stays as it was.

    Results of an earlier run that are not written again are removed; other files stay.
    The name of one of `RESULT_FOLDERS` stands for files whose own names are not yet known.
    """
    stop_if_told()
    with writing_to(folder), locked(folder), contextlib.ExitStack() as stack:
        stage = Stage(folder, _record_among(names), overwrite, inputs, stack)
        ownership.check_working_folder(stage.partial)
        _finish_killed_move(folder, inputs)
        check_folder(folder, names, overwrite, inputs)
        stack.enter_context(finally_doing(lambda: _discard(stage.partial)))
        with uninterrupted():
            _discard(stage.partial)
            stage.partial.mkdir()
            (stage.partial / ownership.DECLARED).write_text("\n".join(names), "utf-8")
        yield stage


def check_folder(
    folder: Path, names: Collection[str], overwrite: bool, inputs: Iterable[Path]
) -> set[Path]:
    """Refuse unless `names` may be written in `folder`. Returns the results that would go."""
    earlier = ownership.our_results(folder, _record_among(names))
    for inner in {name.partition("/")[0] for name in names}.intersection(RESULT_FOLDERS):
        ownership.check_result_folder(folder / inner)
    paths = earlier | {folder / name for name in names if name not in RESULT_FOLDERS}
    ownership.check_replaceable(paths, earlier, overwrite, inputs)
    return earlier


@contextlib.contextmanager
def writing_to(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # NumPy tells of a full disk by counting the bytes that it could not write.
        is_short_write = error.errno is None and "written" in str(error)
        full = is_short_write or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = os.strerror(errno.ENOSPC) if is_short_write else error.strerror or error
        remedy = "Free some space, or write elsewhere" if full else "Choose another place"
        # A job inside another's working folder names the folder that the user chose.
        chosen = Path(*itertools.takewhile(lambda part: part != PARTIAL, place.parts))
        raise OutputError(f"Cannot write to {chosen}: {cause}. {remedy}.") from None


def _record_among(names: Collection[str]) -> str:
    return SUMMARY if SUMMARY in names else REPORT


def _visible(folder: Path) -> list[Path]:
    paths = list(folder.iterdir())
    for inner in RESULT_FOLDERS:
        paths += folder.glob(f"{inner}/*")
    return sorted(path for path in paths if path.is_file() and path.name[0] != ".")


def _name(path: Path, folder: Path) -> str:
    return path.relative_to(folder).as_posix()


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    temporary = path.with_name(f"{PARTIAL}-{uuid.uuid4().hex}")
    with contextlib.ExitStack() as stack:
        with uninterrupted():
            temporary.touch(exist_ok=False)
            stack.enter_context(finally_doing(lambda: temporary.unlink(missing_ok=True)))
        yield temporary


def _discard(partial: Path) -> None:
    # When a run is ended from outside, its threads may yet add a file.
    for _ in range(3):
        shutil.rmtree(partial, ignore_errors=True)


def _finish_killed_move(folder: Path, inputs: Iterable[Path]) -> None:
    ready = folder / READY
    if not os.path.lexists(ready):
        return
    ownership.check_working_folder(ready)
    obsolete: set[Path] = set()
    if names := [_name(path, ready) for path in _visible(ready)]:
        record_name = _record_among(names)
        ownership.check_replaceable(
            _visible(ready), ownership.our_results(ready, record_name), True
        )
        record = ownership.read_record(ready / record_name) or {}
        kept = {*names, *record.get(CHECKSUMS, record.get("files", []))}
        obsolete = check_folder(folder, names, True, inputs) - {folder / name for name in kept}
    with uninterrupted():
        _move_in(folder, obsolete)


def _move_in(folder: Path, obsolete: Iterable[Path]) -> None:
    """The record goes last, so a folder with a record is a whole result."""
    for path in obsolete:
        path.unlink(missing_ok=True)
        if path.parent != folder:
            with contextlib.suppress(OSError):
                path.parent.rmdir()
    for path in sorted(_visible(folder / READY), key=lambda path: path.name in (REPORT, SUMMARY)):
        target = folder / _name(path, folder / READY)
        target.parent.mkdir(exist_ok=True)
        path.replace(target)
    shutil.rmtree(folder / READY)


LOCK = ".rpca-lock"


class InUseError(OutputError):
    """Another run holds the folder."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A folder that was made for nothing is removed."""
    made = missing_folders(folder)
    with contextlib.ExitStack() as stack:
        with uninterrupted():
            stack.enter_context(finally_doing(lambda: remove_if_empty(made)))
            _make(folder)
            check_lock(folder / LOCK)
            lock = FileLock(folder / LOCK, thread_local=False)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise InUseError(
                    f"Another run is writing to {folder}. "
                    "Wait for it, or choose another folder with -o."
                ) from None
            stack.enter_context(finally_doing(lambda: _release(lock, folder / LOCK)))
        yield


def missing_folders(folder: Path) -> list[Path]:
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in sorted(folders, key=lambda path: len(path.parts), reverse=True):
        with contextlib.suppress(OSError):
            folder.rmdir()


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        # For a link that loops or leads nowhere, this raises the real cause.
        folder.stat()
        raise


def _release(lock: FileLock, path: Path) -> None:
    try:
        # While it is held, so that no other run can have taken it.
        path.unlink(missing_ok=True)
        lock.release()
    except OSError:
        # Windows deletes no open file: neither ours now, nor another run's afterwards.
        lock.release()
        with contextlib.suppress(OSError):
            path.unlink()
