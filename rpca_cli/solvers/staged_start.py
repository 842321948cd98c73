"""A start that grows the rank in stages, and so also estimates rank and corruption.

Each stage adds the components that stand out of the clipped residual's spectrum, then refines
all of them. Clipping at the median bounds an outlier's pull without knowing how many there are,
and weak components are looked for only once the strong ones no longer hide them.
"""

import itertools
import math

import numpy as np

from rpca_cli.solvers.algebra import balanced, beside, factored_svd, no_factors
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.descent import scaled_steps
from rpca_cli.solvers.estimator import SparseEstimator
from rpca_cli.solvers.observations import Observations
from rpca_cli.solvers.spectral import leading_triplets

_CLIPPED = (0.5, 0.5)
_FIRST_BLOCK = 12
_STAGE_STEPS = 12
_SETTLING_STEPS = 300
_OUTLIER_SIGMAS = 4.0
SIGMA_PER_MEDIAN = 1.4826


def staged_start(data: Observations, rank: int | None, generator: np.random.Generator) -> Factors:
    """Factors of rank `rank`, or less where less fits exactly. None estimates the rank."""
    most = rank or _identifiable_rank(data)
    factors = no_factors(data.shape, data.dtype)
    while factors.rank < most and not _fits_exactly(data, factors):
        block = min(most - factors.rank, rank or max(_FIRST_BLOCK, factors.rank))
        u, values, v, clear = _residual_components(data, factors, block, generator)
        if clear == 0 and factors.rank > 0 and rank is None:
            break
        taken = clear or (1 if factors.rank == 0 else block)
        added = balanced(u[:, :taken], values[:taken], v[:, :taken])
        factors = Factors(beside(factors.left, added.left), beside(factors.right, added.right))
        factors = refine(data, factors, _STAGE_STEPS if factors.rank == rank else _SETTLING_STEPS)
    return balanced(*factored_svd(factors)) if factors.rank else factors


def refine(data: Observations, factors: Factors, most_steps: int) -> Factors:
    """Fit with clipped residuals until they stop shrinking."""
    steps = scaled_steps(SparseEstimator(data, _CLIPPED, clip=True), factors)
    residuals: list[float] = []
    for step in itertools.islice(steps, most_steps):
        factors, residual = step
        residuals.append(residual)
        stalled = len(residuals) > 8 and abs(residual - residuals[-6]) <= 0.01 * residual
        if stalled or residual < _exact_level(data) * math.sqrt(data.count) / 100:
            break
    return factors


def outlier_limit(sizes: Array, floor: float) -> float:
    """The residual beyond which an entry is an outlier and not noise."""
    return max(_OUTLIER_SIGMAS * SIGMA_PER_MEDIAN * float(np.median(sizes)), floor)


def estimate_corruption(data: Observations, factors: Factors) -> float:
    sizes = data.residual_sizes(factors)
    found = np.count_nonzero(sizes > outlier_limit(sizes, _exact_level(data)))
    # One is added because a sample without outliers does not show that there are none.
    return min(0.5, float(found + 1) / (sizes.size + 1))


def _exact_level(data: Observations) -> float:
    return math.sqrt(np.finfo(data.dtype).eps) * data.scale / 10


def _fits_exactly(data: Observations, factors: Factors) -> bool:
    sizes = data.residual_sizes(factors)
    if factors.rank == 0:
        return bool(np.mean(sizes > 0) < 0.25)
    return bool(np.median(sizes) <= _exact_level(data))


def _identifiable_rank(data: Observations) -> int:
    """The rank at which the factors have half as many numbers as there are observations."""
    return max(1, data.count // (2 * sum(data.shape)))


def _residual_components(
    data: Observations, factors: Factors, count: int, generator: np.random.Generator
) -> tuple[Array, Array, Array, int]:
    """The clipped residual's leading triplets, and how many of them are structure."""
    estimator = SparseEstimator(data, _CLIPPED, clip=True)
    for _ in range(3):
        sweep = estimator.sweep(factors, no_factors(data.shape, data.dtype))
    u, values, v = leading_triplets(data, factors, estimator.applied, count, generator, clip=True)
    # A matrix of independent noise has about this spectral norm, or less.
    noise = (
        sum(
            sweep.residual / math.sqrt(len(limits)) * np.quantile(limits, 0.9) / np.median(limits)
            for limits in estimator.applied
        )
        / data.fraction
    )
    clear = np.count_nonzero(values > max(noise, values[0] / 2.5))
    return u, values, v, int(clear)
