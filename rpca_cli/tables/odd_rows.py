"""Rows that are odd as a whole: far out within the components, or far from them.

These are the two distances of Hubert, Rousseeuw and Vanden Branden (2005), "ROBPCA".
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.storage import ScatteredObservations
from rpca_cli.tables.noise import OUTLIER_SIGMAS, ROUNDING, SIGMA_PER_MEDIAN, Outliers, some_rows

# The usual rows are this share of all, so up to a quarter of odd ones cannot hide each other.
_USUAL_SHARE = 0.75
_CONCENTRATION_STEPS = 10
_SAMPLE_ROWS, _MOST_NEIGHBOURS = 1000, 400
# A row's neighbours are this share of the usual rows, so a small group is still far from them.
_NEAREST_SHARE, _LEAST_NEAREST = 0.1, 3
# The cube root of a squared distance that is as good as none, so that rounding is not odd.
_LEAST_ROOT = 0.1
_DECILE_SIGMAS = 1.2816
# A weight that varies by less than this share of the largest is the same in every row.
_CONSTANT = 1e-7
_BLOCK_ENTRIES = 1 << 16


class Distances(NamedTuple):
    """For each row, in standard deviations beyond the usual row's distance."""

    # Within the components: from the usual rows' centre, and from the nearest of those rows.
    centre: Array
    neighbours: Array
    # From the components.
    away: Array

    @property
    def within(self) -> Array:
        larger: Array = np.maximum(self.centre, self.neighbours)
        return larger

    @property
    def scores(self) -> Array:
        """The largest, once a row is an outlier.

        Short of that, weak components and noise say little, and the neighbours rank the rows.
        """
        fine = np.maximum(self.centre, self.away)
        scores: Array = np.maximum(self.neighbours, np.minimum(fine, 2 * fine - OUTLIER_SIGMAS))
        return scores


class _Scale(NamedTuple):
    """The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, 1931)."""

    usual: float
    deviation: float

    @classmethod
    def of(cls, squares: Array, degrees: int) -> "_Scale":
        roots = np.cbrt(squares)
        usual = float(np.median(roots))
        # Odd rows lie above the median, so the lower half shows the deviation best.
        deviation = SIGMA_PER_MEDIAN * float(np.median(usual - roots[roots <= usual]))
        by_chance = max(usual, _LEAST_ROOT) * math.sqrt(2 / (9 * max(1, degrees)))
        return cls(usual, max(deviation, by_chance))

    def sigmas(self, squares: Array) -> Array:
        found: Array = (np.cbrt(squares) - self.usual) / self.deviation
        return found


class RowScorer:
    """Learns the usual row from L's `factors` and each row's mean squared residual."""

    def __init__(self, factors: Factors, residuals: Array, noise: Array) -> None:
        rows = some_rows((len(residuals), len(noise)), _SAMPLE_ROWS)
        weights, right = factors.left[rows], factors.right
        self._centre, self._whitening = _robust_scatter(weights)
        self._rank = self._whitening.shape[1]
        self._to_centre = _Scale.of(self._whitened_squares(weights), self._rank)
        self._to_components = _Scale.of(residuals[rows], len(noise) - factors.rank)
        # Neighbours are near in L, with each column in its own deviations.
        centred = weights - weights.mean(axis=0)
        variances = np.einsum("jk,jk->j", right @ (centred.T @ centred / len(rows)), right)
        self._metric = np.linalg.qr(right / np.sqrt(variances + noise**2)[:, None])[1].T
        weights = np.random.default_rng(0).permutation(weights)[:_MOST_NEIGHBOURS]
        self._known = (weights - self._centre) @ self._metric
        # A batch of odd rows must not vouch for itself.
        crowded = self._neighbour_squares(weights)
        self._known = self._known[crowded <= np.quantile(crowded, _USUAL_SHARE)]
        # These distances have a long tail even in normal data, so the upper decile scales them.
        near = self._to_centre.sigmas(self._whitened_squares(weights)) <= OUTLIER_SIGMAS
        squares = self._neighbour_squares(weights[near] if near.any() else weights)
        usual, deviation = _Scale.of(squares, self._rank)
        upper = (float(np.cbrt(np.quantile(squares, 0.9))) - usual) / _DECILE_SIGMAS
        self._to_neighbours = _Scale(usual, max(deviation, upper))

    def distances(self, weights: Array, residuals: Array) -> Distances:
        return Distances(
            self._to_centre.sigmas(self._whitened_squares(weights)),
            self._to_neighbours.sigmas(self._neighbour_squares(weights)),
            self._to_components.sigmas(residuals),
        )

    def are_far(self, weights: Array, residuals: Array) -> Array:
        """From the centre or from the components, which a normal law would not allow."""
        within = self._to_centre.sigmas(self._whitened_squares(weights))
        far: Array = np.maximum(within, self._to_components.sigmas(residuals)) > OUTLIER_SIGMAS
        return far

    def _whitened_squares(self, weights: Array) -> Array:
        squares: Array = np.square((weights - self._centre) @ self._whitening).sum(axis=1)
        return squares

    def _neighbour_squares(self, weights: Array) -> Array:
        known, found = self._known, np.empty(len(weights))
        count = min(len(known), 1 + max(_LEAST_NEAREST, round(_NEAREST_SHARE * len(known))))
        lengths, step = np.square(known).sum(axis=1), _BLOCK_ENTRIES // len(known)
        for low in range(0, len(weights), step):
            points = (weights[low : low + step] - self._centre) @ self._metric
            nearest = np.sort(lengths - 2 * points @ known.T, axis=1)[:, :count]
            # The very nearest may be the row itself.
            squares = nearest[:, count > 1 :].mean(axis=1) + np.square(points).sum(axis=1)
            found[low : low + step] = np.maximum(squares, 0)
        return found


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


class RowFindings(NamedTuple):
    """What scoring a solve's own rows takes."""

    scorer: RowScorer
    weights: Array
    # Each row's mean squared residual, in units of `noise`.
    residuals: Array
    noise: Array
    # The rows that are odd even without their outlying cells.
    shifted: Array

    @classmethod
    def of(cls, problem: Problem, factors: Factors, found: Outliers) -> "RowFindings":
        rounding = ROUNDING * (problem.scale or 1.0) * problem.units
        noise, counts = np.maximum(found.column_noise, rounding), problem.counts[0]
        sums = squared_residuals(problem.matrix, factors, noise)
        outlying = np.bincount(found.rows, np.square(found.sizes / noise[found.columns]), len(sums))
        others = counts - np.bincount(found.rows, minlength=len(sums))
        # The difference keeps none of its digits beside a huge outlier.
        rest = np.maximum(sums * (1 - 1e-12) - outlying, 0) / np.maximum(others, 1)
        scorer = RowScorer(factors, rest, noise)
        # A row that an exact model fits is not corrupt, however large.
        shifted = scorer.are_far(factors.left, rest) & (noise > rounding).any()
        return cls(scorer, factors.left, sums / counts, noise, shifted)

    def distances(self) -> Distances:
        return self.scorer.distances(self.weights, self.residuals)
