"""How far a column's entries usually stray, and how far is too far."""

import itertools
import math

import numpy as np

from rpca_cli.solvers.base import Array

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
_SAMPLE_ENTRIES, _SAMPLE_ROWS = 1 << 15, 256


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
    from scipy.special import stdtr

    sizes = np.abs(scores[np.isfinite(scores)])
    if not sizes.size or sizes.max() <= OUTLIER_SIGMAS:
        return OUTLIER_SIGMAS
    # Everything under one deviation shares a bin, so that ties and rounding there do not count.
    edges = np.append(0, np.geomspace(1, max(sizes.max() * 1.01, 4 * OUTLIER_SIGMAS), _BINS))
    counts = np.histogram(sizes, edges)[0]
    outlying = (edges[1:] > OUTLIER_SIGMAS) / np.count_nonzero(edges[1:] > OUTLIER_SIGMAS)
    best, limit = -math.inf, OUTLIER_SIGMAS
    for degrees, scale in itertools.product(_DEGREES, np.linspace(0.3, 1.1, 9)):
        noise = -2 * np.diff(stdtr(degrees, -edges / scale))
        mixtures = np.outer(1 - _SHARES, noise) + np.outer(_SHARES, outlying)
        likelihoods = np.log(mixtures + 1e-300) @ counts
        if likelihoods.max() > best:
            best, share = likelihoods.max(), _SHARES[likelihoods.argmax()]
            wins = share * outlying > _ODDS * (1 - share) * noise
            limit = edges[wins.argmax()] if wins.any() else math.inf
    return max(OUTLIER_SIGMAS, float(limit))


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
