"""`rpca batch`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rpca_cli.cli.flags import ConfigFlag, JsonFlag, QuietFlag, output_flag, settings_flags
from rpca_cli.cli.terminal import ProgressBars, plain, print_json, say, warn
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings

EXAMPLE = "rpca batch footage --recursive -o results --jobs 4"
_PANEL = "Batch"


@settings_flags(Settings, without=["save_model"])
def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Folders, patterns and files.")
    ],
    output: Annotated[Path, output_flag()],
    recursive: Annotated[
        bool,
        typer.Option("--recursive", "-r", help="Look in subfolders too.", rich_help_panel=_PANEL),
    ] = False,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs",
            "-j",
            min=1,
            help="Files at a time. Default: one a core.",
            rich_help_panel=_PANEL,
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.", rich_help_panel=_PANEL),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite", help="Redo every file, complete or not.", rich_help_panel=_PANEL
        ),
    ] = False,
    config: ConfigFlag = None,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Separate many videos. Run again, it does only what is left."""
    settings = load_settings(Settings, config, options)
    from rpca_cli.batch.running import run_batch
    from rpca_cli.batch.summary import FILES

    with ProgressBars(quiet, unit="files") as progress:
        summary = run_batch(
            paths,
            output,
            settings,
            recursive=recursive,
            jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    for row in summary["files"]:
        if row["error"]:
            say(f"error: {row['output']}: {row['error']}")
        elif row["warnings"] and row["status"] == "done":
            warn([f"{row['output']}: {row['warnings']}"])
    if json:
        print_json(summary)
    elif not quiet:
        print(
            "{done} done, {skipped} skipped, {failed} failed in {seconds:.1f} s".format(**summary)
        )
        print(*(plain(output / name) for name in FILES), sep="\n")
    if summary["failed"]:
        raise typer.Exit(1)
