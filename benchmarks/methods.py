"""Solvers alone, and the default pipeline: `python -m benchmarks.methods CLIPS RESULTS [NAME]...`

CLIPS is a folder of sequences, of which the NAMEs pick some.
Finished trials are kept in RESULTS, so a stopped run goes on.
"""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.measuring import RPCA, print_rows, run
from rpca_cli import Settings
from rpca_cli.jobs.comparing.contenders import Contender
from rpca_cli.jobs.comparing.dataset import find_dataset
from rpca_cli.jobs.comparing.store import TrialStore, files_of
from rpca_cli.jobs.comparing.table import Outcome, means_of, overall_means, rows_of
from rpca_cli.jobs.comparing.trial import Trial, run_trial
from rpca_cli.outputs.formats import Row

_SMALL_AND_GREY = ("--plain", "--gray", "--scale", 0.5, "--threads", 1)
_ON_WHOLE_CLIPS = "gd,gd-partial,riemannian,double-threshold,altproj"
# alm's work for each frame grows with the frames in its matrix, so it gets windows.
_WINDOW_FRAMES = 300
_IN_WINDOWS = {"plain": True, "gray": True, "scale": 0.5, "window": _WINDOW_FRAMES}
_SINGLE_RUNS = {
    "alm in windows": Settings.from_mapping({"method": "alm", "threads": 1, **_IN_WINDOWS}),
    "gd in windows": Settings.from_mapping({"method": "gd", "threads": 1, **_IN_WINDOWS}),
    "gd at full size in colour": Settings(plain=True, threads=1),
    "default pipeline": Settings(threads=1),
}
_FORMATS = {
    "recall": ".3f",
    "specificity": ".4f",
    "fpr": ".4f",
    "fnr": ".3f",
    "pwc": ".2f",
    "precision": ".3f",
    "f_measure": ".3f",
    "mean_error": ".2f",
    "solve_cpu_seconds": ".2f",
}


def compared(clips: Path, results: Path) -> dict[str, list[Row]]:
    """The rows of `rpca compare` on `clips`, by method. Its folder is in `results`."""
    options = (*_SMALL_AND_GREY, "--methods", _ON_WHOLE_CLIPS, "--json")
    report = json.loads(run(RPCA, "compare", clips, "-o", results / "compare", *options))
    rows: dict[str, list[Row]] = {}
    for row in report["rows"]:
        rows.setdefault(row["method"], []).append(row)
    return rows


def single_run(clips: Path, folder: Path, settings: Settings) -> Iterator[Row]:
    """The rows of one method with these `settings` on `clips`. Its trials are kept in `folder`."""
    for footage in find_dataset(clips, None, folder).sequences:
        trial = Trial(footage, Contender(settings.method, settings))
        store = TrialStore(folder, trial, files_of(footage, None))
        result = store.finished()
        if result is None:
            result = run_trial(trial)
            store.save(result, overwrite=False)
        yield from rows_of([Outcome(trial, "done", result)])


def mean_row(name: str, rows: Sequence[Row]) -> Row:
    """The means of a run's `rows`, as text under its `name`."""
    (means,) = overall_means(means_of(rows))
    cells = {
        column: None if means[column] is None else format(means[column], form)
        for column, form in _FORMATS.items()
    }
    return {"run": name, **cells}


def print_tables(clips: Path, results: Path) -> None:
    """The means and each clip's F for the sequences in `clips`. Trials go in `results`."""
    runs = compared(clips, results)
    for name, settings in _SINGLE_RUNS.items():
        runs[name] = list(single_run(clips, results / name, settings))
    print_rows(mean_row(name, rows) for name, rows in runs.items())
    print_rows(
        {"F on": rows[0]["sequence"]}
        | {name: f"{row['f_measure']:.3f}" for name, row in zip(runs, rows, strict=True)}
        for rows in zip(*runs.values(), strict=True)
    )


def main(clips: Path, results: Path, names: Sequence[str]) -> None:
    if not names:
        print_tables(clips, results)
        return
    with tempfile.TemporaryDirectory() as temporary:
        chosen = Path(temporary, clips.resolve().name)
        chosen.mkdir()
        for name in names:
            (chosen / name).symlink_to((clips / name).resolve(strict=True))
        print_tables(chosen, results)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
