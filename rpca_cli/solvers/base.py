"""The protocol that every method follows, and the result that each returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rpca_cli.settings.solver import SolverSettings

Array = NDArray[Any]


class Factors(NamedTuple):
    """The low-rank matrix `left @ right.T`."""

    left: Array
    right: Array

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    def transposed(self) -> "Factors":
        return Factors(self.right, self.left)


class StopReason(enum.Enum):
    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Iteration:
    """One line of a convergence history."""

    iteration: int
    seconds: float
    # |Y - L - S| on the observed entries, and the step's size, both relative to |L|.
    residual: float
    change: float


@dataclass(frozen=True)
class Solution:
    factors: Factors
    iterations: int
    stop_reason: StopReason
    history: tuple[Iteration, ...]
    # The settings with every choice that the method made filled in.
    settings: SolverSettings
    warnings: tuple[str, ...] = ()


Callback = Callable[[Iteration, Factors], None]


@dataclass(frozen=True)
class Counting:
    """A callback that reads no factors, so a method need not form them for it."""

    report: Callable[[int], None]

    def __call__(self, line: Iteration, factors: Factors) -> None:
        self.report(line.iteration)


class Solver(Protocol):
    name: str
    summary: str
    # Which of the method-dependent settings this method reads.
    accepts: frozenset[str]

    def solve(
        self,
        matrix: Any,
        settings: SolverSettings,
        start: Factors | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Split `matrix`: an array in which NaN is missing, or a SciPy sparse matrix."""
        ...


def with_nan(matrix: Array) -> Array:
    """A masked array as a plain one, in which NaN is missing."""
    plain = np.ma.getdata(matrix).astype(np.result_type(matrix.dtype, np.float32))
    np.copyto(plain, np.nan, where=np.ma.getmaskarray(matrix))
    return plain


def sampled_share(solver: Solver, settings: SolverSettings) -> float:
    """The share of the entries that a solve will look at."""
    return settings.subsample or float(getattr(solver, "default_subsample", 1.0))
