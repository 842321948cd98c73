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
from rpca_cli.cli.terminal import ProgressBars, print_json_line, show_result, warn
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings

EXAMPLE = "rpca separate input.mp4 --method gd --subsample 0.2"


@settings_flags(Settings)
def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="A video, a folder or pattern of images, a TIFF stack or .npy; several files of "
            "one recording; or - for standard input.",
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
    from rpca_cli.media.pipes import is_pipe
    from rpca_cli.outputs.result import output_folder
    from rpca_cli.pipeline.memory import reuse_freed_memory

    reuse_freed_memory()
    folder = output_folder(inputs[0], output)
    on_event = print_json_line if json and is_pipe(inputs[0]) else None
    with ProgressBars(quiet) as progress:
        result = run_separation(inputs, folder, settings, overwrite, progress, on_event=on_event)
    if on_event is None:
        show_result(result.directory, result.report, json, quiet)
    else:
        # Every line is an event, so that a reader needs no case for the last.
        warn(result.warnings)
