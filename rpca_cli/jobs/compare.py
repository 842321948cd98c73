"""Several methods and baselines on one clip or on a benchmark, each in a process of its own."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError, OutputError, RpcaError
from rpca_cli.jobs.comparing.contenders import Contender, plan_contenders, warnings_about_options
from rpca_cli.jobs.comparing.dataset import Dataset, Footage, find_dataset
from rpca_cli.jobs.comparing.figures import write_comparison_page, write_plot, write_sheet
from rpca_cli.jobs.comparing.options import chosen_options, unused_options, without
from rpca_cli.jobs.comparing.scorer import TruthError
from rpca_cli.jobs.comparing.store import TrialStore, files_of
from rpca_cli.jobs.comparing.table import Outcome, means_of, rows_of, warnings_of
from rpca_cli.jobs.comparing.trial import Trial, TrialResult, try_trial
from rpca_cli.outputs.formats import Row, write_csv
from rpca_cli.outputs.result import SCHEMA_VERSION, Result
from rpca_cli.outputs.store.ownership import REPORT, read_record
from rpca_cli.outputs.store.staging import READY, staged
from rpca_cli.progress import Progress
from rpca_cli.settings.video import Settings
from rpca_cli.version import __version__
from rpca_cli.workers import Died, run_locally

# Of the columns of comparison.csv and means.csv, and of the fields of the report.
COMPARISON_VERSION = 1

_TABLE = "comparison.csv"
_MEANS = "means.csv"
_SHEET = "comparison.png"
_PLOT = "plot.png"
_PAGE = "report.html"


def compare(
    path: Path,
    folder: Path,
    methods: Sequence[str],
    truth: Path | None,
    settings: Settings,
    overwrite: bool,
    progress: Progress,
    shares: Sequence[float] = (),
) -> Result:
    """Run methods and baselines, as `rpca compare` does. Run again, it does only what is left.

    Args:
        path: A clip, a sequence's folder, or a folder of sequences.
        folder: For the results.
        methods: Their names; none means all. MOG2 and the median always run.
        truth: A single clip's labels or true background.
        settings: The options. Each method gets those that it takes.
        overwrite: Do every trial again, and replace any earlier result.
        progress: Is told how many trials are over.
        shares: The subsamples to sweep.

    Returns:
        The folder and its report. A trial that failed has a row with its `error`.

    Raises:
        RpcaError: If an option is wrong, or every trial failed.
    """
    contenders = plan_contenders(methods, shares, settings)
    used = without(settings, unused_options())
    dataset = find_dataset(path, truth, folder)
    _check_places(dataset, folder, used)
    inputs = [_inputs_of(footage, dataset, used) for footage in dataset.sequences]
    read = [file for files in inputs if isinstance(files, list) for file in files]
    names = [_TABLE, _MEANS if dataset.is_folder else _SHEET, _PLOT, _PAGE, REPORT]
    may_replace = overwrite or _holds_comparison(folder)
    with staged(folder, names, may_replace, [*read, *used.side_files()]) as stage:
        total = len(dataset.sequences) * len(contenders)
        progress("trials", 0, total)
        sequences: list[list[Outcome]] = []
        for footage, files in zip(dataset.sequences, inputs, strict=True):
            sequences.append([])
            for outcome in _outcomes_on(footage, files, contenders, folder, overwrite):
                sequences[-1].append(outcome)
                progress("trials", sum(map(len, sequences)), total)
        errors = [outcome.error for outcomes in sequences for outcome in outcomes if outcome.error]
        if len(errors) == total:
            raise errors[0]
        report = {
            "schema_version": SCHEMA_VERSION,
            "comparison_version": COMPARISON_VERSION,
            "rpca_version": __version__,
            "input": {"path": path, "is_folder": dataset.is_folder},
            "truth": truth,
            "settings": {name: getattr(used, name) for name in chosen_options(used)},
            **_findings(dataset, sequences, warnings_about_options(contenders, settings)),
        }
        _write_results(stage.partial, names, report, sequences)
        return Result(folder, stage.publish(report))


def _check_places(dataset: Dataset, folder: Path, settings: Settings) -> None:
    for footage in dataset.sequences:
        if os.path.realpath(folder) == os.path.realpath(footage.path):
            raise OutputError(f"{folder} is the input. Choose another folder with -o.")
    for path in settings.side_files():
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")


def _holds_comparison(folder: Path) -> bool:
    """A comparison renews its own results unasked, as a batch does."""
    records = (read_record(place / REPORT) or {} for place in (folder, folder / READY))
    return any(record.get("comparison_version") == COMPARISON_VERSION for record in records)


def _inputs_of(footage: Footage, dataset: Dataset, settings: Settings) -> list[Path] | RpcaError:
    """A sequence's files, or why they cannot be read. That stops only a single clip."""
    try:
        return files_of(footage, settings.channel)
    except RpcaError as error:
        if not dataset.is_folder:
            raise
        return error


