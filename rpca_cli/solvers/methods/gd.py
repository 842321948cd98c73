"""Gradient descent on the factors: Algorithms 1 and 2 of Yi, Park, Chen and Caramanis (2016).

"Fast Algorithms for Robust PCA via Gradient Descent". Numbers are the paper's equations and lines.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Callback, Factors, Solution
from rpca_cli.solvers.descent import (
    SparseEstimator,
    balanced_step,
    projected,
    published_defaults,
    row_radii,
    scaled_steps,
    spectral_norm,
)
from rpca_cli.solvers.factored import FactoredSolver, estimator_for, thresholded_svd
from rpca_cli.solvers.observations import Observations
from rpca_cli.solvers.stopping import Step
from rpca_cli.solvers.storage import observed_share


class GradientDescent(FactoredSolver):
    """Minimises |U V' + S - Y|^2 / 2p + c |U'U - V'V|^2, which is (8), or (9) for p < 1."""

    name = "gd"
    summary = "Gradient descent on the factors (Yi et al.). The default."
    accepts = frozenset({"rank", "corruption", "subsample", "step", "gamma", "incoherence"})

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        return published_defaults(settings, start, gamma=2.0 if data.fraction == 1 else 3.0)

    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        # Lines 1 to 3: the SVD of what T leaves of Y.
        level = (settings.corruption or 0.0) * (1 if data.fraction == 1 else 2)
        return thresholded_svd(data, settings.rank or 1, level, generator)

    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        estimator = estimator_for(data, settings)
        if settings.variant == "tuned":
            return scaled_steps(estimator, start, settings.step, settings.incoherence)
        assert settings.step and settings.incoherence
        return published_steps(estimator, start, settings.step, settings.incoherence)


def published_steps(
    estimator: SparseEstimator, start: Factors, step: float, incoherence: float
) -> Iterator[Step]:
    """Phase II, with eta = step / sigma_1."""
    p = estimator.data.fraction
    eta = step / (spectral_norm(start.left) * spectral_norm(start.right))
    radii = row_radii(start, incoherence)  # (7)
    factors = projected(start, radii)  # line 4
    while True:
        sweep = estimator.sweep(factors)  # line 6: S = T[Y - U V'], by (4)
        descent = Factors(sweep.rows.products / p, sweep.columns.products / p)  # of (5) or (6)
        factors = balanced_step(factors, descent, eta, 1 / 2 if p == 1 else 1 / 16)  # lines 7, 8
        factors = projected(factors, radii)
        yield Step(factors, sweep.residual)


class PartialGradientDescent(GradientDescent):
    name = "gd-partial"
    summary = "The same on a random share of the entries: gd --subsample 0.2."
    default_subsample = 0.2

    def solve(
        self,
        matrix: Any,
        settings: SolverSettings,
        start: Factors | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        if settings.subsample is None:
            # Entries that are missing already count towards the share that is left out.
            # A video's masked entries do not: they cluster, and would leave some pixels too few.
            there = 1.0 if np.ma.isMaskedArray(matrix) else observed_share(matrix)
            share = self.default_subsample / there
            settings = replace(settings, subsample=min(1.0, share))
        return super().solve(matrix, settings, start, callback)
