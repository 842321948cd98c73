"""A start that grows the rank in stages, and so also estimates rank and corruption.

Each stage adds the components that stand out of the clipped residual's spectrum, then refines
all of them. Clipping at the median bounds an outlier's pull without knowing how many there are,
and weak components are looked for only once the strong ones no longer hide them.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from rpca_cli.solvers.algebra import balanced, beside, distance, factored_svd, no_factors, norm
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.descent import FallingLimit, SparseEstimator, scaled_steps
from rpca_cli.solvers.observations import Observations, leading_triplets
from rpca_cli.solvers.stopping import has_stalled

_CLIPPED = (0.5, 0.5)
_FIRST_BLOCK = 12
_STAGE_STEPS = 12
_SETTLING_STEPS = 300
# The chosen method takes over at a misfit of _HANDOVER times a typical entry. With fewer than
# _SHORT_LINE entries a line it would set too many aside, so the clipped fit runs to the end.
_HANDOVER, _SHORT_LINE = 3e-4, 100
_OUTLIER_SIGMAS = 4.0
_SIGMA_PER_MEDIAN = 1.4826
_ROUNDING = float(np.finfo(np.float32).eps)
# A matrix with a smaller share of entries that are not zero, and no structure, is all outliers.
_FEW_ENTRIES = 0.25
# Neighbouring singular values of noise differ by a few percent, and never by this factor.
_GAP, _WIDEST_SEARCH = 1.5, 128
# A component that lowers the median residual by less than this factor is not needed.
_SAME_MISFIT = 1.05
# A misfit under this share of a typical entry may come from a few badly fitted lines, not noise.
_NEARLY_EXACT = 0.02
# The clipping limit's factor at each step of `freed`. A line's fit moves by about one limit a step.
# Short lines move less, since one outlier cancels much of their gradient, and get the slower fall.
_FALL, _SLOW_FALL = 0.85, 0.95
# In a line with fewer entries, one outlier is several percent of them.
_TINY_LINE = 25
# A line with this leverage is the only one that uses some component.
_LONE_LEVERAGE = 0.9
# A line with this multiple of the median leverage is one of few that use some component.
_FEW_LINES = 3.0
# A direction is spare if all the other lines together hold less than this share of it.
_LEAST_SHARED = 0.25


def staged_start(data: Observations, rank: int | None, generator: np.random.Generator) -> Factors:
    """Factors of rank `rank`, or less where less fits exactly. None estimates the rank."""
    most = rank or _identifiable_rank(data)
    factors = no_factors(data.shape, data.dtype)
    while factors.rank < most and not _fits_exactly(data, factors):
        block = min(most - factors.rank, rank or max(_FIRST_BLOCK, factors.rank))
        u, values, v, clear = _residual_components(data, factors, block, generator)
        if clear == 0 and factors.rank <= 1 and rank is None:
            u, values, v, clear = _components_above_a_gap(data, factors, most, generator)
        if clear == 0 and factors.rank == 0 and np.mean(data.sampled_values != 0) < _FEW_ENTRIES:
            break
        if clear == 0 and factors.rank > 0 and rank is None:
            break
        taken = clear or (1 if factors.rank == 0 else block)
        added = balanced(u[:, :taken], values[:taken], v[:, :taken])
        factors = Factors(beside(factors.left, added.left), beside(factors.right, added.right))
        if factors.rank == rank:
            factors = refine(data, factors, _STAGE_STEPS, hands_over=True)
        else:
            factors = refine(data, factors, _SETTLING_STEPS)
            factors = factors if rank else freed(data, factors)
    # In noisy data a spare component shows only on held-back entries, which `decompose` tries.
    if rank is None and _misfit(data, factors) <= _HANDOVER * data.scale:
        factors = _pruned(data, factors)
    return balanced(*factored_svd(factors)) if factors.rank else factors


def _pruned(data: Observations, factors: Factors) -> Factors:
    """Without the components that the fit does as well without.

    A spare component has nothing to fit but outliers, so it ends up weak or on a single line.
    """
    while factors.rank > 1:
        for fewer in without_spare(factors):
            fewer = freed(data, refine(data, fewer, _SETTLING_STEPS))
            if _does_as_well(data, fewer, factors):
                factors = fewer
                break
        else:
            break
    return factors


def _does_as_well(data: Observations, fewer: Factors, more: Factors) -> bool:
    if not _fits_exactly(data, fewer):
        return _misfit(data, fewer) <= _SAME_MISFIT * _misfit(data, more)
    # The smaller exact fit wins unless it adds more outliers than it saves parameters.
    saved = 1.5 * (more.rank - fewer.rank) * sum(data.shape) / data.count
    after, before = (
        np.mean(data.residual_sizes(f) > _HANDOVER * data.scale) for f in (fewer, more)
    )
    return bool(after - before <= saved + 2 * math.sqrt(saved / data.sample_size))


def freed(data: Observations, factors: Factors) -> Factors:
    """Refits a nearly exact fit, some of whose lines may have taken outliers for inliers.

    A line's own limit shrinks with its median residual, and holds it where it is. One limit for
    all, lowered slowly from the size of the data, leads each to its least absolute deviation.
    """
    misfit = _misfit(data, factors)
    # In a tiny matrix one stuck line is a large share of all the entries.
    is_tiny = max(data.shape) < _TINY_LINE
    if factors.rank == 0 or (misfit > _NEARLY_EXACT * data.scale and not is_tiny):
        return factors
    is_short = data.count < _TINY_LINE * max(data.shape)
    estimator = FallingLimit(data, data.scale, _SLOW_FALL if is_short else _FALL)
    for turn, (moved, _) in enumerate(scaled_steps(estimator, factors), 1):
        if estimator.limit < _exact_level(data) / 100:
            break
        # The limit is now far below the noise, so no exact fit exists.
        if turn % _STAGE_STEPS == 0 and not _misfit(data, moved) < 10 * estimator.limit:
            break
    is_better = data.residual_sizes(moved).sum() < data.residual_sizes(factors).sum()
    return (
        moved
        if _fits_exactly(data, moved) or (is_better and _misfit(data, moved) < misfit)
        else factors
    )


def shortfall(data: Observations, factors: Factors) -> float:
    """How far L is from a fit of its rank that is plainly better, as a share of that; else 0."""
    estimator, moved = FallingLimit(data, data.scale, _FALL), factors
    for turn, step in enumerate(scaled_steps(estimator, factors), 1):
        moved = step.factors
        is_noise = turn % _STAGE_STEPS == 0 and not _misfit(data, moved) < estimator.limit
        if is_noise or estimator.limit < _HANDOVER * data.scale / 10:
            break
    before, after = data.residual_sizes(factors), data.residual_sizes(moved)
    # Noise alone moves one fit from another by less than its own deviation in each entry.
    chance = max(2 * noise_level(after), _HANDOVER * data.scale) * math.sqrt(math.prod(data.shape))
    gap = distance(moved, factors)
    return gap / norm(moved) if after.sum() < before.sum() and gap > chance else 0.0


def refine(
    data: Observations, factors: Factors, most_steps: int, hands_over: bool = False
) -> Factors:
    """Fit with clipped residuals until they stall, vanish, or are small enough to hand over."""
    steps = scaled_steps(SparseEstimator(data, _CLIPPED, clip=True), factors)
    hands_over &= data.count >= _SHORT_LINE * max(data.shape)
    level = _HANDOVER * data.scale if hands_over else _exact_level(data) / 100
    enough = level * math.sqrt(data.count)
    noise_error, misfits = data.noise_error(factors.rank), []
    for step in itertools.islice(steps, most_steps):
        before, (factors, misfit) = factors, step
        misfits.append(misfit)
        settled = has_stalled(misfits) and distance(factors, before) < noise_error * misfit
        if settled or misfit < enough:
            break
    return factors


def noise_level(sizes: Array) -> float:
    """The standard deviation that residuals of these sizes have, outliers aside."""
    return _SIGMA_PER_MEDIAN * float(np.median(sizes))


def outlier_limit(noise: float, floor: float) -> float:
    """The residual beyond which an entry is an outlier and not noise."""
    return max(_OUTLIER_SIGMAS * noise, floor)


def estimate_corruption(data: Observations, factors: Factors) -> float:
    sizes = data.residual_sizes(factors)
    found = np.count_nonzero(sizes > outlier_limit(noise_level(sizes), _exact_level(data)))
    # One is added because a sample without outliers does not show that there are none.
    return min(0.5, float(found + 1) / (sizes.size + 1))


def _exact_level(data: Observations) -> float:
    return math.sqrt(np.finfo(data.dtype).eps) * data.scale / 10


def _misfit(data: Observations, factors: Factors) -> float:
    """The median residual of nonzero entries, less the share that any fit of this rank matches."""
    sizes, filled = data.residual_sizes(factors), data.sampled_values != 0
    free = min(0.5, factors.rank * sum(data.shape) / data.count)
    return float(np.quantile(sizes[filled], (1 + free) / 2)) if filled.any() else 0.0


def _fits_exactly(data: Observations, factors: Factors) -> bool:
    """To single precision, which is all that many files hold, whatever their type."""
    return _misfit(data, factors) <= max(_exact_level(data), _ROUNDING * data.scale)


def _identifiable_rank(data: Observations) -> int:
    """The rank at which the factors have half as many numbers as there are observations."""
    return max(1, data.count // (2 * sum(data.shape)))


def _residual_components(
    data: Observations, factors: Factors, count: int, generator: np.random.Generator
) -> tuple[Array, Array, Array, int]:
    """The clipped residual's leading triplets, and how many of them are structure."""
    limit = _clipping_limit(data, factors)
    limits = data.uniform_limits(limit)
    rounds = 2 if count < 3 else 3
    u, values, v = leading_triplets(
        data, factors, limits, count, generator, clip=True, rounds=rounds
    )
    # A matrix of independent noise, clipped at this limit, has a smaller spectral norm.
    noise = limit * sum(math.sqrt(side / data.fraction) for side in data.shape)
    noise *= math.sqrt(min(1.0, 2 * np.mean(data.residual_sizes(factors) > limit / 2)))
    clear = np.count_nonzero(values > max(noise, values[0] / 2.5))
    return u, values, v, int(clear)


