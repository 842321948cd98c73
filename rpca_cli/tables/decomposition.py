"""What `decompose` returns, and the warnings about rows and columns that go with it."""

import functools
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.problem import Problem
from rpca_cli.tables.noise import LEAST_OUTLIER, OUTLIER_SIGMAS, Outliers
from rpca_cli.tables.odd_rows import Distances, RowFindings
from rpca_cli.tables.split import Split
from rpca_cli.tables.table import Arrangement, listing


class Outlier(NamedTuple):
    """A row and a column go by their labels, or by their numbers counting from 1."""

    row: str | int
    column: str | int
    value: float
    expected: float
    # The distance from what the rest predicts, in standard deviations of the noise.
    score: float


class RowScore(NamedTuple):
    """In a series, a row is a period, and goes by its first time."""

    row: str | int
    # How far it lies beyond the usual row, in standard deviations.
    score: float
    is_outlier: bool


@dataclass(frozen=True)
class Decomposition:
    """The matrix is `low_rank + sparse`, up to noise, on its observed entries.

    Both are formed on first use. Given a data frame, both are data frames with its labels.
    """

    factors: Factors
    # An array, or a SciPy sparse matrix if the input was one.
    sparse: Any
    report: dict[str, Any]

    @functools.cached_property
    def low_rank(self) -> Any:
        """It fills in missing entries too."""
        return self.factors.left @ self.factors.right.T

    @property
    def outliers(self) -> list[Outlier]:
        """The lines of outliers.csv: row, column, value, expected and score, worst first."""
        raise AttributeError("Only a result of decompose() knows its outliers.")

    @property
    def rows(self) -> list[RowScore]:
        """The lines of rows.csv: row, score and is_outlier, in the rows' own order."""
        raise AttributeError("Only a result of decompose() knows its rows' scores.")


@dataclass(frozen=True)
class TableFindings:
    """A solve's factors and outliers, in the terms of the table that they came from."""

    arranged: Arrangement
    factors: Factors
    found: Outliers
    rows: RowFindings
    # Outliers among the second readings of a time, at the table's own rows and columns.
    repeated: Outliers
    is_sparse: bool
    # A data frame's index and columns.
    axes: tuple[Any, Any] | None = None

    @functools.cached_property
    def distances(self) -> Distances:
        return self.rows.distances()

    @functools.cached_property
    def in_table(self) -> Outliers:
        """Every outlier, at the table's own row and column."""
        rows, columns = self.arranged.cells(self.found.rows, self.found.columns)
        found = self.found._replace(rows=rows, columns=columns)
        if not self.repeated.rows.size:
            return found
        return Outliers(*map(np.concatenate, zip(found, self.repeated, strict=True)))

    def low_rank(self) -> Array:
        product: Array = self.factors.left @ self.factors.right.T
        return product

    def sparse(self, compressed: bool) -> Any:
        shape = len(self.factors.left), len(self.factors.right)
        places = self.found.rows, self.found.columns
        if compressed:
            return scipy.sparse.csr_array((self.found.sizes, places), shape)
        dense = np.zeros(shape)
        dense[places] = self.found.sizes
        return dense

    def labelled(self, whole: Array) -> Any:
        assert self.axes is not None
        return sys.modules["pandas"].DataFrame(whole, *self.axes)

    def outliers(self, most: int | None = None) -> Iterator[Outlier]:
        found, table = self.in_table, self.arranged.table
        order = np.lexsort((-np.abs(found.sizes), -found.scores))[:most]
        rows, columns, values, sizes, scores = (each[order] for each in found[:5])
        numbers = (each.tolist() for each in (values, values - sizes, scores))
        names = (
            map(functools.cache(table.row_name), rows.tolist()),
            map(functools.cache(table.column_name), columns.tolist()),
        )
        return itertools.starmap(Outlier, zip(*names, *numbers, strict=True))

    def row_scores(self) -> Iterator[RowScore]:
        for row, score in enumerate(self.distances.scores.tolist()):
            yield RowScore(self.arranged.row_name(row), score, score > OUTLIER_SIGMAS)


def repeated_outliers(arranged: Arrangement, found: Split, flags: bool) -> Outliers:
    """A time's second reading had no place in the matrix, and is judged by the first's fit."""
    rows, slots = (np.asarray(each) for each in arranged.repeats)
    if not (rows.size and flags and arranged.period):
        return Outliers(*np.zeros((6, 0)))
    count, (left, right) = len(arranged.columns), found.solution.factors
    periods, columns = np.divmod((slots[:, None] * count + np.arange(count)).ravel(), len(right))
    cells = rows.repeat(count), np.tile(arranged.columns, len(rows))
    values, noise = arranged.table.values[cells], found.outliers.column_noise[columns]
    sizes = values - np.einsum("ik,ik->i", left[periods], right[columns])
    noise = noise * (1.0 if found.row_units is None else found.row_units[periods])
    scores = np.abs(sizes) / np.maximum(noise, LEAST_OUTLIER * np.abs(values) + 1e-300)
    far = scores > (OUTLIER_SIGMAS if found.model is None else found.model.limit)
    return Outliers(*(each[far] for each in (*cells, values, sizes, scores, noise)))


