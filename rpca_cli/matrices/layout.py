"""Tells a sheet's header and label columns from its data."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rpca_cli.matrices.numbers import is_error, is_missing, is_number, is_text

_LABEL_NAMES = re.compile(
    r"|#|unnamed: 0|(.*[\W_])?(id|idx|index|no|nr|key|code|date|datum|fecha|datetime|timestamp"
    r"|year|jahr|année|año)\.?|row|epoch|unix\w*|zip|(sample|subject|user|customer|item)id",
    re.IGNORECASE,
)
# These name a measurement as often as a label, so the column must also run in order.
_AXIS_NAMES = re.compile(
    r"(t|ts|time|zeit|day|week|month|quarter|hour|period|step|frame|sample|wavelength)([\W_].*)?",
    re.IGNORECASE,
)
# Whole numbers that can be years, yyyymm, yyyymmdd, Unix seconds or Unix milliseconds.
_CALENDARS = ((1800, 2100), (190001, 210012), (19000101, 21001231), (3e8, 4e9), (3e11, 4e12))
# A spreadsheet's days from 1954 to 2064.
_SERIAL_DAYS = (20_000, 60_000)
_LEAST_RUN = 3
# A run this long is in order by chance less than once in 20,000 times.
_SURE_RUN = 8

Numbers = NDArray[np.float64]


class Line(NamedTuple):
    number: int
    cells: list[str]

    def trimmed(self) -> "Line":
        return Line(self.number, [trim(cell) for cell in self.cells])


def trim(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b\x1a").strip()


def is_remark(cells: Sequence[str]) -> bool:
    is_comment = cells[0].startswith("#") and cells[0] != "#" and not is_error(cells[0])
    return sum(map(bool, cells)) <= 1 or (is_comment and not any(map(is_number, cells[1:])))


def text_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    columns = enumerate(zip(*rows, strict=True))
    return [at for at, cells in columns if sum(map(is_text, cells)) > sum(map(is_number, cells))]


def first_data_line(lines: Sequence[Line], width: int, texts: Sequence[int]) -> int | None:
    """The first line that is not a title or a header of words, given the columns of text."""
    for at, (_, cells) in enumerate(lines):
        data = [cell for place, cell in enumerate(cells) if place not in texts]
        numbers, words = sum(map(is_number, data)), sum(map(is_text, data))
        is_title = width > 1 and (2 * len(cells) <= width or cells[0].startswith("# "))
        # With a header above it, a line of mostly numbers is data with a fault, to be named.
        is_first = not any(sum(map(bool, line.cells)) >= width - 1 for line in lines[:at])
        if numbers and not is_title and (words == 0 or (numbers >= words and not is_first)):
            return at
        if not is_first and len(cells) >= width > 1 and all(map(is_missing, data)):
            return at
    return None


def is_label_name(name: str) -> bool:
    return _LABEL_NAMES.fullmatch(name) is not None


class Run(NamedTuple):
    """How a line of numbers goes on, which tells an axis from measurements."""

    ordered: bool
    even: bool
    whole: bool
    dated: bool

    @classmethod
    def of(cls, line: Numbers) -> "Run":
        if len(line) < _LEAST_RUN or not np.isfinite(line).all():
            return cls(False, False, False, False)
        steps, whole = np.diff(line), bool((line % 1 == 0).all())
        ordered = bool((steps > 0).all() or (steps < 0).all())
        even = ordered and bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))
        low, high = line.min(), line.max()
        dated = whole and any(first <= low and high <= last for first, last in _CALENDARS)
        # Days, weeks, months or years apart, give or take a weekend.
        regular = even or (whole and np.abs(steps).max() <= 4 * np.abs(steps).min())
        dated |= regular and _SERIAL_DAYS[0] <= low and high <= _SERIAL_DAYS[1]
        return cls(ordered, even, whole, bool(ordered and dated))


def names_the_others(line: Numbers, others: Numbers, name: str | None) -> bool | None:
    """Whether a first row or column of numbers is labels. None: perhaps, but it stays data."""
    run, known = Run.of(line), others[np.isfinite(others)]
    if not known.size:
        return False
    if name and (is_label_name(name) or (run.ordered and _AXIS_NAMES.fullmatch(name))):
        return True
    fractional = np.mean(known % 1 != 0) > 0.5
    apart = not ((known >= np.min(line)) & (known <= np.max(line))).any()
    if run.ordered and name == "":
        return True
    if run.dated and (run.even or len(line) >= _SURE_RUN) and (apart or fractional):
        return True
    if run.even and run.whole and fractional and (len(line) >= _SURE_RUN or line[1] - line[0] == 1):
        return True
    if run.even and line[0] == 0 and line[1] == 1 and name is None:
        return True
    suspect = run.even or run.dated or (run.ordered and len(line) >= _SURE_RUN and run.whole)
    suspect |= run.whole and fractional and apart and len(set(line)) == len(line) >= _SURE_RUN
    return None if suspect or (run.ordered and apart and len(line) >= _SURE_RUN) else False
