"""How far a column's entries usually stray, and which residuals of a solve are outliers."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.observations import pick
from rpca_cli.solvers.staged_start import noise_level
from rpca_cli.solvers.storage import ScatteredObservations

# In standard deviations: normal noise passes this in 6 entries of 100,000.
OUTLIER_SIGMAS = 4.0
# In deviations of the data's own column. A residual this large is an outlier whatever the tails.
GROSS_DEVIATIONS = 5.0
SIGMA_PER_MEDIAN = 1.4826
_TRIMMING_ROUNDS, _TAIL_ROUNDS = 3, 12
# An entry is flagged once it is this many times likelier to be an outlier than noise.
_ODDS = 20.0
_DEGREES = (1, 1.5, 2, 3, 4, 6, 10, 20, 100)
_SHARES = np.geomspace(1e-3, 0.4, 12)
_BINS = 80
# Scales are read from about this many entries, and from no fewer rows than this.
_SAMPLE_ENTRIES, _SAMPLE_ROWS = 1 << 14, 256


def some_rows(shape: tuple[int, ...], least: int = _SAMPLE_ROWS) -> Array:
    """A fixed random sample, since every nth row could fall in step with a cycle."""
    count = max(least, _SAMPLE_ENTRIES // shape[1])
    if shape[0] <= count:
        return np.arange(shape[0])
    return np.sort(np.random.default_rng(0).choice(shape[0], count, replace=False))


def medians(table: Array) -> Array:
    """Of each column, NaN aside; 0 for a column with nothing in it."""
    ordered, counts = np.sort(table, axis=0), np.count_nonzero(table == table, axis=0)
    columns = np.arange(table.shape[1])
    middle: Array = np.nan_to_num(
        ordered[np.maximum(counts - 1, 0) // 2, columns] / 2 + ordered[counts // 2, columns] / 2
    )
    return middle


def mostly_tied(table: Array, share: float) -> Array:
    """The columns in which more than this share of the cells, a half at least, have one value."""
    tied: Array = np.sum(table == medians(table), axis=0) > share * np.sum(table == table, axis=0)
    return tied


def are_even(levels: Array, counts: Array) -> bool:
    """Whether noise levels, each read from this many entries, differ by no more than chance."""
    ratios = np.log((levels + 1e-300) / (np.median(levels) + 1e-300))
    # Wholly corrupt columns are part of the model, if they are few and far out.
    usual = np.abs(ratios) <= _HARMLESS + _CHANCE / np.sqrt(np.maximum(counts, 1))
    corrupt = ratios > np.log(10 * OUTLIER_SIGMAS)
    return bool((usual | corrupt).all() and usual.mean() > 0.75 and np.median(levels) > 0)


def deviations(residuals: Array, ties_are_exact: bool = False) -> Array:
    """Each column's standard deviation about zero, without the entries far beyond it.

    It grows from the median deviation, so it takes in a long tail but stops at a gap. Where
    most entries tie, as in counts, it shrinks from the plain deviation instead.
    """
    sizes = np.abs(residuals)
    spread = SIGMA_PER_MEDIAN * medians(sizes)
    if not ties_are_exact:
        spread = np.where(spread > 0, spread, _root_mean_square(sizes, sizes == sizes))
    for _ in range(_TRIMMING_ROUNDS):
        trimmed = _root_mean_square(sizes, sizes <= OUTLIER_SIGMAS * spread)
        spread = np.where(trimmed > 0, trimmed, spread)
    return spread


def spreads(centred: Array) -> Array:
    """Each column's deviation with all of its long tail, as incomes and populations have one."""
    sizes, spread = np.abs(centred), deviations(centred)
    for _ in range(_TAIL_ROUNDS):
        spread = np.maximum(spread, _root_mean_square(sizes, sizes <= GROSS_DEVIATIONS * spread))
    return spread


def _root_mean_square(sizes: Array, chosen: Array) -> Array:
    squares = np.square(np.where(chosen, sizes, 0)).sum(axis=0)
    root: Array = np.sqrt(squares / np.maximum(chosen.sum(axis=0), 1))
    return root


