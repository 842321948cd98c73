"""Rows that are odd as a whole: far out within the components, or far from them.

These are the two distances of Hubert, Rousseeuw and Vanden Branden (2005), "ROBPCA".
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.storage import ScatteredObservations
from rpca_cli.tables.noise import OUTLIER_SIGMAS, SIGMA_PER_MEDIAN, some_rows

# The usual rows are this share of all, so up to a quarter of odd ones cannot hide each other.
_USUAL_SHARE = 0.75
_CONCENTRATION_STEPS = 10
_SAMPLE_ROWS = 2000
# A weight that varies by less than this share of the largest is the same in every row.
_CONSTANT = 1e-7
_BLOCK_ENTRIES = 1 << 16


class Distances(NamedTuple):
    """Root mean squares for each row, so that about 1 is usual."""

    # Of its weights, in their deviations among the usual rows.
    within: Array
    # Of its residuals, in deviations of the noise.
    away: Array


class RowScorer(NamedTuple):
    centre: Array
    whitening: Array
    # The share of a row's degrees of freedom that the components have.
    share: float
    # The median and the deviation of `_normal` in the fitted rows.
    usual: float = 0.0
    deviation: float = 1.0

    @classmethod
    def fit(cls, weights: Array, away: Array, columns: int) -> "RowScorer":
        rows = some_rows((len(weights), columns), _SAMPLE_ROWS)
        weights, away = weights[rows], away[rows]
        centre, whitening = _robust_scatter(weights)
        scorer = cls(centre, whitening, whitening.shape[1] / (columns + 1))
        normal = scorer._normal(scorer.distances(weights, away))
        usual = float(np.median(normal))
        # Odd rows lie above the median, so the lower half shows the deviation best.
        deviation = SIGMA_PER_MEDIAN * float(np.median(usual - normal[normal <= usual]))
        # Chance alone gives this much, in a chi-squared law.
        least = float(np.sqrt(2 / (9 * columns)))
        return scorer._replace(usual=usual, deviation=max(deviation, least))

    def distances(self, weights: Array, away: Array) -> Distances:
        squares = np.square((weights - self.centre) @ self.whitening).sum(axis=1)
        return Distances(np.sqrt(squares / max(1, self.whitening.shape[1])), away)

    def scores(self, found: Distances) -> Array:
        """How far each row lies beyond the usual one, in standard deviations."""
        return (self._normal(found) - self.usual) / self.deviation

    def boundary(self, points: int) -> Distances:
        """The distances that score `OUTLIER_SIGMAS`."""
        radius = (self.usual + OUTLIER_SIGMAS * self.deviation) ** 1.5
        angles, share = np.linspace(0, np.pi / 2, points), max(self.share, 1e-12)
        return Distances(
            radius * np.cos(angles) / np.sqrt(share), radius * np.sin(angles) / np.sqrt(1 - share)
        )

    def _normal(self, found: Distances) -> Array:
        """The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, 1931)."""
        squares = self.share * np.square(found.within) + (1 - self.share) * np.square(found.away)
        roots: Array = np.cbrt(squares)
        return roots


def _robust_scatter(weights: Array) -> tuple[Array, Array]:
    """The centre and whitening of the most concentrated rows: Rousseeuw and Van Driessen (1999)."""
    from scipy.special import chdtri

    _, values, turn = np.linalg.svd(weights - weights.mean(axis=0), full_matrices=False)
    varies = values > _CONSTANT * np.linalg.norm(weights)
    basis = turn[varies].T / values[varies] * np.sqrt(len(weights))
    points, rank = weights @ basis, basis.shape[1]
    if not rank:
        return weights.mean(axis=0), basis
    sizes = np.abs(points - np.median(points, axis=0))
    squares = np.square(sizes / (np.median(sizes, axis=0) + _CONSTANT)).sum(axis=1)
    count = min(len(points), max(round(_USUAL_SHARE * len(points)), (len(points) + rank) // 2 + 1))
    for step in range(_CONCENTRATION_STEPS + 1):
        usual = squares <= np.partition(squares, count - 1)[count - 1]
        if step == _CONCENTRATION_STEPS:
            # The last step takes back the rows that are not far out, for a steadier estimate.
            usual |= squares <= chdtri(rank, 0.001)
        centred = points - points[usual].mean(axis=0)
        variances, axes = np.linalg.eigh(centred[usual].T @ centred[usual] / usual.sum())
        whitening = axes / np.sqrt(np.maximum(variances, _CONSTANT))
        squares = np.square(centred @ whitening).sum(axis=1)
        consistency = max(np.median(squares) / chdtri(rank, 0.5), _CONSTANT)
        squares /= consistency
    return weights[usual].mean(axis=0), basis @ whitening / np.sqrt(consistency)


def squared_residuals(matrix: Any, factors: Factors, noise: Array) -> Array:
    """Each row's sum of squared residuals, in deviations of the noise."""
    if scipy.sparse.issparse(matrix):
        residuals = ScatteredObservations(matrix).residual_matrix(factors)
        return np.asarray(residuals.power(2) @ noise**-2.0)
    sums, step = np.empty(len(matrix)), max(1, _BLOCK_ENTRIES // matrix.shape[1])
    for low in range(0, len(matrix), step):
        span = slice(low, low + step)
        block = (matrix[span] - factors.left[span] @ factors.right.T) / noise
        block[np.isnan(block)] = 0
        sums[span] = np.einsum("ij,ij->i", block, block)
    return sums
