"""Frame rates: which of those that an input states to believe, and a clock for uneven times."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

DEFAULT_RATE = Fraction(25)
ASSUMED_RATE = (
    f"states no frame rate, so times assume {DEFAULT_RATE} frames a second. "
    "Give the true rate with --fps."
)
# Frames a second. From here on a header may hold its clock's rate, and not the camera's.
_CLOCK_LIKE = 1000
# As a ratio: how far the opening frames' pace may be from a whole video's.
_PACE_SLACK = Fraction(5, 4)
# FFmpeg holds each half of a rate or a tick in 32 bits, and a frame's ticks too.
_FINEST = 10**6


def believed_rate(stated: Sequence[Any], stamps: Sequence[int], tick: Fraction) -> Fraction | None:
    """The first stated rate that is ordinary, or that the opening frames' times bear out.

    Failing that, it is the rate of those times, which are `stamps` in `tick`s of a second.
    """
    steps, span = len(stamps) - 1, (max(stamps) - min(stamps)) * tick if stamps else Fraction(0)
    for rate in (Fraction(r.numerator, r.denominator) for r in stated if r and r > 0):
        borne_out = steps > 0 and (
            (span - tick) / _PACE_SLACK <= steps / rate <= (span + tick) * _PACE_SLACK
        )
        if rate < _CLOCK_LIKE or borne_out:
            return rate
    return simplified(steps / span) if span else None


def simplified(rate: Fraction | float) -> Fraction:
    """A near fraction of small numbers, such as 30000/1001, or 1/3600 for a frame an hour."""
    rate = Fraction(rate)
    return rate.limit_denominator(1001) if rate >= 1 else 1 / (1 / rate).limit_denominator(1001)


def clock_for(durations: Sequence[Fraction]) -> tuple[Fraction, Fraction]:
    """The mean rate, and a tick in seconds, for frames of these durations."""
    rate = simplified(len(durations) / sum(durations, Fraction(0)))
    if min(durations) == max(durations):
        return rate, 1 / rate
    # Animations count in milliseconds; instruments that run faster need more.
    return rate, Fraction(1, 1000 if min(durations) >= Fraction(1, 100) else _FINEST)
