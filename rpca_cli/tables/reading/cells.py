"""What a sheet's cells are: numbers as each country writes them, headers, or labels."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "nil", "missing"]
) | {"?", "-", "--", "\u2013", "\u2014", ".", "..", "...", "\u2026", "\\n"}
# What spreadsheets put in a cell that they cannot compute, in any language, or cannot show.
_ERROR = re.compile(r"#[^\W\d_][\w/\u00a1\u00bf]*[!?]|#(N/A|NV|N/D|N/B)|#{3,}|Err:\d+", re.I)
_SPACING = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("'\u2019\u200b\u200e\u200f\ufeff", "")
    | {chr(0xFF00 - 0x20 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_SIMPLE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_PLAIN = re.compile(r"-?[0-9.,]+")
_ACCOUNTING = re.compile(r"^(?:\((\d[\d., ]*)\)|(\d[\d., ]*)-)$")
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|kr\.?|zł)(?![a-z]))"
)
_MEASURE = (
    r"(?:[%‰]|°[CF]?|pp[mb]|[kmµμnc]?[gmlLs][²³23]?|[kMGm]?(?:Wh?|V|Hz|Pa|J)|[kMGT]i?B|"
    r"hPa|m?bar|psi|dB|mA|min|h|lbs?|oz|ft|mi|mph|rpm|pcs|K|t)(?:/\w{1,3})?"
)
_UNIT = re.compile(rf"{_CURRENCY} ?| ?(?:{_CURRENCY}|(?<=[\d ]){_MEASURE}(?=\)?$))")
# By decimal mark: a number whose other mark, if any, groups thousands, or lakhs.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(inf(inity)?|(?=[{mark}]?\d)"
        rf"([1-9]\d{{0,2}}([{other} ]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}|\d*)"
        rf"([{mark}]\d*)?(e[-+]?\d+)?)",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


class Stored(str):
    """A workbook's numeric cell. It is spelled as Python spells it, whatever the text cells use."""


def _parts(cell: str) -> tuple[str, str]:
    """The bare number, with its minus in front where accounts write (5) or 5-, and its unit."""
    if _PLAIN.fullmatch(cell):
        return cell, ""
    cell = cell.translate(_SPACING).strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    unit = _UNIT.search(cell)
    if unit:
        cell = cell[: unit.start()] + cell[unit.end() :]
    return _ACCOUNTING.sub(r"-\1\2", cell), unit[0].strip() if unit else ""


def _marks(bare: str) -> list[str]:
    return [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(bare)]


def is_number(cell: str) -> bool:
    """Amounts and measures count, so that a column of them cannot pass for labels."""
    return bool(_SIMPLE.fullmatch(cell) or _marks(_parts(cell)[0]))


def is_error(cell: str) -> bool:
    return _ERROR.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_error(cell)


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


class NumberReader:
    """Reads cells by the decimal mark that `cells` use. It raises ValueError with a remedy."""

    def __init__(self, cells: Iterable[str], delimiter: str, mark: str | None = None) -> None:
        has_commas = False
        for cell in () if mark else cells:
            if ("," in cell or "." in cell) and not isinstance(cell, Stored):
                fits = _marks(_parts(cell)[0])
                has_commas |= "," in cell and bool(fits)
                if len(fits) == 1:
                    mark = fits[0]
                    break
        # Semicolons are the delimiter of countries with a decimal comma.
        self._ambiguous = mark is None and delimiter != ";"
        self._mark = mark or ("," if has_commas and delimiter == ";" else ".")
        self._plain = str.maketrans(
            {"." if self._mark == "," else ",": "", " ": "", self._mark: "."}
        )
        self.units: dict[int, str] = {}
        self.errors: list[str] = []

    def plain_column(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """All the cells at once, if each is empty or a number with nothing around it."""
        if self._mark == ",":
            if any("." in cell and not isinstance(cell, Stored) for cell in cells):
                return None
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            return np.fromiter(map(float, filled), np.float64, len(cells))
        except ValueError:
            return None

    def read(self, cell: str, column: int) -> float:
        if isinstance(cell, Stored):
            return float(cell)
        if is_missing(cell):
            self.errors += [cell] if is_error(cell) and cell.upper() != "#N/A" else []
            return math.nan
        bare, unit = _parts(cell)
        if unit and bare in _MISSING:
            return math.nan
        if not _WRITTEN_WITH[self._mark].fullmatch(bare):
            if _marks(bare):
                raise ValueError(
                    f"does not fit the file's decimal mark {self._mark!r}. "
                    "Use one mark throughout, or give --decimal."
                )
            raise ValueError(
                "is not a number. Correct it, empty the cell if the value is missing, "
                "or give --labels if the column is labels."
            )
        if self._ambiguous and "," in bare and len(_marks(bare)) > 1:
            raise ValueError(
                "may hold a decimal comma or thousands. Give --decimal comma or --decimal point."
            )
        if unit and self.units.setdefault(column, unit) != unit:
            raise ValueError(
                f"is not in {self.units[column]!r} like the cells above it. Use one unit a column."
            )
        return float(bare.translate(self._plain))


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
    if isinstance(cell, Stored):
        return cell
    return cell.strip().strip("\ufeff\u200b\x1a").strip()


def is_remark(cells: Sequence[str]) -> bool:
    is_comment = cells[0].startswith("#") and cells[0] != "#" and not is_error(cells[0])
    return sum(map(bool, cells)) <= 1 or (is_comment and not any(map(is_number, cells[1:])))


def text_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    def is_mostly_text(cells: Sequence[str]) -> bool:
        others = list(itertools.filterfalse(_SIMPLE.fullmatch, cells))
        numbers = len(cells) - len(others) + sum(map(is_number, others))
        return sum(map(is_text, others)) > numbers

    return [at for at, cells in enumerate(zip(*rows, strict=True)) if is_mostly_text(cells)]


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