def significant_score(scores: Array) -> float:
    """The score beyond which these residuals, each over its noise, are outliers.

    Real noise has longer tails than the normal law. The scores are fitted by a mixture of
    Student's t and of outliers of any order of magnitude, and the limit is where the latter win.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    if not sizes.size or sizes.max() <= OUTLIER_SIGMAS:
        return OUTLIER_SIGMAS
    edges, noises = _binned_laws(max(4, math.ceil(math.log2(sizes.max() * 1.01))))
    counts = np.histogram(sizes, edges)[0]
    outlying = (edges[1:] > OUTLIER_SIGMAS) / np.count_nonzero(edges[1:] > OUTLIER_SIGMAS)
    shares, used = _SHARES[:, None, None], counts > 0
    mixtures = (1 - shares) * noises[:, used] + shares * outlying[used]
    likelihoods = np.log(mixtures + 1e-300) @ counts[used]
    at, law = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
    wins = _SHARES[at] * outlying > _ODDS * (1 - _SHARES[at]) * noises[law]
    return max(OUTLIER_SIGMAS, float(edges[wins.argmax()]) if wins.any() else math.inf)


@functools.cache
def _binned_laws(doublings: int) -> tuple[Array, Array]:
    """The edges of bins up to 2^doublings, and each of Student's laws' share in each bin."""
    from scipy.special import stdtr

    # Everything under one deviation shares a bin, so that ties and rounding there do not count.
    edges = np.append(0, np.geomspace(1, 2.0**doublings, _BINS))
    laws = itertools.product(_DEGREES, np.linspace(0.3, 1.1, 9))
    return edges, np.array(
        [-2 * np.diff(stdtr(degrees, -edges / scale)) for degrees, scale in laws]
    )


def least_score(rows: int) -> float:
    """As rare as `OUTLIER_SIGMAS` is, when the noise is only known from this many rows."""
    from scipy.special import ndtr, stdtrit

    return float(-stdtrit(max(1, rows - 1), ndtr(-OUTLIER_SIGMAS)))


def outlier_limits(
    noise: Array, score: float, spread: Array, least: float = OUTLIER_SIGMAS
) -> Array:
    """The residual that makes an outlier, given the noise and the data's own deviation."""
    capped = np.minimum(min(score, 1e30) * noise, GROSS_DEVIATIONS * spread)
    limits: Array = np.maximum(least * noise, capped)
    return limits


# As shares of a typical entry: the least outlier, and the residual that is only rounding.
LEAST_OUTLIER, ROUNDING = 1e-6, 1e-5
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
        rows = some_rows(matrix.shape)
        values = matrix[rows].astype(float)
        return cls(values, values - factors.left[rows] @ factors.right.T)

    def is_exact(self, freedom: float) -> bool:
        """Whether far more entries fit exactly than the share `freedom` that any fit can match.

        Zeros do not count, since L = 0 matches them. Nor does a column's offset.
        """
        typical = medians(np.where(self.values != 0, np.abs(self.values), np.nan))
        spread = deviations(self.values - medians(self.values))
        level = np.clip(ROUNDING * spread, 1e-7 * typical, ROUNDING * typical)
        counted = np.abs(self.values) > 0
        matched = np.abs(self.residuals) <= level
        return bool(np.mean(matched[counted]) > (1 + min(freedom, 0.9)) / 2)

    def noise(self) -> float:
        return float(deviations(self.residuals.reshape(-1, 1), True)[0])

    def counts(self) -> Array:
        counts: Array = np.count_nonzero(self.values == self.values, axis=0)
        return counts


def find_outliers(
    matrix: Any, factors: Factors, floor: Array, flags: bool, most_score: float
) -> Outliers:
    """The residuals that stand out of their column's noise, and exceed its `floor`.

    Long tails of the noise may raise the limit, as far as `most_score` deviations.
    """
    sample, columns = Sample.of(matrix, factors), matrix.shape[1]
    has_tails = most_score > OUTLIER_SIGMAS
    if has_tails:
        pooled, noise = sample.noise(), deviations(sample.residuals, True)
    else:
        sizes = np.abs(sample.residuals)
        pooled = noise_level(sizes[sizes == sizes])
        noise = SIGMA_PER_MEDIAN * medians(sizes)
    if pooled <= floor.min() or are_even(noise, sample.counts()):
        noise = np.full(len(noise), pooled)
    unseen = np.isnan(sample.values).all(axis=0)
    noise = np.where(unseen, pooled, noise)
    least = floor / OUTLIER_SIGMAS if len(noise) == columns else np.median(floor)
    scale = np.maximum(noise, least) + 1e-300
    limits = OUTLIER_SIGMAS * scale
    if has_tails and pooled > floor.min():
        score = min(most_score, significant_score(sample.residuals / scale))
        spread = deviations(sample.values - medians(sample.values))
        limits = outlier_limits(scale, score, spread)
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
