"""What splitting a matrix gives, whichever way it was put to the solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import beside
from rpca_cli.solvers.base import Array, Factors, Solution
from rpca_cli.solvers.problem import Problem
from rpca_cli.tables import scales
from rpca_cli.tables.residuals import Outliers
from rpca_cli.tables.row_model import RowModel
from rpca_cli.tables.standardising import TableFit

# The least error, in its columns' deviations, of most of a row that is called corrupt.
_VISIBLE = 0.25


class Split(NamedTuple):
    solution: Solution
    outliers: Outliers
    # "plain", "table" or "completion", as docs/methods.md tells.
    treatment: str
    model: RowModel | None = None
    # Rows whose cells are far from the model together, even if few of them are on their own.
    unfit_rows: Array | bool = False

    def transposed(self) -> "Split":
        found, factors = self.outliers, self.solution.factors
        noise = np.full(len(factors.left), np.median(found.column_noise))
        outliers = found._replace(rows=found.columns, columns=found.rows, column_noise=noise)
        return Split(replace(self.solution, factors=factors.transposed()), outliers, self.treatment)

    def corrupt_lines(self, problem: Problem) -> list[Array]:
        rows, columns = problem.corrupt_lines(self.outliers.rows, self.outliers.columns)
        return [rows | self.unfit_rows, columns]


def of_table(table: Array, fit: TableFit) -> Split:
    model, (weights, flagged, scores), solution = fit
    # The centre is a component of its own, unless the others span it to within the noise.
    standard = model.loadings / model.noise[:, None]
    inside = np.linalg.lstsq(standard, model.centre / model.noise)[0]
    outside = np.linalg.norm(model.centre / model.noise - standard @ inside)
    if outside * np.sqrt(len(table)) < 2 * np.sqrt(table.shape[1]) and standard.size:
        factors = Factors(weights + inside, model.loadings)
    else:
        ones = np.ones((len(table), 1))
        factors = Factors(beside(ones, weights), beside(model.centre[:, None], model.loadings))
    rows, columns = np.nonzero(flagged)
    fitted = np.einsum("ik,ik->i", factors.left[rows], factors.right[columns])
    values, noise = table[rows, columns], model.noise * model.calibration
    outliers = Outliers(rows, columns, values, values - fitted, scores[flagged], noise)
    # Where the noise is slight, a row can be many times beyond it and still be nearly right.
    limits = np.maximum(scales.OUTLIER_SIGMAS, _VISIBLE * model.spread / noise)
    unfit = 2 * np.sum(scores > limits, axis=1) > np.sum(scores == scores, axis=1)
    return Split(replace(solution, factors=factors), outliers, "table", model, unfit)
