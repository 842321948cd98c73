"""A comparison's rows, their means by category, and why one method's matrix is not another's."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from rpca_cli.errors import RpcaError
from rpca_cli.jobs.comparing.contenders import label_of
from rpca_cli.jobs.comparing.trial import Trial, TrialResult
from rpca_cli.jobs.scoring.measures import BACKGROUND_MEASURES, MASK_MEASURES
from rpca_cli.outputs.formats import Row, plain_values

# Scripts may read the first six by their places.
COLUMNS = (
    *("method", "seconds", "solve_seconds", "peak_memory_mib", "iterations", "f_measure"),
    *("sequence", "category", "subsample", "status"),
    *(name for name in MASK_MEASURES if name != "f_measure"),
    *BACKGROUND_MEASURES,
    *("solve_cpu_seconds", "frames", "matrix_rows", "matrix_columns", "observed", "windows"),
    *("rank", "stop_reason", "matrix_note", "ignored_options", "error"),
)
_TIMES = ("solve_seconds", "solve_cpu_seconds", "seconds")
OVERALL = "overall"


class Outcome(NamedTuple):
    """A trial with its result or its failure. `status` is done, skipped or failed."""

    trial: Trial
    status: str
    result: TrialResult | None = None
    error: RpcaError | None = None

    @property
    def label(self) -> str:
        return label_of(self.trial.contender.method, self.trial.contender.share)


def rows_of(outcomes: Sequence[Outcome]) -> list[Row]:
    """A row with all the `COLUMNS` for each of one sequence's `outcomes`."""
    results = [outcome.result.measured for outcome in outcomes if outcome.result]
    matrices = [measured for measured in results if "matrix_columns" in measured]
    rows: list[Row] = []
    for trial, status, result, error in outcomes:
        measured = result.measured if result else {}
        cells = measured | {
            "method": trial.contender.method,
            "sequence": trial.footage.name.rpartition("/")[2],
            "category": trial.footage.category,
            "subsample": trial.contender.share,
            "status": status,
            "matrix_note": _matrix_note(measured, matrices),
            "ignored_options": " ".join(trial.contender.ignored) or None,
            "error": str(error) if error else None,
        }
        rows.append({column: plain_values(cells.get(column)) for column in COLUMNS})
    return rows


def _matrix_note(own: Row, matrices: Sequence[Row]) -> str | None:
    """Why a method's matrix differs from the fullest one that any method got."""
    if "matrix_columns" not in own:
        return None
    fewest_windows = min(matrix["windows"] for matrix in matrices)
    most_columns = max(matrix["matrix_columns"] for matrix in matrices)
    size = f"{own['matrix_columns']} frames, where another method got {most_columns}"
    has_fewer_columns = own["matrix_columns"] < most_columns
    if not own["takes_missing"] and any(matrix["takes_missing"] for matrix in matrices):
        if has_fewer_columns:
            return f"It takes no missing entries, so it got only the least covered {size}."
        return "It takes no missing entries, so it got the covered pixels that others were spared."
    if own["windows"] > fewest_windows:
        return (
            f"It needs more memory, so it solved {own['windows']} windows, where another method "
            f"solved {fewest_windows}. Raise --max-memory."
        )
    if has_fewer_columns:
        return f"The memory limit or the choice of its window left it {size}."
    return None


def means_of(rows: Sequence[Row]) -> list[Row]:
    """Each contender's means over the `rows` of each category, and then over the categories.

    That is how changedetection.net averages. A contender that failed on a sequence has no mean
    there, since a mean over fewer sequences could not be set beside the others.
    """
    groups: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["category"], row["method"], row["subsample"]].append(row)
    means = []
    by_contender: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for (category, method, share), group in groups.items():
        failed = sum(row["status"] == "failed" for row in group)
        means.append(_mean_row(category, group, len(group), failed))
        by_contender[method, share].append(means[-1])
    for group in by_contender.values():
        sequences = sum(row["sequences"] for row in group)
        failed = sum(row["failed"] for row in group)
        means.append(_mean_row(OVERALL, group, sequences, failed))
    return means


def _mean_row(category: str | None, group: Sequence[Row], sequences: int, failed: int) -> Row:
    mean = {
        "category": category,
        "method": group[0]["method"],
        "subsample": group[0]["subsample"],
        "sequences": sequences,
        "failed": failed,
    }
    for columns in (MASK_MEASURES, BACKGROUND_MEASURES, _TIMES):
        known = [row for row in group if row[columns[0]] is not None]
        for column in columns:
            values = [row[column] for row in known]
            # The PSNR of an exact background is infinite, and is stored as None.
            has_mean = values and not failed and None not in values
            mean[column] = statistics.fmean(values) if has_mean else None
    return mean


def overall_means(means: Sequence[Row]) -> list[Row]:
    """The last of `means` for each contender, which is its mean over the categories."""
    return list({(row["method"], row["subsample"]): row for row in means}.values())


def warnings_of(outcomes: Sequence[Outcome], rows: Sequence[Row]) -> list[str]:
    """The warnings of one sequence's `outcomes` and the notes in its `rows`, each once."""
    labels: dict[str, list[str]] = defaultdict(list)
    for outcome, row in zip(outcomes, rows, strict=True):
        for message in outcome.result.warnings if outcome.result else []:
            labels[message].append(outcome.label)
        if row["matrix_note"]:
            labels[row["matrix_note"]].append(outcome.label)
    finished = sum(outcome.result is not None for outcome in outcomes)
    return [
        message if len(names) == finished else f"{', '.join(names)}: {message}"
        for message, names in labels.items()
    ]
