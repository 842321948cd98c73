"""Makes an output folder, and keeps other runs out of it."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from rpca_cli.errors import OutputError
from rpca_cli.results.ownership import check_lock
from rpca_cli.signals import finally_doing, uninterrupted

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
