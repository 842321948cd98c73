"""Rows and columns that only sum up the others. In the matrix they would be a false component."""

import re

import numpy as np

from rpca_cli.matrices.table import Table, TextColumn, listing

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
