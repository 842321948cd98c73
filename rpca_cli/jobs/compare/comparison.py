"""Several methods and baselines on one clip, each in a process of its own."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rpca_cli.errors import RpcaError, UsageError
from rpca_cli.jobs.compare.baselines import BASELINES
from rpca_cli.jobs.compare.contenders import Contender, Showing, run_contender
from rpca_cli.jobs.evaluate import Truth
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.formats import write_csv
from rpca_cli.outputs.plots import Panel, Picture, write_figure
from rpca_cli.outputs.result import SCHEMA_VERSION, Result
from rpca_cli.outputs.sink import as_os_errors
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import staged, writing_to
from rpca_cli.progress import Progress
from rpca_cli.settings.option import suggestion
from rpca_cli.settings.solver import METHOD_OPTIONS
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import find_solver, method_names
from rpca_cli.workers import Died, run_locally

_FILES = ["comparison.csv", "comparison.png", REPORT]
_ALWAYS = ("mog2", "median")


def compare(
    path: Path,
    folder: Path,
    methods: Sequence[str],
    truth: Path | None,
    settings: Settings,
    overwrite: bool,
    progress: Progress,
) -> Result:
    known = [*method_names(), *BASELINES]
    names = list(dict.fromkeys([*(methods or method_names()), *_ALWAYS]))
    for name in names:
        if name not in known:
            raise UsageError(f"There is no method {name!r}. {suggestion(name, known)}")
    inputs = [
        *open_source(path, channel=settings.channel).files,
        *(Truth(truth).source.files if truth else []),
    ]
    showings: list[Showing] = []
    with staged(folder, _FILES, overwrite, inputs) as stage:
        partial = stage.partial
        for name in names:
            progress("methods", len(showings), len(names))
            shown = showings[0].shown if showings else None
            contender = Contender(
                name, path, partial / "run", _settings_for(name, settings), truth, shown
            )
            ((_, answer),) = run_locally(_run, [contender], workers=1)
            if isinstance(answer, Died | RpcaError):
                raise RpcaError(f"{name}: {answer.cause}") if isinstance(answer, Died) else answer
            showings.append(answer)
            shutil.rmtree(contender.folder)
        rows = [showing.row for showing in showings]
        report = {
            "schema_version": SCHEMA_VERSION,
            "input": {"path": path},
            "truth": truth,
            "rows": rows,
            "warnings": list(dict.fromkeys(line for each in showings for line in each.warnings)),
            "files": _FILES,
        }
        write_csv(partial / _FILES[0], rows)
        write_figure(
            partial / _FILES[1], _sheet(showings), f"Frame {showings[0].shown}", len(names) + 1
        )
        return Result(folder, stage.publish(report))


def _run(contender: Contender) -> Showing | RpcaError:
    try:
        with writing_to(contender.folder), as_os_errors():
            return run_contender(contender)
    except RpcaError as error:
        return error


def _settings_for(name: str, settings: Settings) -> Settings:
    """Each method takes those of the given options that it has."""
    settings = replace(settings, outputs=("background", "mask"), lossless=False, save_model=None)
    if name in BASELINES:
        return settings
    unused = METHOD_OPTIONS - find_solver(name).accepts | (
        {"corruption"} if name == "alm" else set()
    )
    return Settings.from_mapping(settings.as_dict() | {"method": name} | dict.fromkeys(unused))


def _sheet(showings: list[Showing]) -> list[Panel]:
    source = showings[0].pictures["input"]
    backgrounds = [
        Picture(each.row["method"], each.pictures["background.mp4"]) for each in showings
    ]
    masks = [
        Picture(
            "" if each.row["f_measure"] is None else f"F = {each.row['f_measure']:.3f}",
            each.pictures["mask.mkv"],
        )
        for each in showings
    ]
    return [Picture("input", source), *backgrounds, Picture("", source), *masks]
