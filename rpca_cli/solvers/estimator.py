"""The sparse estimator: an outlier is among the largest residuals of its row and of its column."""

import math

import numpy as np

from rpca_cli.kernels.limits import correct_limits
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.stopping import has_stalled
from rpca_cli.solvers.storage.observations import Limits, Observations, Sweep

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
        self.applied = self._limits(factors)
        sweep = self.data.sweep(factors, self.applied, probes or factors, self.clip)
        self._trend = 1.0
        lagging = sweep.columns.beyond.sum() < 0.85 * self._bands[1][0] @ self._counts[1]
        if lagging and self._last is not None and self._last.residual > 0:
            # Residuals that shrank in the last step will shrink in this one.
            self._trend = min(1.0, max(0.4, sweep.residual / self._last.residual))
        self._last = sweep
        self._misfits.append(sweep.residual)
        # In noise the misfit levels off, and only limits that come to rest let L converge.
        self._pace = self._pace / 2 if has_stalled(self._misfits) else 1.0
        return sweep

    def _limits(self, factors: Factors) -> Limits:
        if not any(self.levels):
            return self.applied
        limits = (
            self.data.exact_limits(factors, self.levels) if self._exact else self._carry(factors)
        )
        if self._overall is not None:
            # Raising the row limits is enough, since the larger limit of the two counts.
            floor = self.data.overall_limit(factors, min(self._overall, _HIGHEST_LEVEL))
            np.maximum(limits.rows, floor, out=limits.rows)
        return limits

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
    """The shares of each line that may be beyond a carried limit. Too many does less harm."""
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
