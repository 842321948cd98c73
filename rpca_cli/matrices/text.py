"""CSV and TSV as spreadsheets and people save them."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rpca_cli.errors import InputError
from rpca_cli.matrices.numbers import is_number, is_text, number_reader
from rpca_cli.unicode_text import decode_text

_DELIMITERS = "\t;,| "
_LINES_SNIFFED = 200
_INDEX_NAMES = {"", "id", "index", "idx", "row", "no", "#", "unnamed: 0"}


class _Line(NamedTuple):
    number: int
    cells: list[str]


def read_table(path: Path) -> tuple[NDArray[Any], list[str]]:
    """The numbers, without titles, headers and row labels, and notes on what was guessed."""
    raw = path.read_bytes()
    try:
        text = decode_text(raw)
    except UnicodeError:
        # Digits are the same in every legacy code page, and labels are dropped.
        text = decode_text(raw.decode("cp1252", "replace").encode())
    if "\0" in text:
        raise InputError(f"{path} is not text. Export the sheet as CSV.")
    text = text.rstrip("\x1a")
    sample = "".join(itertools.islice(io.StringIO(text), _LINES_SNIFFED))
    lines = _split(text, delimiter := max(_DELIMITERS, key=lambda mark: _fitness(sample, mark)))
    first = next((i for i, line in enumerate(lines) if _is_data(line.cells)), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers. Give a table of at least two columns.")
    while not any(map(is_number, lines[-1].cells)) and _is_remark(lines[-1].cells):
        lines.pop()
    above, body = lines[:first], lines[first:]
    header = above[-1].cells if above and not _is_remark(above[-1].cells) else None
    _check_widths(path, body, header)
    cells = np.array([line.cells for line in body], object)
    filled = np.flatnonzero((cells != "").any(axis=0))
    columns = list(range(filled[0], filled[-1] + 1))
    has_labels, notes = _is_text_column(cells[:, columns[0]]), []
    for end in (0, -1):
        while columns and _is_text_column(cells[:, columns[end]]):
            if (dropped := columns.pop(end)) != filled[0]:
                notes.append(f"Column {dropped + 1} holds text, and was left out.")
    values = _numbers(path, body, columns, delimiter)
    corner = (header if header and len(header) == cells.shape[1] else body[0].cells)[filled[0]]
    values, guesses = _without_numbering(values, header is not None, has_labels, corner)
    return values, notes + guesses


def _is_text_column(cells: NDArray[Any]) -> bool:
    return sum(map(is_text, cells)) > len(cells) / 2


def _split(text: str, delimiter: str) -> list[_Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = []
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        cells = [cell for cell in cells if cell] if delimiter == " " else cells
        is_comment = bool(cells) and cells[0].startswith("#") and _is_remark(cells)
        if any(cells) and not is_comment:
            lines.append(_Line(reader.line_num, cells))
    return lines


def _fitness(sample: str, delimiter: str) -> tuple[bool, float]:
    """The share of cells that are numbers; a delimiter must make two columns to count."""
    try:
        rows = [line.cells for line in _split(sample, delimiter) if len(line.cells) > 1]
    except csv.Error:
        return False, 0.0
    cells = [cell for row in rows for cell in row[:50] if cell]
    most_lines = 2 * len(rows) >= sum(bool(line.strip()) for line in sample.splitlines())
    return most_lines and bool(cells), round(sum(map(is_number, cells)) / max(1, len(cells)), 1)


def _is_remark(cells: list[str]) -> bool:
    return sum(map(bool, cells)) <= 1 or (
        cells[0].startswith("#") and cells[0] not in ("#", "#N/A")
    )


def _is_data(cells: list[str]) -> bool:
    numbers, words = sum(map(is_number, cells)), sum(map(is_text, cells[1:]))
    return len(cells) > 1 and numbers > 0 and numbers >= words


def _check_widths(path: Path, body: list[_Line], header: list[str] | None) -> None:
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    for line in body:
        while len(line.cells) > width and not line.cells[-1]:
            line.cells.pop()
        if len(line.cells) != width:
            raise InputError(
                f"{path}, line {line.number}, has {len(line.cells)} cells where most have {width}. "
                "Leave a missing value as an empty cell, and remove lines that are not data."
            )
        if line.cells == header:
            raise InputError(f"{path}, line {line.number}, repeats the header. Remove that line.")


def _numbers(path: Path, body: list[_Line], columns: list[int], delimiter: str) -> NDArray[Any]:
    read = number_reader((line.cells[c] for line in body for c in columns), delimiter)
    values = np.empty((len(body), len(columns)))
    for row, line in zip(values, body, strict=True):
        if re.fullmatch(r"(grand )?(totals?|sum)\W*", line.cells[0], re.IGNORECASE):
            raise InputError(f"{path}, line {line.number}, is a row of totals. Remove it.")
        for index, column in enumerate(columns):
            try:
                row[index] = read(line.cells[column])
            except ValueError as error:
                raise InputError(
                    f"{path}, line {line.number}, column {column + 1}: "
                    f"{line.cells[column][:40]!r} {error}"
                ) from None
    return values


def _without_numbering(
    values: NDArray[Any], has_header: bool, has_labels: bool, corner: str
) -> tuple[NDArray[Any], list[str]]:
    """Drop a first row or column that numbers the others, as pandas writes them."""
    notes: list[str] = []
    if min(values.shape) < 3:
        return values, notes
    inner = values[1:, 1:]
    fractional = bool((np.nan_to_num(inner, posinf=0, neginf=0) % 1 != 0).mean() > 0.5)
    blank_corner = not has_header and not has_labels and math.isnan(values[0, 0])
    if not has_header and _counts_up(values[0, 1:] if blank_corner else values[0]):
        if fractional or corner.lower() in _INDEX_NAMES or values[0, 0] == 0:
            values, has_header = values[1:], True
            notes.append("The first row counts up by one, and was read as a header.")
        else:
            notes.append(
                "The first row counts up by one, and was read as data. Remove it if it is a header."
            )
    if not has_labels and _counts_up(values[:, 0]):
        if fractional or (has_header and corner.lower() in _INDEX_NAMES):
            values = values[:, 1:]
            notes.append("The first column counts up by one, and was read as row labels.")
        else:
            notes.append(
                "The first column counts up by one, and was read as data. "
                "Remove it if it is labels."
            )
    return values, notes


def _counts_up(line: NDArray[Any]) -> bool:
    return bool(np.isfinite(line).all() and line[0] % 1 == 0 and (np.diff(line) == 1).all())
