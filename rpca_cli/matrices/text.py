"""The lines and cells of CSV and TSV, as spreadsheets and people save them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.matrices.layout import Line, is_remark
from rpca_cli.matrices.numbers import is_number
from rpca_cli.matrices.sheet import read_sheet
from rpca_cli.matrices.table import Table
from rpca_cli.settings.solver import TableSettings
from rpca_cli.unicode_text import decode_text

_DELIMITERS = "\t;,| "
_LINES_SNIFFED = 200
# A delimiter that makes numbers of this share of the cells is right, even beside several labels.
_LEAST_NUMBERS = 0.1


def read_text(path: Path, settings: TableSettings) -> Table:
    with path.open("rb") as file:
        opening = file.read(4)
    if 0 in opening or opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return _read(path, io.StringIO(decode_text(path.read_bytes(), "replace")), settings)
    try:
        with path.open(encoding="utf-8-sig") as text:
            return _read(path, text, settings)
    except UnicodeError:
        with path.open(encoding="cp1252", errors="replace") as text:
            return _read(path, text, settings).noting(
                "The file is not UTF-8, so its labels were read as Windows-1252. "
                "If they look wrong, save it as UTF-8."
            )


def _read(path: Path, text: Iterator[str], settings: TableSettings) -> Table:
    sample = list(itertools.islice(text, _LINES_SNIFFED))
    if any("\0" in line for line in sample):
        raise InputError(f"{path} is not text. Export the sheet as CSV.")
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):
        delimiter, sample[0] = stated[1], "\n"
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _fitness(sample, mark))
        if _is_one_column(sample, delimiter, settings):
            delimiter = ";"
    try:
        lines = _split(itertools.chain(sample, text), delimiter)
        return read_sheet(str(path), lines, delimiter, settings)
    except csv.Error:
        raise InputError(f"{path} has a quotation mark that is never closed. Close it.") from None


def _split(text: Iterable[str], delimiter: str) -> Iterator[Line]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield Line(reader.line_num, [cell for cell in row if cell] if delimiter == " " else row)


def _fitness(sample: list[str], delimiter: str) -> tuple[bool, bool, float]:
    """The share of cells that are numbers; a delimiter must make two columns to count.

    Spaces come last, since they also split dates and names into what looks like numbers.
    """
    try:
        rows = [line.trimmed().cells for line in _split(sample, delimiter)]
    except csv.Error:
        return False, False, 0.0
    rows = [row for row in rows if any(row) and not (row[0][:1] == "#" and is_remark(row))]
    split = [row for row in rows if len(row) > 1]
    cells = [cell for row in split for cell in row[:50] if cell]
    share = sum(map(is_number, cells)) / max(1, len(cells))
    most_lines = 2 * len(split) >= len(rows) and bool(cells)
    # Tabs and semicolons are seldom anything else, and commas may be decimal marks.
    preference = 1.0 if delimiter in "\t;" else 0.0
    return most_lines, share > _LEAST_NUMBERS and delimiter != " ", share + preference * (share > 0)


def _is_one_column(sample: list[str], delimiter: str, settings: TableSettings) -> bool:
    """Whether the commas in a series are its decimal marks."""
    if not settings.period or delimiter != ",":
        return False
    lines = [line.strip() for line in sample if line.strip()]
    untitled = "," not in lines[0] or settings.decimal == "comma"
    return untitled and all(is_number(line) for line in lines[1:])