def _outcomes_on(
    footage: Footage,
    inputs: list[Path] | RpcaError,
    contenders: Sequence[Contender],
    folder: Path,
    overwrite: bool,
) -> Iterator[Outcome]:
    """Each contender's outcome on one sequence. All show the frame that the first one chose."""
    trials = [Trial(footage, contender) for contender in contenders]
    if isinstance(inputs, RpcaError):
        yield from (Outcome(trial, "failed", error=inputs) for trial in trials)
        return
    stores = [TrialStore(folder, trial, inputs) for trial in trials]
    finished = [None if overwrite else store.finished() for store in stores]
    shown_frame = next((result.shown_frame for result in finished if result), None)
    answer: TrialResult | RpcaError | None = None
    for trial, store, earlier in zip(trials, stores, finished, strict=True):
        if earlier is not None and earlier.shown_frame == shown_frame:
            yield Outcome(trial, "skipped", earlier)
            continue
        if not isinstance(answer, TruthError):
            answer = _in_fresh_process(replace(trial, shown_frame=shown_frame))
        if isinstance(answer, RpcaError):
            yield Outcome(trial, "failed", error=answer)
            continue
        if shown_frame is None:
            shown_frame = answer.shown_frame
        store.save(answer, overwrite)
        yield Outcome(trial, "done", answer)


def _in_fresh_process(trial: Trial) -> TrialResult | RpcaError:
    """Trials run one at a time, so that none takes another's cores or shares its peak memory."""
    ((_, answer),) = run_locally(try_trial, [trial], workers=1)
    if isinstance(answer, Died):
        return RpcaError(answer.cause.replace("--jobs or ", ""))
    return answer


def _findings(
    dataset: Dataset, sequences: Sequence[Sequence[Outcome]], option_warnings: Sequence[str]
) -> dict[str, Any]:
    """The report's rows, means, counts and warnings."""
    rows: list[Row] = []
    warnings = [*option_warnings, *dataset.warnings()]
    for footage, outcomes in zip(dataset.sequences, sequences, strict=True):
        own_rows = rows_of(outcomes)
        rows += own_rows
        prefix = f"{footage.name}: " if dataset.is_folder else ""
        warnings += [prefix + line for line in warnings_of(outcomes, own_rows)]
    counts = Counter(row["status"] for row in rows)
    return {
        **{status: counts[status] for status in ("done", "skipped", "failed")},
        "rows": rows,
        "means": means_of(rows) if dataset.is_folder else [],
        "passed_over": dataset.passed_over,
        "warnings": warnings,
    }


def _write_results(
    place: Path, names: list[str], report: dict[str, Any], sequences: Sequence[Sequence[Outcome]]
) -> None:
    """Write all but the report itself, and list the files in it."""
    write_csv(place / _TABLE, report["rows"])
    if _MEANS in names:
        write_csv(place / _MEANS, report["means"])
    else:
        write_sheet(place / _SHEET, sequences[0])
    has_plot = write_plot(place / _PLOT, report["means"] or report["rows"])
    report["files"] = [name for name in names if has_plot or name != _PLOT]
    write_comparison_page(place / _PAGE, report, sequences, place / _PLOT if has_plot else None)
