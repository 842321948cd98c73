"""Alternating projections: Netrapalli et al. (2014), accelerated as by Cai, Cai and Wei (2019)."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import Point, Tangent, aligned, balanced, no_factors, projective
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.factored import FactoredSolver
from rpca_cli.solvers.observations import Observations, leading_triplets
from rpca_cli.solvers.staged_start import noise_level, outlier_limit
from rpca_cli.solvers.stopping import Step

_DECAY = 0.7
_STAGE_STEPS = 8
_MOST_SET_ASIDE = 0.5


class AlternatingProjections(FactoredSolver):
    """L is the best rank-r fit to Y - S, and S is Y - L above one shrinking threshold."""

    name = "altproj"
    summary = "Alternating projections (Netrapalli et al.), accelerated. Needs every entry."
    accepts = frozenset({"rank", "corruption"})
    handles_missing = False

    def published_start(
        self, data: Observations, settings: SolverSettings, generator: np.random.Generator
    ) -> Factors:
        """The stages below the full rank, and the first projection of the last stage."""
        factors = no_factors(data.shape, data.dtype)
        top = leading_triplets(data, factors, data.uniform_limits(math.inf), 1, generator)[1]
        limit = _beta(data, settings.rank or 1) * top[0]
        for rank in range(1, settings.rank or 1):
            stage = _stage(data, factors, rank, limit, settings.rank or 1, generator)
            *_, (factors, limit) = itertools.islice(stage, _STAGE_STEPS)
        return next(
            _stage(data, factors, settings.rank or 1, limit, settings.rank or 1, generator)
        )[0]

    def steps(self, data: Observations, settings: SolverSettings, start: Factors) -> Iterator[Step]:
        if settings.variant == "paper":
            return _published_steps(data, start, np.random.default_rng(settings.seed))
        return _accelerated_steps(data, start, settings.corruption or 0.0)


def _beta(data: Observations, rank: int) -> float:
    """The paper's 4 mu^2 r / sqrt(m n) is for proofs; this is mu r / sqrt(m n) with mu about 3."""
    return (3 * math.sqrt(rank) + 3) / math.sqrt(data.shape[0] * data.shape[1])


def _stage(
    data: Observations,
    factors: Factors,
    rank: int,
    limit: float,
    full_rank: int,
    generator: np.random.Generator,
) -> Iterator[tuple[Factors, float]]:
    """Projections onto one rank, each with the threshold beta (sigma_k+1 + sigma_k / 2^t)."""
    for turn in itertools.count():
        # S is Y - L above the threshold, and L the best fit of this rank to Y - S.
        u, values, v = leading_triplets(
            data,
            factors,
            data.uniform_limits(limit),
            rank + 1,
            generator,
            with_factors=True,
            rounds=2,
        )
        factors = balanced(u[:, :rank], values[:rank], v[:, :rank])
        following = values[rank] if len(values) > rank else 0.0
        limit = _beta(data, full_rank) * (following + 0.5**turn * values[rank - 1])
        yield factors, limit


def _published_steps(
    data: Observations, start: Factors, generator: np.random.Generator
) -> Iterator[Step]:
    point = Point.of(start)
    first_limit = _beta(data, start.rank) * point.core[-1, -1]
    no_probes = no_factors(data.shape, data.dtype)
    for factors, limit in _stage(data, start, start.rank, first_limit, start.rank, generator):
        point = aligned(Point.of(factors), point)
        yield Step(
            point.factors, data.sweep(factors, data.uniform_limits(limit), no_probes).residual
        )


def _accelerated_steps(data: Observations, start: Factors, corruption: float) -> Iterator[Step]:
    """Project onto the tangent space first, which turns each SVD into one of size 2r."""
    point = Point.of(start)
    factors = point.factors
    noise = noise_level(data.residual_sizes(start))
    limit = 10 * outlier_limit(noise, data.resolution) if corruption else math.inf
    while True:
        sweep = data.sweep(factors, data.uniform_limits(limit), point.bases)
        tangent = Tangent.of(point, sweep.rows.products, sweep.columns.products)
        moved = _longest_row(sweep.rows.products) * _longest_row(point.v)
        moved += _longest_row(sweep.columns.products) * _longest_row(point.u)
        point = projective(point, tangent, 1.0)
        factors = point.factors
        # Below the noise, or below L's own error, a threshold would freeze L where it is.
        if sweep.columns.beyond.sum() / data.count < min(_MOST_SET_ASIDE, 1.5 * corruption + 0.01):
            limit = max(_DECAY * limit, min(limit, 4 * moved), data.resolution)
        yield Step(factors, sweep.residual)


def _longest_row(tall: Array) -> float:
    return math.sqrt(np.einsum("ik,ik->i", tall, tall).max())
