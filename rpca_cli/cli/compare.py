"""`rpca compare`."""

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
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings

EXAMPLE = "rpca compare input.mp4 --methods gd,alm --truth truth.mkv"
_PANEL = "Comparison"
_EVENT_FLAGS = ("min_event", "merge_gap", "pad")


@settings_flags(
    Settings, without=["method", "outputs", "lossless", "model", "save_model", *_EVENT_FLAGS]
)
def command(
    input: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A video, or whatever `separate` reads.")
    ],
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Default: all. mog2 and median always run; knn can.",
            rich_help_panel=_PANEL,
        ),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(help="Labels to score the masks by.", rich_help_panel=_PANEL)
    ] = None,
    output: Annotated[Path | None, output_flag("Default: ./<input stem>_compare.")] = None,
    config: ConfigFlag = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Run several methods, MOG2 and the temporal median on one clip."""
    settings = load_settings(Settings, config, options)
    from rpca_cli.jobs.compare.comparison import compare
    from rpca_cli.outputs.result import output_folder

    names = ",".join(methods or []).replace(",", " ").split()
    with ProgressBars(quiet, unit="methods") as progress:
        result = compare(
            input,
            output_folder(input, output, "compare"),
            names,
            truth,
            settings,
            overwrite,
            progress,
        )
    show_result(result.directory, result.report, json, quiet, result.report["rows"])
