"""`rpca decompose`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rpca_cli.cli.flags import (
    ConfigFlag,
    JsonFlag,
    OverwriteFlag,
    QuietFlag,
    output_flag,
    settings_flags,
)
from rpca_cli.cli.terminal import ProgressBars, show_result
from rpca_cli.settings.solver import TableSettings

EXAMPLE = "rpca decompose readings.csv"


@settings_flags(TableSettings)
def command(
    matrix: Annotated[
        Path,
        typer.Argument(
            metavar="MATRIX",
            help="A CSV, TSV, .xlsx, Parquet, .npy, .npz or .mat file. NaN or empty is missing.",
        ),
    ],
    key: Annotated[
        str | None,
        typer.Option(
            help="Which sheet, or which array of a .npz or .mat.", rich_help_panel="Input"
        ),
    ] = None,
    output: Annotated[Path | None, output_flag("Default: ./<matrix stem>_rpca.")] = None,
    config: ConfigFlag = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Split a table, a series or any matrix into a low-rank part and sparse outliers."""
    from rpca_cli.jobs.decompose import decompose
    from rpca_cli.outputs.result import output_folder

    folder = output_folder(matrix, output)
    with ProgressBars(quiet, unit="iterations") as progress:
        report = decompose(
            matrix,
            folder,
            key=key,
            config=config,
            overwrite=overwrite,
            progress=progress,
            **options,
        ).report
    found = {name: report[name] for name in ("rank", "corruption", "noise", "iterations")}
    show_result(folder, report, json, quiet, [found | {"seconds": report["timings"]["total"]}])
