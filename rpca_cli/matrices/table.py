"""A matrix with the labels that it came with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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
