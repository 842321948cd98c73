"""The stopping rule and history that all methods share."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import distance, norm
from rpca_cli.solvers.base import Callback, Factors, Iteration, Solution, StopReason

_BLOW_UP = 100.0
# Steps this much smaller than the misfit move L by far less than the noise does.
_NEGLIGIBLE_STEP = 1e-4


class Step(NamedTuple):
    """The factors after an iteration, and the misfit |Y - L - S| that it saw."""

    factors: Factors
    residual: float


class History:
    """Records iterations and builds the result."""

    def __init__(self, callback: Callback | None) -> None:
        self.callback = callback
        self.lines: list[Iteration] = []
        self._started = time.perf_counter()

    def add(self, residual: float, change: float) -> Iteration:
        seconds = time.perf_counter() - self._started
        self.lines.append(Iteration(len(self.lines) + 1, seconds, residual, change))
        return self.lines[-1]

    def solution(self, factors: Factors, reason: StopReason, settings: SolverSettings) -> Solution:
        count = len(self.lines)
        warnings = {
            StopReason.CONVERGED: (),
            StopReason.MAX_ITER: (
                f"{settings.method} did not converge in {count} iterations. "
                "Raise --max-iter or --tol.",
            ),
            StopReason.DIVERGED: (
                f"{settings.method} diverged at iteration {count}. "
                "Lower --step or --rank, or observe more entries.",
            ),
        }[reason]
        return Solution(factors, count, reason, tuple(self.lines), settings, warnings)


def iterate(
    steps: Iterator[Step],
    start: Factors,
    history: History,
    *,
    tol: float,
    max_iter: int,
    data_norm: float,
    stop_at_noise: bool,
) -> tuple[Factors, StopReason]:
    """Take steps until L changes by less than `tol` of its norm twice running."""
    current, quiet_steps = start, 0
    ceiling = _BLOW_UP * max(norm(start), data_norm)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(max_iter):
            try:
                step = next(steps)
            except np.linalg.LinAlgError:
                return current, StopReason.DIVERGED
            size = norm(step.factors)
            unit = size or 1.0
            line = history.add(step.residual / unit, distance(step.factors, current) / unit)
            if not (size <= ceiling and math.isfinite(step.residual)):
                return current, StopReason.DIVERGED
            current = step.factors
            if history.callback is not None:
                history.callback(line, current)
            enough = max(tol, _NEGLIGIBLE_STEP * line.residual if stop_at_noise else 0.0)
            quiet_steps = quiet_steps + 1 if line.change <= enough else 0
            if quiet_steps == 2:
                return current, StopReason.CONVERGED
    return current, StopReason.MAX_ITER
