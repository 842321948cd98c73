"""How a table's cells become the matrix that is solved, and how results find their way back."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.errors import InputError
from rpca_cli.matrices.table import Table
from rpca_cli.matrices.times import time_steps

# With fewer periods there is no majority to tell the usual one.
_LEAST_PERIODS = 3


class Arrangement(NamedTuple):
    table: Table
    matrix: Any
    # The table's row and column for each of the matrix's; None for a bare array. In a folded
    # series, `rows` has the table's row for each time step, or -1 for a step that it lacks.
    rows: Any
    columns: Any
    period: int | None = None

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
    steps, notes = time_steps(table.texts[0].cells if table.texts else (), len(values))
    columns = np.flatnonzero(~np.isnan(table.values).all(axis=0))
    if len(columns) < table.values.shape[1]:
        notes += table.filled_lines()[2][-1:]
    length = int(steps.max(initial=-1)) + 1
    if length < _LEAST_PERIODS * period or not len(columns):
        raise InputError(
            f"{name} has {length} time steps, fewer than {_LEAST_PERIODS} periods of {period}. "
            "Give a longer series, or a shorter --period."
        )
    rows = np.full(-(-length // period) * period, -1)
    rows[steps] = np.arange(len(steps))
    series = np.where(rows[:, None] >= 0, table.values[np.ix_(rows, columns)], np.nan)
    # A period with nothing in it has nothing to be solved.
    folded = series.reshape(-1, period * len(columns))
    filled = ~np.isnan(folded).all(axis=1)
    if not filled.all():
        notes.append(f"{np.count_nonzero(~filled)} periods hold no number, and were left out.")
    rows = rows.reshape(-1, period)[filled].ravel()
    if (never := np.isnan(folded).all(axis=0)).any():
        raise InputError(
            f"{name} has no number at step {never.argmax() // len(columns) + 1} of any period. "
            "Count only the steps that it has in --period, and remove its column of times."
        )
    return Arrangement(table.noting(*notes), folded[filled], rows, columns, period)
