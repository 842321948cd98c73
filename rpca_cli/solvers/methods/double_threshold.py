"""Zhang, Wang and Gu (2018) on observed entries. `any_loss` has the same for other losses."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, no_factors
from rpca_cli.solvers.base import Factors
from rpca_cli.solvers.descent import (
    assumed_incoherence,
    plain_steps,
    projected,
    row_radii,
    scaled_steps,
)
from rpca_cli.solvers.estimator import safe_levels
from rpca_cli.solvers.factored import FactoredSolver, estimator_for
from rpca_cli.solvers.spectral import leading_triplets
from rpca_cli.solvers.stopping import Step
from rpca_cli.solvers.storage.observations import Observations

# The paper's gamma' and lambda: the count of outliers allowed, over the count expected.
OVERALL_MARGIN = 1.25
_INITIAL_ROUNDS = 3


class DoubleThreshold(FactoredSolver):
    """Gradient descent in which an outlier is large overall as well as in its row and column."""

    name = "double-threshold"
    summary = "Gradient descent with hard and row-and-column thresholds (Zhang, Wang and Gu)."
    accepts = frozenset({"rank", "corruption", "subsample", "step", "gamma", "incoherence"})

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        if settings.variant == "tuned":
            return settings
        return replace(
            settings,
            step=settings.step or 0.5,
            gamma=settings.gamma or 2.0,
            incoherence=settings.incoherence or assumed_incoherence(start),
        )

    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        """Algorithm 2: hard thresholding and singular value projection in turn."""
        factors = no_factors(data.shape, data.dtype)
        # With entries missing, rounds after the first let sampling noise grow at a full step.
        for _ in range(_INITIAL_ROUNDS if data.fraction > 0.5 else 1):
            limits = data.uniform_limits(
                data.overall_limit(factors, _overall_level(data, settings))
            )
            factors = balanced(
                *leading_triplets(
                    data, factors, limits, settings.rank or 1, generator, with_factors=True
                )
            )
            if settings.incoherence is not None:
                factors = projected(factors, row_radii(factors, settings.incoherence))
        return factors

    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        overall = _overall_level(data, settings)
        if settings.variant == "tuned":
            overall = max(overall, min(safe_levels(data, settings.corruption or 0.0)) * 0.9)
            estimator = estimator_for(data, settings, overall)
            return scaled_steps(estimator, start, settings.step, settings.incoherence)
        assert settings.step and settings.incoherence
        estimator = estimator_for(data, settings, overall)
        return plain_steps(estimator, start, settings.step, settings.incoherence, balancing=1 / 2)


def _overall_level(data: Observations, settings: SolverSettings) -> float:
    """The overall limit is read from a sample, so its error is allowed for."""
    corruption = settings.corruption or 0.0
    sampling_error = 4 * math.sqrt(corruption / data.sample_size)
    return min(0.95, OVERALL_MARGIN * corruption + sampling_error)
