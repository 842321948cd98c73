"""`rpca reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from rpca_cli.cli.flags import JsonFlag, OverwriteFlag, QuietFlag, output_flag
from rpca_cli.cli.terminal import ProgressBars, show_result
from rpca_cli.experiments import EXPERIMENTS

EXAMPLE = "rpca reproduce candes-table1 --quick"
_PANEL = "Experiment"


def command(
    experiment: Annotated[
        str,
        typer.Argument(
            metavar="EXPERIMENT",
            help=", ".join(EXPERIMENTS),
            autocompletion=lambda: list(EXPERIMENTS),
        ),
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="A size that takes seconds.", rich_help_panel=_PANEL)
    ] = False,
    clip: Annotated[
        Path | None, typer.Option(help="The video for yi-figure2.", rich_help_panel=_PANEL)
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="Seed of the random problems.", rich_help_panel=_PANEL)
    ] = 0,
    output: Annotated[Path | None, output_flag("Default: ./<experiment>_rpca.")] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Rerun an experiment from the papers, and set the result beside theirs."""
    from rpca_cli.experiments.trials import Run
    from rpca_cli.jobs.reproduce import reproduce

    with ProgressBars(quiet, unit="runs") as progress:
        folder = output or Path(f"{experiment}_rpca")
        result = reproduce(experiment, folder, Run(quick, seed, clip, progress), overwrite)
    show_result(result.directory, result.report, json, quiet, result.report["rows"])
