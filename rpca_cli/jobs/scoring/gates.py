"""The least score that a build accepts: `evaluate --min-f` and `--min-psnr`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError, RpcaError, UsageError
from rpca_cli.jobs.scoring.truth import Kind, Truth

_SHOWN_DECIMALS = 4


@dataclass(frozen=True)
class Gate:
    """A lower limit on one score.

    Attributes:
        flag: The option that set it.
        kind: What must be scored.
        measure: The score's key.
        title: The score's name in messages.
        least: The lowest value that passes.
    """

    flag: str
    kind: Kind
    measure: str
    title: str
    least: float

    def kind_to_score(self, truth: Path, asked: Kind | None) -> Kind:
        """The gate's own kind. Raises if `--kind`, or failing that the truth, says otherwise."""
        if asked not in (None, self.kind):
            raise UsageError(f"{self.flag} is for a {self.kind}. Leave out --kind {asked}.")
        if asked is None and Truth(truth, self.kind).apparent_kind() != self.kind:
            raise InputError(
                f"{self.flag} needs a true {self.kind}, and {truth} does not look like one. "
                f"Give another truth, or insist with --kind {self.kind}."
            )
        return self.kind

    def check(self, scores: Mapping[str, Any]) -> None:
        """Raise unless `scores`, as `evaluate` gives them, reach the limit."""
        if self.kind == "mask" and scores["true_positives"] + scores["false_negatives"] == 0:
            raise InputError(
                f"The truth has no foreground in these frames, so {self.flag} has no F-measure to "
                "check. Score frames in which something moves."
            )
        score = scores[self.measure]
        if score >= self.least:
            return
        rounded = round(score, _SHOWN_DECIMALS)
        # Rounding must not make a failing score look like a passing one.
        shown = rounded if rounded < self.least else score
        raise RpcaError(
            f"The {self.title} is {shown}, below {self.flag} {self.least}. "
            "Improve the result, or lower the limit."
        )


def gate_for(min_f: float | None, min_psnr: float | None) -> Gate | None:
    """The gate that the flags ask for, if any.

    Args:
        min_f: The least F-measure of masks.
        min_psnr: The least PSNR of a background, in dB.
    """
    if min_f is not None and min_psnr is not None:
        raise UsageError(
            "--min-f scores masks and --min-psnr a background. Run evaluate once for each."
        )
    if min_f is not None:
        if not 0 <= min_f <= 1:
            raise UsageError(f"--min-f must be from 0 to 1, not {min_f}.")
        return Gate("--min-f", "mask", "f_measure", "F-measure", min_f)
    if min_psnr is not None:
        if not 0 <= min_psnr < math.inf:
            raise UsageError(f"--min-psnr must be finite and at least 0, not {min_psnr}.")
        return Gate("--min-psnr", "background", "psnr", "PSNR", min_psnr)
    return None
