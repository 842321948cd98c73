"""Corrects carried thresholds from the counts that a sweep returns."""

from typing import Any

from rpca_cli.kernels.compiling import kernel


@kernel
def correct_limits(
    limits: Any, gains: Any, beyond: Any, wanted: Any, slope: Any, trend: Any, floor: Any
) -> None:
    """Move each limit towards the one that `wanted` entries exceed, then scale it by `trend`.

    `gains` holds each line's gain, signed by its last move. It halves on every reversal, so a
    limit settles even where ties make the wanted count unreachable.
    """
    number = limits.dtype.type
    for line in range(limits.size):
        error = (beyond[line] - wanted[line]) / (beyond[line] + wanted[line] + number(1))
        grown = abs(gains[line]) * (number(0.5) if error * gains[line] < 0 else number(1.2))
        gain = min(max(grown, number(1e-6)), number(1))
        gains[line] = gain if error >= 0 else -gain
        ratio = max(number(1) + gain * slope * error, number(0.3))
        limits[line] = max(limits[line] * ratio * trend, floor)
