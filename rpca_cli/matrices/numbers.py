"""Numbers as they are written in different countries, with their units."""

import math
import re
from collections.abc import Iterable, Sequence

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
    return bool(_marks(_parts(cell)[0]))


def is_error(cell: str) -> bool:
    return _ERROR.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_error(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


class NumberReader:
    """Reads cells by the decimal mark that `cells` use. It raises ValueError with a remedy."""

    def __init__(self, cells: Iterable[str], delimiter: str, mark: str | None = None) -> None:
        has_commas = False
        for cell in () if mark else cells:
            if "," in cell or "." in cell:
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
            if any("." in cell for cell in cells):
                return None
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            return np.fromiter(map(float, filled), np.float64, len(cells))
        except ValueError:
            return None

    def read(self, cell: str, column: int) -> float:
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
