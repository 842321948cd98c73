"""`rpca evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rpca_cli.cli.flags import JsonFlag
from rpca_cli.cli.terminal import print_json, print_table

EXAMPLE = "rpca evaluate street_rpca sample_videos/street/truth.mkv"

_NAMES = {
    "precision": "precision",
    "recall": "recall",
    "f_measure": "F-measure",
    "specificity": "specificity",
    "pwc": "wrong classifications (%)",
    "mean_error": "mean error (grey levels)",
    "psnr": "PSNR (dB)",
}


def command(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A result folder, a mask or a background.")
    ],
    truth: Annotated[
        Path,
        typer.Argument(
            metavar="TRUTH", help="Labels, a changedetection.net folder, or a true background."
        ),
    ],
    kind: Annotated[
        Literal["mask", "background"] | None,
        typer.Option(
            help="What to score. Default: told from the truth.", rich_help_panel="Scoring"
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Score a mask or a background against the truth."""
    from rpca_cli.jobs.evaluate import evaluate

    scores = evaluate(result, truth, kind)
    if json:
        print_json(scores)
    else:
        print_table(
            [{"measure": n, "value": f"{scores[k]:.4f}"} for k, n in _NAMES.items() if k in scores]
        )
