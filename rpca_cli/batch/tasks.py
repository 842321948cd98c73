"""A unit of a batch's work, how a worker runs it, and how finished work is recognised."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rpca_cli.errors import RpcaError
from rpca_cli.media.names import is_pipe
from rpca_cli.outputs.store.ownership import (
    ANIMALS_TABLE,
    CHECKSUMS,
    REPORT,
    read_record,
    remove_working_folder,
)
from rpca_cli.outputs.store.staging import READY, writing_to
from rpca_cli.pipeline.windows import PARTS_FOLDER, Part
from rpca_cli.settings.video import Settings

STATE_VERSION = 1
# Of what a part leaves for the join. A part of another version is done again.
_PART_VERSION = 4
_OF_NOTHING = hashlib.sha256().hexdigest()
# These change how a run goes, not what it is asked for.
_NOT_RESULTS = ("threads", "max_memory")


@dataclass(frozen=True)
class Task:
    path: Path
    folder: Path
    settings: Settings
    overwrite: bool
    part: Part | None = None
    # The finished parts to join, in place of a separation.
    parts: tuple[Path, ...] = ()

    def state(self) -> dict[str, Any]:
        """What the result depends on. Defaults are left out, so a new option redoes nothing."""
        defaults = Settings().as_dict()
        chosen = {
            k: v
            for k, v in self.settings.as_dict().items()
            if v != defaults[k] and k not in _NOT_RESULTS
        }
        own = (
            sorted(filter(Path.is_file, self.path.iterdir())) if self.path.is_dir() else [self.path]
        )
        files = [*own, *self.settings.side_files()]
        state = {
            "state_version": STATE_VERSION,
            "settings": chosen,
            "inputs": [[status.st_size, status.st_mtime_ns] for status in map(Path.stat, files)],
            "part": self.part and [self.part.first, self.part.stop, _PART_VERSION],
        }
        return dict(json.loads(json.dumps(state)))

    def earlier_report(self) -> dict[str, Any] | None:
        """The report of a batch's result in this task's folder, up to date or not."""
        report = read_record(self.folder / REPORT) or {}
        state = report.get("batch")
        is_known = isinstance(state, dict) and state.get("state_version") == STATE_VERSION
        return report if is_known else None

    def may_overwrite(self) -> bool:
        """A batch renews its own results unasked."""
        return self.overwrite or bool(self.earlier_report()) or (self.folder / READY).exists()

    def finished_report(self) -> dict[str, Any] | None:
        report = self.earlier_report()
        try:
            if report is None or report["batch"] != self.state():
                return None
            # Release 0.3.0 wrote no such table with --animals.
            if self.settings.measures_animals and ANIMALS_TABLE not in report["files"]:
                return None
            # A file has been emptied, unless it was written so, as that of no tracks is.
            empty = (name for name in report["files"] if not (self.folder / name).stat().st_size)
            is_whole = all(report.get(CHECKSUMS, {}).get(name) == _OF_NOTHING for name in empty)
            return report if is_whole else None
        except (OSError, TypeError):
            return None


class Outcome(NamedTuple):
    """`status` is done, skipped or failed; or empty, for a part in which no window begins."""

    status: str
    report: dict[str, Any] | None = None
    error: str | None = None


def run_task(task: Task) -> Outcome:
    """Never raises, except to stop the worker."""
    from rpca_cli.batch.joining import join_parts
    from rpca_cli.jobs.separate import NoFramesError, run_separation

    if is_pipe(task.path):
        return Outcome("failed", error=f"{task.path} is a stream. Give it to rpca separate.")
    try:
        stamp = {"batch": task.state()} if os.path.exists(task.path) else {}  # noqa: PTH110
        with writing_to(task.folder):
            overwrite = task.may_overwrite()
        if task.parts:
            result = join_parts(task.parts, task.folder, task.settings, overwrite, task.path, stamp)
        else:
            result = run_separation(
                task.path, task.folder, task.settings, overwrite, part=task.part, extra=stamp
            )
        remove_working_folder(task.folder / PARTS_FOLDER)
    except NoFramesError as error:
        return Outcome("empty" if task.part else "failed", error=str(error))
    except RpcaError as error:
        return Outcome("failed", error=str(error))
    except Exception as error:
        return Outcome("failed", error=f"{type(error).__name__}: {error}")
    return Outcome("done", result.report)
