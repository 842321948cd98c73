"""From the cells of any sheet to a labelled matrix. Whatever is guessed or left out is noted."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.settings.solver import TableSettings
from rpca_cli.tables.reading.cells import (
    Line,
    NumberReader,
    Numbers,
    first_data_line,
    is_label_name,
    is_number,
    is_remark,
    is_text,
    names_the_others,
    text_columns,
    trim,
)
from rpca_cli.tables.table import Table, TextColumn, listing

# The layout is read from the first block of lines. Blocks keep a long file's cells out of memory.
_BLOCK_LINES, _SAMPLE_LINES = 2000, 100
_MARKS = {"point": ".", "comma": ",", None: None}


def read_sheet(name: str, lines: Iterator[Line], delimiter: str, settings: TableSettings) -> Table:
    opening = [line.trimmed() for line in itertools.islice(lines, _BLOCK_LINES)]
    sheet = _Sheet(name, opening, delimiter, settings)
    sheet.add([line for line in opening if line.number >= sheet.first_line])
    while block := list(itertools.islice(lines, _BLOCK_LINES)):
        sheet.add(block)
    return without_totals(sheet.table())


class _Sheet:
    def __init__(
        self, name: str, opening: list[Line], delimiter: str, settings: TableSettings
    ) -> None:
        self.name, self.settings = name, settings
        self.notes: list[str] = []
        filled = [line for line in opening if any(line.cells)]
        numeric = (line for line in filled if any(map(is_number, line.cells)))
        sample = [line.cells for line in itertools.islice(numeric, _SAMPLE_LINES)]
        widths = Counter(map(len, sample)).most_common(1)
        self.width = widths[0][0] if widths else 0
        even = [cells for cells in sample if len(cells) == self.width]
        texts = text_columns(even[len(even) > 2 :])
        first = first_data_line(filled, self.width, texts)
        if first is None:
            raise InputError(f"{name} has no rows of numbers. Give a table of numbers.")
        above = [
            line
            for line in filled[:first]
            if len(line.cells) >= self.width - 1
            and (self.width - len(texts) == 1 or not is_remark(line.cells))
        ]
        # Of several, the first that names every column: a line of units may follow it.
        header = max(above, key=lambda line: len(set(line.cells[1:]) - {""}), default=None)
        if above and sum(map(bool, above[-1].cells)) == self.width == 1:
            header = above[-1]
        if settings.header is False and header is not None:
            first, header = filled.index(header), None
        lost = [line.number for line in filled[:first] if line is not header]
        self.skipped = [n for n, cells in filled if n in lost and any(map(is_number, cells))]
        # Columns that are empty from the left edge on are a margin.
        self.margin = min(next(at for at, cell in enumerate(row) if cell) for row in sample)
        self.margin = min(self.margin, max(0, self._first_named(header)))
        self.words = texts
        self.texts = sorted({*texts, *range(self.margin, self.margin + (settings.labels or 0))})
        self.data = [at for at in range(self.margin, self.width) if at not in self.texts]
        body = filled[first:]
        cells = (row[at] for _, row in body if len(row) >= self.width for at in self.data)
        self.reader = NumberReader(cells, delimiter, _MARKS[settings.decimal])
        if header is not None and settings.header is None:
            self._doubt_header(header)
        if header is None and settings.header is not False and self._starts_with_header(body):
            header, body = body[0], body[1:] or body
        self.header = None if header is None else self._aligned(header.cells)
        self.first_line = body[0].number
        if settings.labels is None:
            self._find_numeric_labels(body)
        self.blocks: list[Numbers] = []
        self.labels: list[list[str]] = [[] for _ in self.texts]
        self.blank: list[bool] = []
        self.reader.errors.clear()

    def _doubt_header(self, header: Line) -> None:
        """A line of data with a faulty cell has words in it too."""
        cells = self._aligned(header.cells)
        numbers = sum(is_number(cells[at]) for at in self.data)
        words = [cells[at][:40] for at in self.data if is_text(cells[at])]
        if numbers >= len(words) > 0:
            self.notes.append(
                f"Line {header.number} is mostly numbers, and was read as the header for its "
                f"{listing(words)}. If it is data, correct that. If not, add --header."
            )

    def _first_named(self, header: Line | None) -> int:
        return self.width if header is None else next(i for i, c in enumerate(header.cells) if c)

    def _aligned(self, cells: list[str]) -> list[str]:
        """R leaves out the corner above its row names."""
        if len(cells) == self.width - 1 and 0 in self.texts:
            return ["", *cells]
        return [*cells, *[""] * self.width][: self.width]

    def _glance(self, body: Sequence[Line]) -> Numbers:
        """The first rows' numbers, with NaN for a cell that will be refused later."""

        def read(cell: str, at: int) -> float:
            try:
                return self.reader.read(cell, at)
            except ValueError:
                return np.nan

        def numbers(row: list[str]) -> Numbers | list[float]:
            plain = self.reader.plain_column([row[at] for at in self.data])
            return [read(row[at], at) for at in self.data] if plain is None else plain

        rows = [row for _, row in body[:_SAMPLE_LINES] if len(row) >= self.width]
        values = np.array(list(map(numbers, rows)), float)
        self.reader.units.clear()
        return values.reshape(len(rows), len(self.data))

    def _starts_with_header(self, body: Sequence[Line]) -> bool:
        values = self._glance(body)
        if self.settings.header or min(values.shape) < 3:
            return bool(self.settings.header)
        corner = body[0].cells[self.margin]
        inner = int(corner == "" and self.data[0] == self.margin)
        named = corner if corner == "" or is_text(corner) else None
        verdict = names_the_others(values[0, inner:], values[1:, inner:], named)
        if verdict:
            self.notes.append("The first row was read as a header. If it is data, add --no-header.")
        elif verdict is None:
            self.notes.append("The first row was read as data. If it is a header, add --header.")
        return bool(verdict)

    def _find_numeric_labels(self, body: Sequence[Line]) -> None:
        """Years, dates and ids in the leading columns."""
        rows = [line for line in body[: _SAMPLE_LINES + 1] if len(line.cells) >= self.width]
        # The last row may be of totals, and a column of labels has a word there.
        rows = [line for line in rows if not self.data or is_number(line.cells[self.data[0]])]
        while len(self.data) > 1 and rows:
            values, at = self._glance(rows), self.data[0]
            name = self.header[at] if self.header else None
            verdict = names_the_others(values[:, 0], values[:, 1:], name)
            if at > self.margin and not (name and is_label_name(name)):
                return
            count = at - self.margin
            if not verdict:
                if verdict is None:
                    self.notes.append(
                        f"Column {name or at + 1!r} was read as data. "
                        f"If it is labels, add --labels {count + 1}."
                    )
                return
            self.notes.append(
                f"Column {name or at + 1!r} was read as row labels. "
                f"If it is data, add --labels {count}."
            )
            self.texts = sorted([*self.texts, self.data.pop(0)])

    def add(self, lines: Sequence[Line]) -> None:
        rows = [row for row in map(self._row, lines) if row is not None]
        if not rows:
            return
        columns = list(zip(*(row.cells for row in rows), strict=True))
        block = np.empty((len(self.data), len(rows)))
        for values, at in zip(block, self.data, strict=True):
            plain = self.reader.plain_column(columns[at])
            values[:] = [self._number(row, at) for row in rows] if plain is None else plain
        self.blocks.append(block.T)
        self.blank += [not any(row.cells) for row in rows]
        for labels, at in zip(self.labels, self.texts, strict=True):
            labels += map(trim, columns[at])

    def _row(self, line: Line) -> Line | None:
        """The line at the table's width, or None if it is no row."""
        number, cells = line
        is_whole = len(cells) == self.width > 1 and cells[-1][-1:].isdigit()
        if is_whole and not (self.header and cells[-1] == self.header[-1]):
            return line
        cells = line.trimmed().cells
        if not any(cells):
            is_row = len(cells) > 1 or self.width == 1
            return Line(number, [""] * self.width) if is_row else None
        if self.header and cells[: self.width] == self.header:
            self.skipped.append(number)
            return None
        is_labelled_gap = len(cells) >= self.width and self.margin in self.texts
        is_labelled_gap = is_labelled_gap and bool(cells[self.margin])
        is_words = any(map(is_text, cells)) and not any(map(is_number, cells))
        if self.width > 1 and is_remark(cells) and is_words and not is_labelled_gap:
            self.skipped.append(number)
            return None
        if len(cells) < self.width or any(cells[self.width :]):
            raise InputError(
                f"{self.name}, line {number}, has {len(cells)} cells where most have {self.width}. "
                "Leave a missing value as an empty cell, and remove lines that are not data."
            )
        return Line(number, cells[: self.width])

    def _number(self, line: Line, at: int) -> float:
        cell = trim(line.cells[at])
        try:
            return self.reader.read(cell, at)
        except ValueError as error:
            raise InputError(
                f"{self.name}, line {line.number}, column {at + 1}: {cell[:40]!r} {error}"
            ) from None

    def table(self) -> Table:
        names = self.header or [""] * self.width
        values = np.concatenate(self.blocks) if self.blocks else np.empty((0, len(self.data)))
        # Empty cells past the last named column, and empty rows at the end, are no part of it.
        while self.data and not names[self.data[-1]] and np.isnan(values[:, -1]).all():
            if self.header is None and self.data[-1] < self.width - 1:
                break
            values, self.data = values[:, :-1], self.data[:-1]
        if not values.size:
            raise InputError(f"{self.name} has no column of numbers. Check --labels.")
        naming = max(1, sum(at < self.data[0] for at in self.texts))
        texts = [
            TextColumn(names[at], each) for at, each in zip(self.texts, self.labels, strict=True)
        ]
        header = [names[at] for at in self.data] if self.header else None
        table = Table(np.ascontiguousarray(values), self._notes(names), texts, naming, header, True)
        blank = np.array(self.blank)
        # Among labelled rows, one with no label is a spacer. Elsewhere it may be a gap in the data.
        kept = ~blank if texts else np.arange(len(blank)) <= np.flatnonzero(~blank)[-1]
        return table if kept.all() else table.on_rows(np.flatnonzero(kept))

    def _notes(self, names: Sequence[str]) -> list[str]:
        notes, reader = self.notes, self.reader
        given = self.margin + (self.settings.labels or 1)
        if others := [names[at] or at + 1 for at in self.words if at >= given]:
            notes.append(f"These columns are not numbers, and stay as labels: {listing(others)}.")
        if self.skipped:
            notes.append(f"These lines are not data, and were left out: {listing(self.skipped)}.")
        if reader.errors:
            kinds = listing(sorted(set(reader.errors)))
            notes.append(f"{len(reader.errors)} error cells ({kinds}) were read as missing.")
        if reader.units:
            units = listing(sorted(set(reader.units.values())))
            notes.append(f"Numbers were read without their units ({units}).")
        return notes


