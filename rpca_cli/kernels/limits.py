"""Corrects carried thresholds from the counts that a sweep returns."""

from typing import Any

from rpca_cli.kernels.jit import kernel


@kernel
def correct_limits(
    limits: Any,
    gains: Any,
    shares: Any,
    least: Any,
    most: Any,
    slope: Any,
    trend: Any,
    pace: Any,
    floor: Any,
) -> None:
    """Move each limit towards one that between the shares `least` and `most` of its line exceed.

    A limit within that band rests, or it and the factors would chase each other for ever. Each
    rise lowers the line's gain, so a line with more outliers than the band allows settles
    without taking them in; only a line that is nearly all set aside always rises in full.
    `pace` scales the other moves, and `trend` the limits that do not rise.
    """
    number = limits.dtype.type
    one = number(1)
    for line in range(limits.size):
        share, aim, gain = shares[line], number(0.5) * (least[line] + most[line]), gains[line]
        # A ratio of normal quantiles, near enough, without a logarithm.
        rise = min((one - aim) * (one + share) / ((one + aim) * (one - share)), number(4))
        fall = slope * (aim - share) / (aim + share)
        if share > most[line]:
            full = share > number(0.75)
            ratio = rise if full else one + pace * gain * (rise - one)
            gain = number(0.6) * (one if full else gain)
        elif share < least[line]:
            ratio, gain = trend * max(one - pace * gain * fall, number(0.3)), gain * number(1.2)
        else:
            ratio = trend
        gains[line] = min(max(gain, number(1e-3)), one)
        limits[line] = max(limits[line] * ratio, floor)
