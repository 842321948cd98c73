"""A decomposition's CSV files: the outliers, and the table without them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.matrices.table import Table
from rpca_cli.results.reports.tables import inert

OUTLIERS, CLEANED = "outliers.csv", "cleaned.csv"
_BLOCK_ROWS = 4096
# A value that we computed is not worth more digits than these.
_DIGITS = ".10g"


class Outlier(NamedTuple):
    """A row and a column go by their labels, or by their numbers counting from 1."""

    row: str | int
    column: str | int
    value: float
    expected: float
    # The distance from what the rest predicts, in standard deviations of the noise.
    score: float


def write_outliers(path: Path, outliers: Iterable[Outlier], table: Table) -> None:
    lines = (
        f"{_cell(row)},{_cell(column)},{value!r},{expected:{_DIGITS}},{score:.4g}"
        for row, column, value, expected, score in outliers
    )
    _write(path, Outlier._fields, lines, table)


def write_cleaned(path: Path, table: Table, low_rank: Any, outliers: tuple[Any, Any]) -> None:
    """The table, with L in its holes and in place of its outliers. Other cells keep their value."""
    replaced = np.isnan(table.values)
    replaced[outliers] = True

    def lines() -> Iterator[str]:
        for low in range(0, len(replaced), _BLOCK_ROWS):
            span = slice(low, low + _BLOCK_ROWS)
            block = table.values[span].copy()
            fills = low_rank[span][replaced[span]].tolist()
            block[replaced[span]] = [float(format(fill, _DIGITS)) for fill in fills]
            for row, values in enumerate(block.tolist(), low):
                numbers = (",".join(map(repr, values)) + ",").replace(".0,", ",").replace("nan", "")
                yield "".join(_cell(text.cells[row]) + "," for text in table.texts) + numbers[:-1]

    names = [*(text.name for text in table.texts), *table.header] if table.header else None
    _write(path, names, lines(), table)


def _cell(label: str | int) -> str:
    text = str(label)
    # A signed number is no formula.
    text = text if re.fullmatch(r"-?[\d.]+", text) else inert(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _write(path: Path, names: Sequence[str] | None, lines: Iterable[str], table: Table) -> None:
    words = [table.header or (), *([text.name, *text.cells] for text in table.texts)]
    # Without a byte-order mark, Excel reads any letter beyond ASCII in a legacy code page.
    encoding = "utf-8" if all("".join(each).isascii() for each in words) else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        if names:
            file.write(",".join(map(_cell, names)) + "\r\n")
        file.writelines(line + "\r\n" for line in lines)
