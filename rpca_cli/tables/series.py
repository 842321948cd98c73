"""Where a series' readings fall in its periods, and how their noise follows its level."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rpca_cli.solvers.base import Array
from rpca_cli.tables.noise import ROUNDING, medians

_DAYS = (
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%Y/%m/%d",
    "%d-%m-%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%Y%m%d",
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# A time may be off its step by this share of one, as clocks jitter and months differ.
_JITTER = 0.15
# With a larger share of its times off the steps, or repeated, a series has no clock to go by.
_MOST_STRAYS = 0.1
_DAY, _WEEK = 86_400, 604_800
# With fewer periods there is no majority to tell the usual one.
LEAST_PERIODS = 3
# A later candidate must lower the misfit by this factor, which chance seldom does.
_CLEARLY = 0.8


class Placing(NamedTuple):
    # Each reading's step from the first. A time that comes twice has one step.
    steps: NDArray[np.int64]
    notes: list[str]


def place(labels: Sequence[str], values: Array, period: int) -> Placing:
    """By the local clock, by its open hours alone, or in order: whichever repeats best."""
    in_order = np.arange(len(values))
    times = min(_readings(labels), key=lambda t: np.abs(np.diff(t)).sum(), default=None)
    if times is None or len(values) < 3:
        return Placing(in_order, [])
    note = "The times are not evenly spaced, so --period counts rows as they come."
    candidates = [*map(_noted, _by_the_clock(times, period)), Placing(in_order, [note])]
    best, least = candidates[0], np.inf
    for candidate in candidates:
        if (misfit := _misfit(candidate.steps, values, period)) < _CLEARLY * least:
            best, least = candidate, misfit
    return best


def _by_the_clock(times: Array, period: int) -> Iterator[NDArray[np.int64]]:
    distinct = np.unique(times)
    if len(distinct) < max(2, (1 - _MOST_STRAYS) * len(times)):
        return
    gaps = np.diff(distinct)
    # Where many times are absent, the median gap is several steps.
    usual = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.25)])
    strides = np.round(gaps / usual)
    whole = np.abs(gaps / usual - strides) <= _JITTER * strides
    anchors = distinct[np.append(whole, False) | np.append(False, whole)]
    if len(anchors) < (1 - _MOST_STRAYS) * len(distinct):
        return
    # Gaps are rounded one by one, so a clock that runs fast does not drift off its steps.
    counted = np.append(0, np.cumsum(np.round(np.diff(anchors) / usual)))
    beyond = (times - np.clip(times, anchors[0], anchors[-1])) / usual
    steps = np.round(np.interp(times, anchors, counted) + beyond).astype(np.int64)
    steps -= steps.min()
    for cycle in (round(_WEEK / usual), round(_DAY / usual)):
        if 1 < cycle <= steps.max():
            cycles, slots = np.divmod(steps, cycle)
            # Weekends or nights never have a reading, and --period does not count them.
            open_slots, slots = np.unique(slots, return_inverse=True)
            count = len(open_slots)
            if count < cycle and period % cycle and not (period % count and count % period):
                yield cycles * count + slots
    yield steps


def _noted(steps: NDArray[np.int64]) -> Placing:
    taken, notes = len(np.unique(steps)), []
    if absent := int(steps.max()) + 1 - taken:
        notes.append(f"{absent} times have no row, and count as missing.")
    if repeated := len(steps) - taken:
        notes.append(f"Rows that repeat a time ({repeated}) share its expected value.")
    return Placing(steps, notes)


def _misfit(steps: Array, values: Array, period: int) -> float:
    """How far a step usually is from its phase's median; infinite if a phase never comes."""
    periods, phases = np.divmod(steps, period)
    if len(np.unique(phases)) < period:
        return np.inf
    periods = np.unique(periods, return_inverse=True)[1]
    folded = np.full((period, periods.max() + 1), np.nan)
    folded[phases, periods] = values[:, np.isnan(values).sum(axis=0).argmin()]
    folded = (folded - medians(folded)).T
    return float(np.nansum(np.abs(folded - medians(folded))))


def _readings(labels: Sequence[str]) -> Iterator[NDArray[np.float64]]:
    """The labels as numbers, in each spelling that fits them all."""

    def seconds(moment: datetime.datetime) -> float:
        # People keep the hours of the clock on the wall, so its offset from UTC is dropped.
        return moment.replace(tzinfo=datetime.UTC).timestamp()

    def spelled(pattern: str) -> Callable[[str], float]:
        return lambda label: seconds(datetime.datetime.strptime(label, pattern))

    readers: list[Callable[[str], float]] = [
        float,
        lambda label: seconds(datetime.datetime.fromisoformat(label)),
    ]
    readers += [spelled(day + clock) for day, clock in itertools.product(_DAYS, _CLOCKS)]
    readers.append(spelled("%Y-%m"))
    # Eight digits are a date before they are a number.
    is_date = all(
        len(label) == 8 and label.isdigit() and label[:2] in ("19", "20") for label in labels
    )
    for read in readers[is_date:] if labels else ():
        with contextlib.suppress(ValueError, OverflowError):
            if np.isfinite(times := np.array([read(label) for label in labels])).all():
                yield times


# Noise that is constant, that of counts, and a share of the level.
_POWERS = (0.0, 0.5, 1.0)
# A level is the median of this many periods, so that an odd one is judged as its neighbours are.
_NEIGHBOURS = 5


def period_units(folded: Array) -> Array:
    """Each period's unit of noise: the power of its level that makes the noise most even."""
    sizes, same = np.abs(folded), np.ones(len(folded))
    typical = medians(np.where(sizes > 0, sizes, np.nan))
    relative = folded / np.where(typical > 0, typical, np.nan)
    own = medians(np.where(sizes > 0, np.abs(relative), np.nan).T)
    padded = np.pad(own, _NEIGHBOURS // 2, "reflect")
    levels = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEIGHBOURS), axis=1)
    # Neighbouring periods differ by their noise, once each is over its own level.
    shapes = relative / np.where(own > 0, own, np.nan)[:, None]
    noise = medians(np.abs(np.diff(shapes, axis=0)).T) * own[1:]
    known = (noise > ROUNDING * own[1:]) & (levels[1:] > 0)
    if 2 * np.count_nonzero(known) < len(folded):
        return same
    levels = np.maximum(levels, levels[levels > 0].min())
    misfits = [np.std(np.log(noise[known] / levels[1:][known] ** power)) for power in _POWERS]
    best = int(np.argmin(misfits))
    return levels ** _POWERS[best] if misfits[best] < _CLEARLY * misfits[0] else same
