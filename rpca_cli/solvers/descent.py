"""The two halves of an iteration on the factors: setting outliers aside, and the gradient step.

An outlier is among the largest residuals of both its row and its column.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpca_cli.kernels.entries import correct_limits
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import clip_rows, gram, inverse_gram, times
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.observations import Limits, Observations, Sweep
from rpca_cli.solvers.stopping import Step, has_stalled

_HIGHEST_LEVEL = 0.95


class SparseEstimator:
    """Sweeps the residual with the fractions `levels` of each row and column set aside.

    The limits are selected exactly before each sweep, or carried from the last sweep and
    corrected by its counts, which costs next to nothing. With `overall`, an outlier must also
    be within that fraction of all entries: the double thresholding of Zhang, Wang and Gu.
    """

    def __init__(
        self,
        data: Observations,
        levels: tuple[float, float],
        *,
        exact: bool = False,
        clip: bool = False,
        overall: float | None = None,
    ) -> None:
        self.data = data
        self.levels = (min(levels[0], _HIGHEST_LEVEL), min(levels[1], _HIGHEST_LEVEL))
        self.clip = clip
        self._exact = exact
        self._overall = overall
        self._carried: Limits | None = None
        self._last: Sweep | None = None
        self._trend = self._pace = 1.0
        self._misfits: list[float] = []
        self._gains = [np.ones(length, data.dtype) for length in data.shape]
        self._counts = [
            np.maximum(counts, 1).astype(data.dtype)
            for counts in (data.row_counts, data.column_counts)
        ]
        self._bands = list(map(_band, self.levels, self._counts))
        self.applied = data.uniform_limits(math.inf)

    def sweep(self, factors: Factors, probes: Factors | None = None) -> Sweep:
        if self._exact and any(self.levels):
            self.applied, sweep = self.data.exact_sweep(
                factors, self.levels, self._least_row_limit(factors), probes or factors, self.clip
            )
            return sweep
        self.applied = self._limits(factors)
        sweep = self.data.sweep(factors, self.applied, probes or factors, self.clip)
        self._trend = 1.0
        lagging = sweep.columns.beyond.sum() < 0.85 * self._bands[1][0] @ self._counts[1]
        if lagging and self._last is not None and self._last.residual > 0:
            # Too few outliers: the limits lag behind the shrinking residuals, so shrink them too.
            self._trend = min(1.0, max(0.4, sweep.residual / self._last.residual))
        self._last = sweep
        self._misfits.append(sweep.residual)
        # On noisy data the misfit levels off. L converges only if the limits then stop moving.
        self._pace = self._pace / 2 if has_stalled(self._misfits) else 1.0
        return sweep

    def _limits(self, factors: Factors) -> Limits:
        if not any(self.levels):
            return self.applied
        limits = self._carry(factors)
        if self._overall is not None:
            np.maximum(limits.rows, self._least_row_limit(factors), out=limits.rows)
        return limits

    def _least_row_limit(self, factors: Factors) -> float:
        """The overall limit. Raising the rows' to it is enough, since the larger limit counts."""
        if self._overall is None:
            return 0.0
        return self.data.overall_limit(factors, min(self._overall, _HIGHEST_LEVEL))

    def _carry(self, factors: Factors) -> Limits:
        if self._carried is None or self._last is None:
            first = self.data.overall_limit(factors, min(self.levels))
            self._carried = self.data.uniform_limits(first)
            return self._carried
        number = self.data.dtype.type
        for side, found in enumerate((self._last.rows, self._last.columns)):
            # About how fast a normal quantile moves with the fraction beyond it.
            slope = 0.2 + 3.5 * min(self.levels[side], 0.5)
            correct_limits(
                self._carried[side],
                self._gains[side],
                found.beyond / self._counts[side],
                *self._bands[side],
                number(slope),
                number(self._trend),
                number(self._pace),
                number(self.data.resolution),
            )
        return self._carried


class FallingLimit(SparseEstimator):
    """Clips every residual at one limit, which shrinks by the factor `fall` at each sweep."""

    def __init__(self, data: Observations, limit: float, fall: float) -> None:
        super().__init__(data, (0.0, 0.0), clip=True)
        self.limit, self._fall = limit, fall

    def _limits(self, factors: Factors) -> Limits:
        self.limit *= self._fall
        return self.data.uniform_limits(self.limit)


def _band(level: float, counts: Array) -> tuple[Array, Array]:
    """The least and the most of each line that may exceed its limit. It errs on the high side."""
    least = np.floor(float(level) * counts)
    most = least + np.minimum(0.05 * least + np.sqrt(least), 0.05 * counts) + 1
    return least / counts, np.minimum(most / counts, 1)


def safe_levels(data: Observations, corruption: float) -> tuple[float, float]:
    rows, columns = (safe_level(data.count / lines, corruption) for lines in data.shape)
    return rows, columns


def safe_level(entries: float, corruption: float) -> float:
    """The share of a line of this many entries that random outliers will not exceed.

    Short lines need a wider margin than long ones, which the papers' one gamma does not give.
    """
    if corruption == 0:
        return 0.0
    spread = 4.5 * math.sqrt(corruption * (1 - corruption) / entries) + 1.5 / entries
    return min(max(1.5 * corruption, corruption + spread), max(0.45, corruption + 0.12))


def spectral_norm(tall: Array) -> float:
    return math.sqrt(np.linalg.eigvalsh(gram(tall, tall))[-1])


def assumed_incoherence(factors: Factors) -> float:
    """Four times the incoherence mu of `factors`: thresholding shortens a start's longest rows."""
    leverages = (np.einsum("ik,ik->i", times(f, inverse_gram(f)), f) for f in factors)
    return 4 * max(1.0, *(float(row.max()) * len(row) / factors.rank for row in leverages))


def published_defaults(settings: SolverSettings, start: Factors, gamma: float) -> SolverSettings:
    """Fills in the step 0.5 / sigma_1, gamma and mu. The tuned variant adapts them as it goes."""
    if settings.variant == "tuned":
        return settings
    return replace(
        settings,
        step=settings.step or 0.5,
        gamma=settings.gamma or gamma,
        incoherence=settings.incoherence or assumed_incoherence(start),
    )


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
        # Both moves include the part within L's row and column spaces. Count it only once.
        right_move -= times(right, right_inverse @ gram(right, right_move))
        left = left + left_size.along(left_move) * left_move
        right = right + right_size.along(right_move) * right_move
        if radii is not None:
            left, right = projected(Factors(left, right), radii)
        yield Step(Factors(left, right), sweep.residual)
