"""What `compare` prints: its failures, and the main columns of its table."""

from collections import defaultdict

from rpca_cli.cli.terminal import say, show_result
from rpca_cli.outputs.result import Result

_CLIP_COLUMNS = (
    *("method", "subsample", "seconds", "solve_seconds", "peak_memory_mib", "iterations"),
    *("f_measure", "mean_error"),
)
_MEAN_COLUMNS = (
    *("category", "method", "subsample", "seconds", "solve_seconds"),
    *("f_measure", "mean_error"),
)


def show_comparison(result: Result, as_json: bool, quiet: bool) -> None:
    """Print a clip's rows or a benchmark's means, and a line for each cause of failure.

    Args:
        result: The comparison.
        as_json: Print the whole report in place of the table.
        quiet: Print only warnings and errors.
    """
    report = result.report
    rows = report["means"] or report["rows"]
    if len({row["category"] for row in report["rows"]}) == 1:
        # The overall means of a single category would only repeat it.
        rows = [row for row in rows if row["category"] == rows[0]["category"]]
    columns = _MEAN_COLUMNS if report["means"] else _CLIP_COLUMNS
    table = [{column: row[column] for column in columns} for row in rows]
    show_result(result.directory, report, as_json, quiet, table)
    if report["skipped"] and not (as_json or quiet):
        print(
            f"\n{report['skipped']} of the {len(report['rows'])} trials are from an earlier run. "
            "--overwrite does them again."
        )
    failures: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for row in report["rows"]:
        if row["error"]:
            failures[row["sequence"], row["error"]][row["method"]] = None
    for (sequence, error), methods in failures.items():
        say(f"error: {sequence}: {', '.join(methods)}: {error}")
