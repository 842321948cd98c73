"""The leading singular triplets of a thresholded matrix, by subspace iteration over sweeps."""

import numpy as np

from rpca_cli.solvers.algebra import gram, orthonormal, times
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.storage.observations import Limits, Observations

_SPARE = 4


def leading_triplets(
    data: Observations,
    factors: Factors,
    limits: Limits,
    count: int,
    generator: np.random.Generator,
    *,
    clip: bool = False,
    with_factors: bool = False,
    rounds: int = 3,
) -> tuple[Array, Array, Array]:
    """U, values and V of D / p, or of L + D / p, where D is the thresholded residual Y - L."""
    width = min(count + _SPARE, *data.shape)
    left = np.zeros((data.shape[0], width), data.dtype)
    right = generator.standard_normal((data.shape[1], width)).astype(data.dtype)
    if with_factors:
        right[:, : factors.rank] = factors.right[:, :width]
    for _ in range(rounds):
        right = orthonormal(right)[0]
        left = data.sweep(factors, limits, Factors(left, right), clip).rows.products / data.fraction
        if with_factors:
            left += times(factors.left, gram(factors.right, right))
        left = orthonormal(left)[0]
        right = data.sweep(factors, limits, Factors(left, right), clip).columns.products
        right = right / data.fraction
        if with_factors:
            right += times(factors.right, gram(factors.left, left))
    v, values, ut = np.linalg.svd(right, full_matrices=False)
    return times(left, ut[:count].T), values[:count].astype(np.float64), v[:, :count]
