"""Numbers as they are written in different countries."""

import math
import re
from collections.abc import Callable, Iterable

_MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "?", "-", "."]
)
_SPACING = str.maketrans(
    {"\u2212": "-", "\u00a0": "", "\u202f": "", "\u2009": "", "'": "", "\u2019": ""}
)
_ANY_NUMBER = re.compile(
    r"[-+]?(inf(inity)?|[.,]?\d+([.,]\d+| \d{3})*[.,]?(e[-+]?\d+)?)", re.IGNORECASE
)
_ACCOUNTING = re.compile(r"^(?:\((\d[\d., ]*)\)|(\d[\d., ]*)-)$")
_UNITS = re.compile(r" ?[$€£¥%] ?")
# By decimal mark: a number whose other mark, if any, groups thousands.
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(inf(inity)?|([1-9]\d{{0,2}}([{other} ]\d{{3}})+|\d*)([{mark}]\d*)?(e[-+]?\d+)?)",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}


def _bare(cell: str) -> str:
    """Without spacing, and with the minus in front where accounts write (5) or 5-."""
    if cell.isascii() and "'" not in cell and not cell.endswith((")", "-")):
        return cell
    return _ACCOUNTING.sub(r"-\1\2", cell.translate(_SPACING))


def is_number(cell: str) -> bool:
    """Amounts and percentages count, so that a column of them cannot pass for labels."""
    return _ANY_NUMBER.fullmatch(_UNITS.sub("", _bare(cell))) is not None


def is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not is_number(cell)


def number_reader(cells: Iterable[str], delimiter: str) -> Callable[[str], float]:
    """A reader for the decimal mark that these cells use. It raises ValueError with a remedy."""
    mark, has_commas = None, False
    for cell in cells:
        has_commas |= "," in cell
        fits = [m for m, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(_bare(cell))]
        if len(fits) == 1 and is_number(cell):
            mark = fits[0]
            break
    # Semicolons are the delimiter of countries with a decimal comma.
    ambiguous = mark is None and has_commas and delimiter != ";"
    mark = mark or ("," if has_commas else ".")
    pattern, grouping = _WRITTEN_WITH[mark], "." if mark == "," else ","
    plain = str.maketrans({grouping: "", " ": "", mark: "."})

    def read(cell: str) -> float:
        if cell.lower() in _MISSING:
            return math.nan
        cell = _bare(cell)
        if ambiguous and "," in cell:
            raise ValueError(
                "may hold a decimal comma or thousands. Save it with plain decimal points."
            )
        try:
            if pattern.fullmatch(cell):
                return float(cell.translate(plain))
        except ValueError:
            pass
        if is_number(cell) and _UNITS.search(cell):
            raise ValueError("has a unit. Format the column as plain numbers.")
        if is_number(cell):
            raise ValueError(
                f"does not fit the file's decimal mark {mark!r}. Use one mark throughout."
            )
        raise ValueError("is not a number. Correct it, or empty the cell if the value is missing.")

    return read
