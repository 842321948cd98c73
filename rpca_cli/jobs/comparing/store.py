"""Keeps each finished trial in a folder of its own, so that a comparison can resume."""

import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from rpca_cli.jobs.comparing.contenders import Contender
from rpca_cli.jobs.comparing.dataset import Footage
from rpca_cli.jobs.comparing.options import chosen_options
from rpca_cli.jobs.comparing.trial import Trial, TrialResult
from rpca_cli.jobs.scoring.truth import Truth
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.formats import to_json
from rpca_cli.outputs.result import SCHEMA_VERSION
from rpca_cli.outputs.store.ownership import REPORT, checksum, our_results, read_record
from rpca_cli.outputs.store.staging import READY, staged
from rpca_cli.resources import available_cores
from rpca_cli.solvers.registry import find_solver
from rpca_cli.version import __version__

TRIALS_FOLDER = "trials"
# A trial of another version is done again.
TRIAL_VERSION = 1


def files_of(footage: Footage, channel: int | None) -> list[Path]:
    """The files of the frames and the truth of `footage`, of which `channel` is read."""
    files = list(open_source(footage.path, channel=channel).files)
    if footage.labels is not None:
        files += Truth(footage.labels, "mask").files
    if footage.background is not None:
        files += Truth(footage.background, "background").files
    return files


class TrialStore:
    """The place of one trial.

    Args:
        output: The comparison's folder.
        trial: The sequence and the contender.
        inputs: The files of the sequence's frames and truth.
    """

    def __init__(self, output: Path, trial: Trial, inputs: Sequence[Path]) -> None:
        contender = trial.contender
        name = quote(contender.method, safe="")
        if contender.share is not None:
            name += f"_{contender.share}"
        self._folder = output / TRIALS_FOLDER / trial.footage.name / name
        self._footage = trial.footage
        self._inputs = [*inputs, *contender.settings.side_files()]
        self._state = _state_of(contender, self._inputs)

    def finished(self) -> TrialResult | None:
        """The earlier result, if it is whole and nothing that it depends on has changed."""
        return read_trial(self._folder, self._state)

    def save(self, result: TrialResult, overwrite: bool) -> None:
        """Keep `result`. It replaces an earlier trial, and with `overwrite` any result of ours."""
        files = {f"{name}.jpg": jpeg for name, jpeg in result.pictures.items()}
        names = [*files, REPORT]
        is_trial = "trial" in (read_record(self._folder / REPORT) or {})
        may_replace = overwrite or is_trial or (self._folder / READY).exists()
        with staged(self._folder, names, may_replace, self._inputs) as stage:
            for name, jpeg in files.items():
                (stage.partial / name).write_bytes(jpeg)
            record = {
                "schema_version": SCHEMA_VERSION,
                "input": {"path": self._footage.path},
                "truth": self._footage.labels,
                "trial": self._state,
                "shown_frame": result.shown_frame,
                "rows": [result.measured],
                "warnings": result.warnings,
                "files": names,
            }
            stage.publish(record)


def read_trial(folder: Path, state: dict[str, Any]) -> TrialResult | None:
    """The result in `folder`, if it is as it was written and was made in this `state`."""
    record = read_record(folder / REPORT)
    if record is None or record.get("trial") != state:
        return None
    try:
        paths = [folder / name for name in record["files"] if name != REPORT]
        if not set(paths) <= our_results(folder, REPORT):
            return None
        pictures = {path.stem: path.read_bytes() for path in paths}
        (measured,) = record["rows"]
        result = TrialResult(dict(measured), record["shown_frame"], pictures, record["warnings"])
    except (OSError, KeyError, TypeError, ValueError):
        return None
    return result if all(pictures.values()) else None


def _state_of(contender: Contender, inputs: Sequence[Path]) -> dict[str, Any]:
    """What a trial's scores and times depend on."""
    settings = contender.settings
    state = {
        "trial_version": TRIAL_VERSION,
        "rpca_version": __version__,
        "method": contender.method,
        "source": None if contender.is_baseline else _source_checksum(contender.method),
        "settings": {name: getattr(settings, name) for name in chosen_options(settings)},
        "threads": settings.threads or available_cores(),
        "inputs": [[status.st_size, status.st_mtime_ns] for status in map(Path.stat, inputs)],
    }
    return dict(json.loads(to_json(state)))


def _source_checksum(method: str) -> str | None:
    """Of the file that defines a method, so that a plug-in is run again once it is edited."""
    try:
        return checksum(Path(inspect.getfile(type(find_solver(method)))))
    except (TypeError, OSError):
        return None
