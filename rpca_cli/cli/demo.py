"""`rpca demo`."""

from pathlib import Path
from typing import Annotated

from rpca_cli.cli.flags import JsonFlag, OverwriteFlag, QuietFlag, output_flag
from rpca_cli.cli.terminal import ProgressBars, show_result

EXAMPLE = "rpca demo -o demo"


def command(
    output: Annotated[Path, output_flag()] = Path("rpca_demo"),
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Generate a short clip, separate it, and score the result."""
    from rpca_cli.jobs.demo import demo

    with ProgressBars(quiet) as progress:
        result = demo(output, overwrite, progress)
    summary = {
        "mask F-measure": result.report["scores"]["f_measure"],
        "background error (grey levels)": result.report["scores"]["mean_error"],
        "seconds": result.report["timings"]["total"],
    }
    show_result(result.directory, result.report, json, quiet, [summary])
