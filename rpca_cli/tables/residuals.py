"""Reads S, and whether the papers' model holds, from what a solve leaves of the matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.observations import pick
from rpca_cli.solvers.staged_start import noise_level
from rpca_cli.solvers.storage import ScatteredObservations
from rpca_cli.tables import scales

# As shares of a typical entry: the least outlier, and the residual that is only rounding.
LEAST_OUTLIER, ROUNDING = 1e-6, 1e-5
# In the papers' model the weakest component is this many times the strongest that noise makes.
_CLEAR_GAP = 3.0
# Two estimates of one noise level from n entries seldom differ by more than this over sqrt(n),
# and this much of a true difference changes no result.
_CHANCE, _HARMLESS = 4.0, 0.2
_BLOCK_ENTRIES = 1 << 16


class Outliers(NamedTuple):
    """The entries of S, and the standard deviation of what neither part holds."""

    rows: Array
    columns: Array
    values: Array
    sizes: Array
    scores: Array
    column_noise: Array


class Sample(NamedTuple):
    """Some entries and their residuals: whole rows, or one column of a sparse matrix's entries."""

    values: Array
    residuals: Array

    @classmethod
    def of(cls, matrix: Any, factors: Factors) -> "Sample":
        if scipy.sparse.issparse(matrix):
            at = pick(matrix.nnz, np.random.default_rng(0))
            rows = np.searchsorted(matrix.indptr, at, side="right") - 1
            fit = np.einsum("ik,ik->i", factors.left[rows], factors.right[matrix.indices[at]])
            return cls(matrix.data[at, None], (matrix.data[at] - fit)[:, None])
        rows = scales.some_rows(matrix.shape)
        values = matrix[rows].astype(float)
        return cls(values, values - factors.left[rows] @ factors.right.T)

    def is_exact(self, freedom: float) -> bool:
        """Most of the entries beyond the share `freedom`, which any fit can match, are matched.

        Zeros do not count, since L = 0 matches them. Nor does a column's offset.
        """
        typical = scales.medians(np.where(self.values != 0, np.abs(self.values), np.nan))
        spread = scales.deviations(self.values - scales.medians(self.values))
        level = np.clip(ROUNDING * spread, 1e-7 * typical, ROUNDING * typical)
        counted = np.abs(self.values) > 0
        matched = np.abs(self.residuals) <= level
        return bool(np.mean(matched[counted]) > (1 + min(freedom, 0.9)) / 2)

    def noise(self) -> float:
        return float(scales.deviations(self.residuals.reshape(-1, 1), True)[0])

    def has_even_noise(self, levels: Array | None = None) -> bool:
        levels = scales.deviations(self.residuals, True) if levels is None else levels
        counts = np.maximum(np.count_nonzero(self.values == self.values, axis=0), 1)
        ratios = np.log((levels + 1e-300) / (np.median(levels) + 1e-300))
        # Wholly corrupt columns are part of the model, if they are few and far out.
        usual = np.abs(ratios) <= _HARMLESS + _CHANCE / np.sqrt(counts)
        corrupt = ratios > np.log(10 * scales.OUTLIER_SIGMAS)
        return bool((usual | corrupt).all() and usual.mean() > 0.75 and np.median(levels) > 0)


def stands_clear(factors: Factors, noise: float, observed: float) -> bool:
    """No component is so near the noise that others might lie just beneath it."""
    edge = noise * sum(np.sqrt(len(factor) / observed) for factor in factors)
    return bool(factors.rank and factored_svd(factors)[1][-1] > _CLEAR_GAP * edge)


def find_outliers(
    matrix: Any, factors: Factors, floor: Array, flags: bool, most_score: float
) -> Outliers:
    """The residuals that stand out of their column's noise, and exceed its `floor`.

    Long tails of the noise may raise the limit, as far as `most_score` deviations.
    """
    sample, columns = Sample.of(matrix, factors), matrix.shape[1]
    has_tails = most_score > scales.OUTLIER_SIGMAS
    if has_tails:
        pooled, noise = sample.noise(), scales.deviations(sample.residuals, True)
    else:
        sizes = np.abs(sample.residuals)
        pooled = noise_level(sizes[sizes == sizes])
        noise = scales.SIGMA_PER_MEDIAN * scales.medians(sizes)
    if pooled <= floor.min() or sample.has_even_noise(noise):
        noise = np.full(len(noise), pooled)
    unseen = np.isnan(sample.values).all(axis=0)
    noise = np.where(unseen, pooled, noise)
    least = floor / scales.OUTLIER_SIGMAS if len(noise) == columns else np.median(floor)
    scale = np.maximum(noise, least) + 1e-300
    limits = scales.OUTLIER_SIGMAS * scale
    if has_tails and pooled > floor.min():
        score = min(most_score, scales.significant_score(sample.residuals / scale))
        spread = scales.deviations(sample.values - scales.medians(sample.values))
        limits = scales.outlier_limits(scale, score, spread)
    limits, noise, scale = (np.broadcast_to(each, columns) for each in (limits, noise, scale))
    rows, places, values, sizes = _beyond(matrix, factors, limits if flags else limits + np.inf)
    return Outliers(rows, places, values, sizes, np.abs(sizes) / scale[places], noise)


def _beyond(matrix: Any, factors: Factors, limits: Array) -> tuple[Array, Array, Array, Array]:
    """The rows, columns, values and residuals of the entries beyond their column's limit."""
    if scipy.sparse.issparse(matrix):
        listed = ScatteredObservations(matrix).residual_matrix(factors).tocoo()
        far = np.abs(listed.data) > limits[listed.col]
        return listed.row[far], listed.col[far], matrix.data[far], listed.data[far]
    # A block at a time, in the order of memory, so that no dense L or residual is ever whole.
    turned, bounds = matrix.flags.f_contiguous, np.broadcast_to(limits, matrix.shape)
    lines, bounds = (matrix.T, bounds.T) if turned else (matrix, bounds)
    left, right = factors.transposed() if turned else factors
    width, found = lines.shape[1], []
    step, right = max(1, _BLOCK_ENTRIES // width), np.ascontiguousarray(right.T)
    for low in range(0, len(lines), step):
        span = slice(low, low + step)
        block = left[span] @ right
        np.subtract(lines[span], block, out=block)
        at = np.flatnonzero(np.abs(block) > bounds[span])
        found.append((at + low * width, lines[span].ravel()[at], block.ravel()[at]))
    places, values, sizes = map(np.concatenate, zip(*found, strict=True))
    first, second = np.divmod(places, width)
    rows, columns = (second, first) if turned else (first, second)
    return rows, columns, values.astype(float), sizes
