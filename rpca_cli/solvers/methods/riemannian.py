"""Gradient descent on the manifold of low-rank matrices: Zhang and Yang (2018).

"Robust PCA by Manifold Optimization", Algorithms 1 and 2. Numbers are the paper's equations.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import Point, Tangent, no_factors, orthographic, projective
from rpca_cli.solvers.base import Factors
from rpca_cli.solvers.descent import SparseEstimator, StepSize
from rpca_cli.solvers.factored import FactoredSolver, estimator_for, thresholded_svd
from rpca_cli.solvers.observations import Observations
from rpca_cli.solvers.stopping import Step

Retraction = Callable[[Point, Tangent, float], Point]

_PAPER_STEP = 0.7
_PAPER_GAMMA = 1.5
_LONGEST_STEP = 2.0
_SUFFICIENT_DECREASE = 0.25
_MOST_HALVINGS = 12


class Riemannian(FactoredSolver):
    """Minimises |F(L - Y)|^2 / 2 over matrices of one rank, which is (2), or (5) for p < 1."""

    name = "riemannian"
    summary = "Gradient descent on the low-rank manifold (Zhang and Yang)."
    accepts = frozenset(
        {"rank", "corruption", "subsample", "step", "gamma", "retraction", "line_search"}
    )

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        settings = replace(
            settings,
            retraction=settings.retraction or "orthographic",
            line_search=bool(settings.line_search),
        )
        if settings.variant == "tuned":
            return settings
        step = settings.step or (None if settings.line_search else _PAPER_STEP)
        return replace(settings, step=step, gamma=settings.gamma or _PAPER_GAMMA)

    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        # The best fit of this rank to F(Y).
        level = (settings.gamma or _PAPER_GAMMA) * (settings.corruption or 0.0)
        return thresholded_svd(data, settings.rank or 1, level, generator)

    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        retract = projective if settings.retraction == "projective" else orthographic
        estimator = estimator_for(data, settings)
        size = StepSize(settings.step)
        point = Point.of(start)
        factors = point.factors
        while True:
            sweep = estimator.sweep(factors, point.bases)  # D = F(Y - L), by (3) or (4)
            products, fraction = Factors(sweep.rows.products, sweep.columns.products), data.fraction
            if settings.variant == "tuned" and not settings.line_search:
                products, fraction = data.as_if_complete(sweep, point.bases), 1.0
            tangent = Tangent.of(point, *products)  # (7)
            # (11): step along the tangent, and retract by (8) or (10).
            if settings.line_search:
                longest = settings.step or _LONGEST_STEP
                point = _backtrack(estimator, point, tangent, retract, longest)
            else:
                point = retract(point, tangent, size.along(products.left) / fraction)
            factors = point.factors
            yield Step(factors, sweep.residual)


def _backtrack(
    estimator: SparseEstimator, point: Point, tangent: Tangent, retract: Retraction, longest: float
) -> Point:
    """Armijo's rule on the squared residuals capped at this iteration's limits."""
    data = estimator.data
    no_probes = no_factors(data.shape, data.dtype)

    def loss(at: Point) -> float:
        return data.sweep(at.factors, estimator.applied, no_probes, clip=True).residual ** 2 / 2

    here, slope, step = loss(point), tangent.squared_norm, longest / data.fraction
    for _ in range(_MOST_HALVINGS):
        trial = retract(point, tangent, step)
        if loss(trial) <= here - _SUFFICIENT_DECREASE * step * slope:
            break
        step /= 2
    return trial
