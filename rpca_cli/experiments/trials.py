"""What the experiments share: random problems, and solves traced against the truth."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.outputs.plots import Panel
from rpca_cli.progress import Progress
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import beside, norm
from rpca_cli.solvers.base import Array, Factors, Iteration, Solution
from rpca_cli.solvers.registry import solver_for


@dataclass(frozen=True)
class Run:
    quick: bool
    seed: int
    clip: Path | None
    progress: Progress

    def generator(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *keys])


class Outcome(NamedTuple):
    # What the paper reports, to read beside the table and the plot.
    paper: str
    rows: list[dict[str, Any]]
    panels: list[Panel]


class Trace(NamedTuple):
    solution: Solution
    errors: list[float]
    # Without the time spent measuring the errors.
    seconds: list[float]
    error: float
    total_seconds: float

    @property
    def iterations(self) -> list[int]:
        return list(range(1, len(self.errors) + 1))

    def iterations_to(self, error: float) -> int | None:
        return next((index for index, e in enumerate(self.errors, 1) if e <= error), None)

    def seconds_to(self, error: float) -> float | None:
        reached = self.iterations_to(error)
        return None if reached is None else self.seconds[reached - 1]


def gaussian_factors(
    generator: np.random.Generator, rows: int, columns: int, rank: int, deviation: float = 1.0
) -> Factors:
    return Factors(*(generator.normal(0, deviation, (side, rank)) for side in (rows, columns)))


def dense(factors: Factors) -> Array:
    product: Array = factors.left @ factors.right.T
    return product


def relative_error(found: Factors, truth: Factors) -> float:
    """Through QR, which keeps the digits that Gram matrices would lose."""
    left: Any = np.linalg.qr(beside(found.left, truth.left), mode="r")
    right: Any = np.linalg.qr(beside(found.right, -truth.right), mode="r")
    return float(np.linalg.norm(left @ right.T)) / norm(truth)


def traced(matrix: Any, truth: Factors, follow: bool = True, **options: Any) -> Trace:
    settings = SolverSettings(**options)
    solver = solver_for(settings)
    errors: list[float] = []
    seconds: list[float] = []
    started = time.perf_counter()

    def measure(line: Iteration, factors: Factors) -> None:
        nonlocal started
        seconds.append(time.perf_counter() - started)
        errors.append(relative_error(factors, truth))
        started = time.perf_counter() - seconds[-1]

    solution = solver.solve(matrix, settings, callback=measure if follow else None)
    total = time.perf_counter() - started
    return Trace(solution, errors, seconds, relative_error(solution.factors, truth), total)


def warm_up(matrix: Any, **options: Any) -> None:
    """Load or compile the kernels, which is not part of a method's time."""
    settings = SolverSettings.from_mapping(options | {"max_iter": 2})
    solver_for(settings).solve(matrix, settings)
