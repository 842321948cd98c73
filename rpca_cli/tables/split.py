"""What every treatment returns: L's factors, the outliers, and how they were chosen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import beside
from rpca_cli.solvers.base import Array, Factors, Solution
from rpca_cli.solvers.problem import Problem
from rpca_cli.tables.noise import OUTLIER_SIGMAS, Outliers
from rpca_cli.tables.row_model import RowModel
from rpca_cli.tables.standardised import TableFit

# The least error, in its columns' deviations, of most of a row that is called corrupt.
_VISIBLE = 0.25


class Score(NamedTuple):
    """A candidate's line in the report."""

    treatment: str
    rank: int
    score: float


class Split(NamedTuple):
    solution: Solution
    outliers: Outliers
    # "plain", "table" or "completion", as docs/methods.md tells.
    treatment: str
    model: RowModel | None = None
    # Rows whose cells are far from the model together, even if few of them are on their own.
    unfit_rows: Array | bool = False
    candidates: Sequence[Score] = ()
    # Each row's noise over `column_noise`, in a series whose noise follows its level.
    row_units: Array | None = None
    # Each variable's noise over its deviation, if rows were read against a model.
    left_over: Array | None = None

    def transposed(self) -> "Split":
        found, factors = self.outliers, self.solution.factors
        noise = np.full(len(factors.left), np.median(found.column_noise))
        outliers = found._replace(rows=found.columns, columns=found.rows, column_noise=noise)
        solution = replace(self.solution, factors=factors.transposed())
        return Split(
            solution, outliers, self.treatment, candidates=self.candidates, left_over=self.left_over
        )

    def corrupt_lines(self, problem: Problem) -> list[Array]:
        rows, columns = problem.corrupt_lines(self.outliers.rows, self.outliers.columns)
        return [rows | self.unfit_rows, columns]


def spans_centre(model: RowModel, rows: int) -> bool:
    """The centre is a component of its own, unless the others span it to within the noise."""
    standard, centre = model.loadings / model.noise[:, None], model.centre / model.noise
    outside = np.linalg.norm(centre - standard @ np.linalg.lstsq(standard, centre)[0])
    return bool(model.rank and outside * math.sqrt(rows) < 2 * math.sqrt(len(centre)))


def of_table(fit: TableFit) -> Split:
    table, model, (weights, flagged, scores, _), solution = fit
    assert solution is not None
    # A component that holds only noise has been shrunk to nothing.
    used = model.loadings.any(axis=0)
    model, weights = replace(model, loadings=model.loadings[:, used]), weights[:, used]
    if spans_centre(model, len(table)):
        standard = model.loadings / model.noise[:, None]
        inside = np.linalg.lstsq(standard, model.centre / model.noise)[0]
        factors = Factors(weights + inside, model.loadings)
    else:
        ones = np.ones((len(table), 1))
        factors = Factors(beside(ones, weights), beside(model.centre[:, None], model.loadings))
    rows, columns = np.nonzero(flagged)
    fitted = np.einsum("ik,ik->i", factors.left[rows], factors.right[columns])
    values, noise = table[rows, columns], model.noise * model.calibration
    outliers = Outliers(rows, columns, values, values - fitted, scores[flagged], noise)
    # Where the noise is slight, a row can be many times beyond it and still be nearly right.
    limits = np.maximum(OUTLIER_SIGMAS, _VISIBLE * model.spread / noise)
    unfit = 2 * np.sum(scores > limits, axis=1) > np.sum(scores == scores, axis=1)
    return Split(
        replace(solution, factors=factors),
        outliers,
        "table",
        model,
        unfit,
        left_over=noise / model.spread,
    )