def _clipping_limit(data: Observations, factors: Factors) -> float:
    """The median residual. Zeros are left out if they are most of the entries."""
    if np.mean(data.sampled_values != 0) > 0.5:
        return data.overall_limit(factors, _CLIPPED[0])
    return _misfit(data, factors) + data.resolution


def _components_above_a_gap(
    data: Observations, factors: Factors, most: int, generator: np.random.Generator
) -> tuple[Array, Array, Array, int]:
    """For many components of equal strength, which show only by a drop in the singular values."""
    limits = data.uniform_limits(_OUTLIER_SIGMAS * _clipping_limit(data, factors))
    count = min(most - factors.rank + 1, _WIDEST_SEARCH, min(data.shape))
    u, values, v = leading_triplets(data, factors, limits, count, generator, clip=True)
    drops = values[:-1] / (values[1:] + data.resolution)
    return u, values, v, int(drops.argmax()) + 1 if (drops > _GAP).any() else 0


def without_spare(factors: Factors) -> Iterator[Factors]:
    """Lower-rank candidates: without the components of a few lines, then without the weakest."""
    u, values, v = factored_svd(factors)
    for turned, (own, other) in enumerate(((u, v), (v, u))):
        # Lines are normalised, or one in large units would have a high leverage for that alone.
        lines = own * values
        lengths = np.linalg.norm(lines, axis=1, keepdims=True)
        basis, triangle = np.linalg.qr((lines / (lengths + 1e-30)).astype(float))
        leverage = np.square(basis).sum(axis=1)
        usual = basis[leverage <= min(_LONE_LEVERAGE, _FEW_LINES * np.median(leverage))]
        shares, directions = np.linalg.eigh(usual.T @ usual)
        shared = directions[:, shares > _LEAST_SHARED]
        if 0 < shared.shape[1] < factors.rank:
            sides = lengths * basis @ shared, other @ triangle.T @ shared
            fewer = Factors(*(side.astype(u.dtype) for side in sides))
            yield balanced(*factored_svd(fewer.transposed() if turned else fewer))
    yield balanced(u[:, :-1], values[:-1], v[:, :-1])


def has_lone_line(factors: Factors) -> bool:
    """Whether a component serves one line of the longer side, as one that fits an outlier does."""
    u, _, v = factored_svd(factors)
    return bool(np.square(max(u, v, key=len)).sum(axis=1).max() > 1 - 1e-6)
