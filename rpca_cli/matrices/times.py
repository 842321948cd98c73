"""Places the rows of a series on its grid of times, since one missing row shifts every period."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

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
# Gaps at more of the steps than this are the series' own calendar, such as weekends.
_MOST_GAPS = 0.1


def time_steps(labels: Sequence[str], count: int) -> tuple[NDArray[np.int64], list[str]]:
    """Each row's step from the first, and notes. Labels that are not times leave rows in order."""
    in_order = np.arange(count)
    times = min(_readings(labels), key=lambda t: np.abs(np.diff(t)).sum(), default=None)
    if times is None or count < 3:
        return in_order, []
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if (usual := np.median(gaps)) > 0:
        strides = np.round(gaps / usual).astype(np.int64)
        on_grid = (np.abs(gaps / usual - strides) <= _JITTER * strides).all() and strides.all()
        if on_grid and np.mean(strides > 1) <= _MOST_GAPS and strides.sum() < 2 * count:
            steps = np.empty(count, np.int64)
            steps[order] = np.append(0, np.cumsum(strides))
            absent = int(steps.max()) + 1 - count
            return steps, [f"{absent} times have no row, and count as missing."] if absent else []
    return in_order, ["The times are not evenly spaced, so --period counts rows as they come."]


def _readings(labels: Sequence[str]) -> Iterator[NDArray[np.float64]]:
    """The labels as numbers, in each spelling that fits them all."""

    def seconds(moment: datetime.datetime) -> float:
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()

    def spelled(pattern: str) -> Callable[[str], float]:
        return lambda label: seconds(datetime.datetime.strptime(label, pattern))

    readers: list[Callable[[str], float]] = [
        float,
        lambda label: seconds(datetime.datetime.fromisoformat(label)),
    ]
    readers += [spelled(day + clock) for day, clock in itertools.product(_DAYS, _CLOCKS)]
    # Eight digits are a date before they are a number.
    is_date = all(
        len(label) == 8 and label.isdigit() and label[:2] in ("19", "20") for label in labels
    )
    for read in readers[is_date:] if labels else ():
        with contextlib.suppress(ValueError, OverflowError):
            if np.isfinite(times := np.array([read(label) for label in labels])).all():
                yield times
