"""The stopping rule and history that all methods share."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.clock import WORKING_CLOCK
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.signals import stop_if_told
from rpca_cli.solvers.algebra import distance, norm
from rpca_cli.solvers.base import Callback, Factors, Iteration, Solution, StopReason

_BLOW_UP = 100.0
_STALL_STEPS, _STALL_SPREAD = 4, 0.02


class Step(NamedTuple):
    """The factors after an iteration, and the misfit |Y - L - S| that it saw."""

    factors: Factors
    residual: float


class History:
    """Records iterations and builds the result."""

    def __init__(self, callback: Callback | None) -> None:
        self.callback = callback
        self.lines: list[Iteration] = []
        self._started = WORKING_CLOCK.seconds()

    def add(self, residual: float, change: float) -> Iteration:
        stop_if_told()
        seconds = WORKING_CLOCK.seconds() - self._started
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


def has_stalled(misfits: Sequence[float]) -> bool:
    recent = misfits[-_STALL_STEPS:]
    return len(recent) == _STALL_STEPS and max(recent) - min(recent) <= _STALL_SPREAD * recent[-1]


def iterate(
    steps: Iterator[Step],
    start: Factors,
    history: History,
    *,
    tol: float,
    max_iter: int,
    data_norm: float,
    noise_step: float = 0.0,
) -> tuple[Factors, StopReason]:
    """Take steps until L changes by less than `tol` of its norm twice running.

    Once the misfit has stalled, a change of `noise_step` times the misfit is small enough too.
    """
    current, quiet_steps = start, 0
    misfits: list[float] = []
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
            misfits.append(step.residual)
            enough = max(tol, noise_step * line.residual if has_stalled(misfits) else 0.0)
            quiet_steps = quiet_steps + 1 if line.change <= enough else 0
            if quiet_steps == 2:
                return current, StopReason.CONVERGED
    return current, StopReason.MAX_ITER