class LazyDecomposition(Decomposition):
    """Keeps S as its few entries until it is asked for."""

    _findings: TableFindings

    @classmethod
    def of(cls, findings: TableFindings, report: dict[str, Any]) -> "LazyDecomposition":
        result = object.__new__(cls)
        vars(result).update(factors=findings.factors, report=report, _findings=findings)
        return result

    @functools.cached_property
    def sparse(self) -> Any:
        findings = self._findings
        if findings.axes is None:
            return findings.sparse(findings.is_sparse)
        whole, found = np.zeros(findings.arranged.table.values.shape), findings.in_table
        whole[found.rows, found.columns] = found.sizes
        return findings.labelled(whole)

    @functools.cached_property
    def low_rank(self) -> Any:
        findings, product = self._findings, self._findings.low_rank()
        if findings.axes is None:
            return product
        return findings.labelled(findings.arranged.unfolded(product))

    @functools.cached_property
    def rows(self) -> list[RowScore]:
        return list(self._findings.row_scores())

    @functools.cached_property
    def outliers(self) -> list[Outlier]:
        return list(self._findings.outliers())


# As shares of a column's deviation: noise over the first leaves it unexplained, and that is
# remarkable where the usual column's noise is under the second.
_UNEXPLAINED, _WELL_EXPLAINED = 0.9, 0.3
# A column stands out with this multiple of the usual share of outliers, or of a small share.
_MANY, _FEW = 5.0, 0.02


def doubts_about(
    problem: Problem, found: Split, shifted: Array, arranged: Arrangement
) -> tuple[dict[str, list[str | int]], list[str]]:
    """The report's fields that name corrupt lines, and warnings."""
    places, rank = (found.outliers.rows, found.outliers.columns), found.solution.factors.rank
    sides = ("rows", arranged.row_name), ("columns", arranged.column_name)
    fields, warnings = {}, []
    for side, (corrupt, (kind, name)) in enumerate(
        zip(found.corrupt_lines(problem), sides, strict=True)
    ):
        fields[f"corrupt_{kind}"] = names = [name(int(at)) for at in np.flatnonzero(corrupt)]
        if names:
            warnings.append(
                f"These {kind} are corrupt as a whole, so their low-rank part is unsure: "
                f"{listing(names)}."
            )
        counts = problem.counts[side]
        left = counts - np.bincount(places[side], minlength=len(counts))
        if found.left_over is None and (few := np.count_nonzero((left < rank) & ~corrupt)):
            warnings.append(
                f"{few} {kind} have too few entries for rank {rank}, so their low-rank part is "
                "unsure. Try another --rank or --method."
            )
    # A shifted row's own fit is sound, so it is named without a warning.
    odd = np.flatnonzero(found.corrupt_lines(problem)[0] | shifted)
    fields["corrupt_rows"] = [arranged.row_name(int(at)) for at in odd]
    shares = np.bincount(places[1], minlength=problem.shape[1]) / problem.counts[1]
    heavy = (shares > _MANY * max(_FEW, np.median(shares))) & (shares <= 0.5)
    heavy &= shares * problem.counts[1] > _MANY
    if found.model is not None and not arranged.period and heavy.any():
        names = [arranged.column_name(int(at)) for at in np.flatnonzero(heavy)]
        warnings.append(
            f"These columns have far more outliers than the others: {listing(names)}. "
            "If their values span orders of magnitude, give their logarithms."
        )
    if found.left_over is not None and not arranged.period:
        left_over = found.left_over
        alone = np.flatnonzero(left_over > _UNEXPLAINED)
        by_column = found.model is not None and found.treatment == "table"
        if by_column and alone.size and np.median(left_over) < _WELL_EXPLAINED:
            names = [arranged.column_name(int(at)) for at in alone]
            warnings.append(
                "These columns share nothing with the others, so they are corrupt or unrelated, "
                f"and L holds little but their mean: {listing(names)}."
            )
        elif alone.size == len(left_over):
            warnings.append(
                "No fit was found: the columns predict next to nothing of each other. They are "
                "unrelated, or the outliers are too many, or the rank is too low."
            )
    return fields, warnings
