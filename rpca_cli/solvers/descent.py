"""What gradient steps on the factors share: constraint sets, balancing and preconditioning."""

import math
from collections.abc import Iterator

import numpy as np

from rpca_cli.solvers.algebra import clip_rows, gram, inverse_gram, times
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.estimator import SparseEstimator
from rpca_cli.solvers.stopping import Step


def spectral_norm(tall: Array) -> float:
    return math.sqrt(np.linalg.eigvalsh(gram(tall, tall))[-1])


def assumed_incoherence(factors: Factors) -> float:
    """A bound mu with room to spare: a thresholded start has lost its longest rows' length."""
    leverages = (np.einsum("ik,ik->i", times(f, inverse_gram(f)), f) for f in factors)
    return 4 * max(1.0, *(float(row.max()) * len(row) / factors.rank for row in leverages))


def row_radii(start: Factors, incoherence: float) -> tuple[float, float]:
    """The constraint sets of Yi et al., equation (7)."""
    left, right = (
        math.sqrt(2 * incoherence * start.rank / len(factor)) * spectral_norm(factor)
        for factor in start
    )
    return left, right


def projected(factors: Factors, radii: tuple[float, float]) -> Factors:
    return Factors(clip_rows(factors.left, radii[0]), clip_rows(factors.right, radii[1]))


def balanced_step(factors: Factors, descent: Factors, rate: float, balancing: float) -> Factors:
    """A step along `descent`, plus the pull towards factors with equal Gram matrices."""
    left, right = factors
    imbalance = balancing * (gram(left, left) - gram(right, right))
    return Factors(
        left + rate * (descent.left - times(left, imbalance)),
        right + rate * (descent.right + times(right, imbalance)),
    )


class StepSize:
    """Lengthens steps that keep their direction and shortens those that reverse."""

    def __init__(self, fixed: float | None) -> None:
        self._fixed = fixed
        self._size = 0.8
        self._last: Array | None = None
        self._last_length = 0.0

    def along(self, direction: Array) -> float:
        if self._fixed is not None:
            return self._fixed
        flat = direction.ravel("F")
        length = math.sqrt(flat @ flat)
        if self._last is not None and length * self._last_length > 0:
            cosine = float(flat @ self._last) / (length * self._last_length)
            self._size = min(1.7, max(0.05, self._size * (1 + 0.3 * cosine)))
        self._last, self._last_length = flat, length
        return self._size


def scaled_steps(
    estimator: SparseEstimator,
    start: Factors,
    step: float | None = None,
    incoherence: float | None = None,
) -> Iterator[Step]:
    """Steps preconditioned by the Gram matrices, so the condition number sets no rate."""
    data = estimator.data
    radii = None if incoherence is None else row_radii(start, incoherence)
    left_size, right_size = StepSize(step), StepSize(step)
    left, right = start
    while True:
        sweep = estimator.sweep(Factors(left, right))
        descent = data.as_if_complete(sweep, Factors(left, right))
        right_inverse = inverse_gram(right)
        left_move = times(descent.left, right_inverse)
        right_move = times(descent.right, inverse_gram(left))
        # Both factors can move L within its own spaces; only one should.
        right_move -= times(right, right_inverse @ gram(right, right_move))
        left = left + left_size.along(left_move) * left_move
        right = right + right_size.along(right_move) * right_move
        if radii is not None:
            left, right = projected(Factors(left, right), radii)
        yield Step(Factors(left, right), sweep.residual)
