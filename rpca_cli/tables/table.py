"""A labelled table, the matrix that its cells become, and the way back for results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.errors import InputError
from rpca_cli.tables.series import LEAST_PERIODS, place

_MOST_NAMED = 5


class TextColumn(NamedTuple):
    name: str
    cells: Sequence[str]


class Table(NamedTuple):
    values: Any
    # What reading guessed, or left out.
    notes: Sequence[str] = ()
    # Columns that are no part of the matrix. The first `naming` of them name the rows.
    texts: Sequence[TextColumn] = ()
    naming: int = 1
    header: Sequence[str] | None = None
    # Whether it came as a sheet or a data frame, and not as a bare array.
    is_sheet: bool = False

    def row_name(self, row: int) -> str | int:
        """Its label, or its number counting from 1."""
        return " ".join(text.cells[row] for text in self.texts[: self.naming]).strip() or row + 1

    def column_name(self, column: int) -> str | int:
        return (self.header[column] if self.header else "") or column + 1

    def noting(self, *notes: str) -> "Table":
        return self._replace(notes=[*self.notes, *notes])

    def on_rows(self, rows: Any) -> "Table":
        texts = [TextColumn(name, [cells[row] for row in rows]) for name, cells in self.texts]
        return self._replace(values=self.values[rows], texts=texts)

    def filled_lines(self) -> tuple[Any, Any, list[str]]:
        """The rows and the columns that hold a number, and notes that name the others."""
        seen, kept, notes = ~np.isnan(self.values), [], []
        for axis, kind, name in ((1, "rows", self.row_name), (0, "columns", self.column_name)):
            kept.append(filled := seen.any(axis=axis))
            if not filled.all():
                names = listing([name(int(line)) for line in np.flatnonzero(~filled)])
                notes.append(f"These {kind} hold no number, and were left out: {names}.")
        return np.flatnonzero(kept[0]), np.flatnonzero(kept[1]), notes


def listing(names: Sequence[str | int]) -> str:
    """The first few, quoted so that a control character in one is shown and not obeyed."""
    shown = ", ".join(repr(name) for name in names[:_MOST_NAMED])
    return shown + (f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else "")


class Arrangement(NamedTuple):
    table: Table
    matrix: Any
    # The table's row and column for each of the matrix's; None for a bare array. In a folded
    # series, `rows` has the table's row for each time step, or -1 for a step that it lacks.
    rows: Any
    columns: Any
    period: int | None = None
    # The table's rows whose time came before, and for each the entry of `rows` with that time.
    repeats: tuple[Any, Any] = (np.zeros(0, int), np.zeros(0, int))

    def cells(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Where entries of the matrix are in the table."""
        if self.rows is None:
            return rows, columns
        if self.period:
            phases, columns = np.divmod(columns, len(self.columns))
            rows = rows * self.period + phases
        return self.rows[rows], self.columns[columns]

    def unfolded(self, result: Any) -> Any:
        """A result of the matrix's shape in the table's, with NaN for the lines left out."""
        result = result.reshape(-1, len(self.columns))
        if result.shape == self.table.values.shape and not self.period:
            return result
        whole, there = np.full(self.table.values.shape, np.nan), self.rows >= 0
        whole[np.ix_(self.rows[there], self.columns)] = result[there]
        whole[np.ix_(self.repeats[0], self.columns)] = result[self.repeats[1]]
        return whole

    def row_name(self, row: int) -> str | int:
        """A period goes by its first time."""
        if self.rows is None:
            return row + 1
        steps = self.rows[row * (self.period or 1) :]
        return self.table.row_name(int(steps[np.argmax(steps >= 0)]))

    def column_name(self, column: int) -> str | int:
        if self.period or self.columns is None:
            return column + 1
        return self.table.column_name(int(self.columns[column]))


def arrange(table: Table, period: int | None, name: str) -> Arrangement:
    if period:
        return _folded(table, period, name)
    if not table.is_sheet or table.values.dtype.kind != "f":
        return Arrangement(table, table.values, None, None)
    rows, columns, notes = table.filled_lines()
    matrix = table.values[np.ix_(rows, columns)] if notes else table.values
    return Arrangement(table.noting(*notes), matrix, rows, columns)


def _folded(table: Table, period: int, name: str) -> Arrangement:
    """A row for each period. Several series lie side by side in it, a time step at a time."""
    values = np.ma.asanyarray(table.values)
    if scipy.sparse.issparse(table.values) or values.dtype.kind not in "buif" or values.ndim > 2:
        raise InputError(f"{name} is not a series of real numbers. Leave out --period.")
    if values.ndim < 2 or (len(values) == 1 and not table.is_sheet):
        values = values.reshape(-1, 1)
    table = table._replace(values=values.astype(float).filled(np.nan), is_sheet=True)
    steps, notes = place(table.texts[0].cells if table.texts else (), table.values, period)
    columns = np.flatnonzero(~np.isnan(table.values).all(axis=0))
    if len(columns) < table.values.shape[1]:
        notes += table.filled_lines()[2][-1:]
    length = int(steps.max(initial=-1)) + 1
    if length < LEAST_PERIODS * period or not len(columns):
        raise InputError(
            f"{name} has {length} time steps, fewer than {LEAST_PERIODS} periods of {period}. "
            "Give a longer series, or a shorter --period."
        )
    # A period with nothing in it has nothing to be solved.
    counts = np.count_nonzero(table.values == table.values, axis=1)
    periods, phases = np.divmod(steps, period)
    filled = np.unique(periods[counts > 0])
    if empty := -(-length // period) - len(filled):
        notes.append(f"{empty} periods hold no number, and were left out.")
    # Of two readings at one time, the fuller is solved with.
    kept = np.flatnonzero(np.isin(periods, filled))
    kept = kept[np.argsort(-counts[kept], kind="stable")]
    slots = np.searchsorted(filled, periods[kept]) * period + phases[kept]
    taken, first = np.unique(slots, return_index=True)
    rows = np.full(len(filled) * period, -1)
    rows[taken] = kept[first]
    series = np.where(rows[:, None] >= 0, table.values[np.ix_(rows, columns)], np.nan)
    folded = series.reshape(-1, period * len(columns))
    if (never := np.isnan(folded).all(axis=0)).any():
        raise InputError(
            f"{name} has no number at step {never.argmax() // len(columns) + 1} of any period. "
            "Count only the steps that it has in --period, and remove its column of times."
        )
    repeats = np.delete(kept, first), np.delete(slots, first)
    return Arrangement(table.noting(*notes), folded, rows, columns, period, repeats)
