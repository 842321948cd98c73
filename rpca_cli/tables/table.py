"""A labelled table, the matrix that its cells become, and the way back for results."""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rpca_cli.errors import InputError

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


_DAYS = (
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%Y/%m/%d",
    "%d-%m-%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%Y%m%d",
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
# A time may be off its step by this share of one, as clocks jitter and months differ.
_JITTER = 0.15
# Gaps at more of the steps than this are the series' own calendar, such as weekends.
_MOST_GAPS = 0.1


def time_steps(labels: Sequence[str], count: int) -> tuple[NDArray[np.int64], list[str]]:
    """Each row's step from the first, and notes. Labels that are not times leave rows in order."""
    in_order = np.arange(count)
    times = min(_readings(labels), key=lambda t: np.abs(np.diff(t)).sum(), default=None)
    if times is None or count < 3:
        return in_order, []
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if (usual := np.median(gaps)) > 0:
        strides = np.round(gaps / usual).astype(np.int64)
        on_grid = (np.abs(gaps / usual - strides) <= _JITTER * strides).all() and strides.all()
        if on_grid and np.mean(strides > 1) <= _MOST_GAPS and strides.sum() < 2 * count:
            steps = np.empty(count, np.int64)
            steps[order] = np.append(0, np.cumsum(strides))
            absent = int(steps.max()) + 1 - count
            return steps, [f"{absent} times have no row, and count as missing."] if absent else []
    return in_order, ["The times are not evenly spaced, so --period counts rows as they come."]


def _readings(labels: Sequence[str]) -> Iterator[NDArray[np.float64]]:
    """The labels as numbers, in each spelling that fits them all."""

    def seconds(moment: datetime.datetime) -> float:
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()

    def spelled(pattern: str) -> Callable[[str], float]:
        return lambda label: seconds(datetime.datetime.strptime(label, pattern))

    readers: list[Callable[[str], float]] = [
        float,
        lambda label: seconds(datetime.datetime.fromisoformat(label)),
    ]
    readers += [spelled(day + clock) for day, clock in itertools.product(_DAYS, _CLOCKS)]
    # Eight digits are a date before they are a number.
    is_date = all(
        len(label) == 8 and label.isdigit() and label[:2] in ("19", "20") for label in labels
    )
    for read in readers[is_date:] if labels else ():
        with contextlib.suppress(ValueError, OverflowError):
            if np.isfinite(times := np.array([read(label) for label in labels])).all():
                yield times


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
