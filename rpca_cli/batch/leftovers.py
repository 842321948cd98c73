"""Clears up after workers that were stopped or died, and could not do it themselves."""

import contextlib
import os
import time
from collections.abc import Iterable
from pathlib import Path

from rpca_cli.errors import OutputError
from rpca_cli.outputs.store.ownership import remove_working_folder, stranger_in
from rpca_cli.outputs.store.staging import LOCK, PARTIAL, InUseError, locked, remove_if_empty
from rpca_cli.pipeline.windows import PARTS_FOLDER


def clear_leftovers(folders: Iterable[Path], seconds_to_wait: float = 0) -> None:
    """Finished parts stay. A worker that is still at work has this long to let go."""
    deadline = time.monotonic() + seconds_to_wait
    for folder in folders:
        with contextlib.suppress(OSError, OutputError):
            parts = folder / PARTS_FOLDER
            has_parts = parts.is_dir() and stranger_in(parts) is None
            working = [*parts.iterdir(), parts] if has_parts else []
            for place in (folder, *working):
                _clear(place, deadline)
            remove_if_empty(working)


def _clear(folder: Path, deadline: float) -> None:
    while any(os.path.lexists(folder / name) for name in (LOCK, PARTIAL)):
        with contextlib.suppress(InUseError), locked(folder):
            remove_working_folder(folder / PARTIAL)
            return
        if time.monotonic() >= deadline:
            return
        time.sleep(0.05)
