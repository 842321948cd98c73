"""What the methods that keep L as two factors have in common."""

import abc
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, no_factors, norm
from rpca_cli.solvers.base import Callback, Factors, Solution, StopReason
from rpca_cli.solvers.descent import SparseEstimator, safe_levels
from rpca_cli.solvers.observations import Observations, leading_triplets
from rpca_cli.solvers.staged_start import estimate_corruption, freed, refine, staged_start
from rpca_cli.solvers.stopping import History, Step, iterate
from rpca_cli.solvers.storage import observe

_DEFAULT_TOL = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-11}
_DEFAULT_MAX_ITER = 1000
# A step under this share of the error that noise causes in L no longer improves L.
_NOISE_STEP = 0.25
_STEPS_BEFORE_COUNTING_OUTLIERS = 40


class FactoredSolver(abc.ABC):
    """Observe, start, iterate. A method supplies its defaults, its paper's start and its steps."""

    name: str
    summary: str
    accepts: frozenset[str]
    handles_missing: ClassVar[bool] = True
    reads_masked_arrays = True
    bytes_per_entry = 1.125

    def solve(
        self,
        matrix: Any,
        settings: SolverSettings,
        start: Factors | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        history = History(callback)
        if settings.rank is not None and settings.rank > min(matrix.shape):
            raise UsageError(
                f"--rank {settings.rank} is more than a {matrix.shape[0]} x {matrix.shape[1]} "
                f"matrix can have. Use {min(matrix.shape)} or less."
            )
        with blas_threads(1):
            data = observe(matrix, settings)
            if data.fraction < 1 and not self.handles_missing:
                raise InputError(
                    f"{self.name} needs every entry. Use --method gd for missing ones."
                )
            start, resolved = self._begin(data, settings, start)
            tol = settings.tol or _DEFAULT_TOL[data.dtype]
            max_iter = settings.max_iter or _DEFAULT_MAX_ITER
            resolved = replace(resolved, tol=tol, max_iter=max_iter)
            if norm(start) == 0:
                return history.solution(start, StopReason.CONVERGED, resolved)
            resolved = self.with_defaults(data, resolved, start)
            factors, reason = iterate(
                self.steps(data, resolved, start),
                start,
                history,
                tol=tol,
                max_iter=max_iter,
                data_norm=data.scale * math.sqrt(data.shape[0] * data.shape[1]),
                noise_step=0.0 if settings.tol else _NOISE_STEP * data.noise_error(start.rank),
            )
        return history.solution(factors, reason, resolved)

    def _begin(
        self, data: Observations, settings: SolverSettings, start: Factors | None
    ) -> tuple[Factors, SolverSettings]:
        """The starting factors, and the settings with rank and corruption known."""
        generator = np.random.default_rng(settings.seed)
        given_start = start is not None
        own_start = start is None and settings.variant == "paper"
        if start is not None:
            start = Factors(*(np.asfortranarray(factor, data.dtype) for factor in start))
        elif own_start and settings.rank and settings.corruption is not None:
            return self.published_start(data, settings, generator), settings
        else:
            start = staged_start(data, settings.rank, generator)
        if settings.corruption is None:
            if start.rank:
                start = refine(data, start, _STEPS_BEFORE_COUNTING_OUTLIERS, hands_over=True)
                start = freed(data, start) if settings.rank and not given_start else start
            settings = replace(settings, corruption=estimate_corruption(data, start))
        settings = replace(settings, rank=settings.rank or start.rank or None)
        if own_start and start.rank:
            start = self.published_start(data, settings, generator)
        return start, settings

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        """`settings` with this method's own options filled in."""
        return settings

    @abc.abstractmethod
    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        """The paper's initialisation."""

    @abc.abstractmethod
    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        """The iterations, without end."""


def estimator_for(
    data: Observations, settings: SolverSettings, overall: float | None = None
) -> SparseEstimator:
    corruption = settings.corruption or 0.0
    if settings.gamma is None:
        levels = safe_levels(data, corruption)
    else:
        levels = (settings.gamma * corruption,) * 2
    return SparseEstimator(data, levels, exact=settings.variant == "paper", overall=overall)


def thresholded_svd(
    data: Observations, rank: int, level: float, generator: np.random.Generator
) -> Factors:
    """The rank-`rank` SVD of (Y - T[Y]) / p, split evenly between the factors."""
    nothing = no_factors(data.shape, data.dtype)
    limits = data.exact_limits(nothing, (min(level, 0.95),) * 2)
    return balanced(*leading_triplets(data, nothing, limits, rank, generator, rounds=5))
