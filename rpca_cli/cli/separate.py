"""`rpca separate`."""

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

EXAMPLE = "rpca separate input.mp4 --method gd --subsample 0.2"


@settings_flags(Settings)
def command(
    input: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT", help="A video, a folder or pattern of images, a TIFF stack or .npy."
        ),
    ],
    output: Annotated[Path | None, output_flag("Default: ./<input stem>_rpca.")] = None,
    config: ConfigFlag = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Split a video into background and foreground."""
    settings = load_settings(Settings, config, options)
    from rpca_cli.jobs.separate import run_separation
    from rpca_cli.results.result import output_folder

    with ProgressBars(quiet) as progress:
        result = run_separation(input, output_folder(input, output), settings, overwrite, progress)
    show_result(result.directory, result.report, json, quiet)
