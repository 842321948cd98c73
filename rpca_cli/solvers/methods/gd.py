"""Gradient descent on the factors: Yi, Park, Chen and Caramanis (2016), Algorithms 1 and 2."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Callback, Factors, Solution
from rpca_cli.solvers.descent import assumed_incoherence, plain_steps, scaled_steps
from rpca_cli.solvers.factored import FactoredSolver, estimator_for, thresholded_svd
from rpca_cli.solvers.stopping import Step
from rpca_cli.solvers.storage.choosing import observed_share
from rpca_cli.solvers.storage.observations import Observations


class GradientDescent(FactoredSolver):
    """Minimises |U V' + S - Y|^2 / 2p + c |U'U - V'V|^2, with S from the sparse estimator."""

    name = "gd"
    summary = "Gradient descent on the factors (Yi et al.). The default."
    accepts = frozenset({"rank", "corruption", "subsample", "step", "gamma", "incoherence"})

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        if settings.variant == "tuned":
            return settings
        return replace(
            settings,
            step=settings.step or 0.5,
            gamma=settings.gamma or (2.0 if data.fraction == 1 else 3.0),
            incoherence=settings.incoherence or assumed_incoherence(start),
        )

    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        level = (settings.corruption or 0.0) * (1 if data.fraction == 1 else 2)
        return thresholded_svd(data, settings.rank or 1, level, generator)

    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        estimator = estimator_for(data, settings)
        if settings.variant == "tuned":
            return scaled_steps(estimator, start, settings.step, settings.incoherence)
        assert settings.step and settings.incoherence
        balancing = 1 / 2 if data.fraction == 1 else 1 / 16
        return plain_steps(estimator, start, settings.step, settings.incoherence, balancing)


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
            share = self.default_subsample / observed_share(matrix)
            settings = replace(settings, subsample=min(1.0, share))
        return super().solve(matrix, settings, start, callback)