_TOTAL = re.compile(
    r"(grand |sub-?|overall )?(totals?|sum|summe|gesamt|totale|totaal|somme|suma)\W*", re.IGNORECASE
)
_SUMMARY = re.compile(r"(average|mean|median)\W*", re.IGNORECASE)
# Totals are rounded, and so are their terms.
_ROUNDING = 1e-3
# In a shorter table, a last row may equal the sum of the others by chance.
_LEAST_TERMS = 5


def without_totals(table: Table) -> Table:
    values, count = table.values, len(table.values)
    labels = table.texts[0].cells if table.texts else ()
    rows = {row for row, label in enumerate(labels) if _TOTAL.fullmatch(label)}
    rows |= {row for row in range(len(labels))[-3:] if _SUMMARY.fullmatch(labels[row])}
    if count > _LEAST_TERMS and values.shape[1] > 1 and _sums_up(values[-1], values[:-1]):
        rows.add(count - 1)
    if rows:
        names = listing([table.row_name(row) for row in sorted(rows)])
        table = table.on_rows(np.delete(np.arange(count), list(rows)))
        table = table.noting(f"These rows of totals were left out: {names}.")
    values, header = table.values, table.header
    if header and _TOTAL.fullmatch(header[-1]) and _sums_up(values[:, -1], values[:, :-1].T):
        totals = TextColumn(header[-1], [f"{x:.15g}" if x == x else "" for x in values[:, -1]])
        table = table._replace(
            values=values[:, :-1],
            header=header[:-1],
            texts=[*table.texts, totals],
            naming=table.naming if table.texts else 0,
        ).noting(f"The column of totals {header[-1]!r} was left out.")
    return table


def _sums_up(total: np.ndarray, terms: np.ndarray) -> bool:
    known = np.isfinite(total) & (total != 0)
    if 2 * known.sum() <= len(total):
        return False
    return bool(np.allclose(total[known], np.nansum(terms, axis=0)[known], _ROUNDING, 0))
