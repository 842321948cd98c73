"""Zhang, Wang and Gu (2018), Algorithms 1 and 2: on observed entries, and for any loss.

"A Unified Framework for Nonconvex Low-Rank plus Sparse Matrix Recovery". Numbers are its equations.
"""

import math
from collections.abc import Iterator

import numpy as np

from rpca_cli.errors import UsageError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, no_factors, norm
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, StopReason
from rpca_cli.solvers.descent import (
    SparseEstimator,
    assumed_incoherence,
    balanced_step,
    projected,
    published_defaults,
    row_radii,
    safe_level,
    safe_levels,
    scaled_steps,
    spectral_norm,
)
from rpca_cli.solvers.factored import FactoredSolver, estimator_for
from rpca_cli.solvers.losses import Loss
from rpca_cli.solvers.observations import Observations, leading_triplets, upper_quantile
from rpca_cli.solvers.stopping import History, Step, iterate

# The paper's gamma' and lambda: the count of outliers allowed, over the count expected.
OVERALL_MARGIN = 1.25
_INITIAL_ROUNDS = 3
_ANY_LOSS_ROUNDS, _ANY_LOSS_STEP = 10, 0.4


class DoubleThreshold(FactoredSolver):
    """Gradient descent in which an outlier is large overall as well as in its row and column."""

    name = "double-threshold"
    summary = "Gradient descent with hard and row-and-column thresholds (Zhang, Wang and Gu)."
    accepts = frozenset({"rank", "corruption", "subsample", "step", "gamma", "incoherence"})

    def with_defaults(
        self, data: Observations, settings: SolverSettings, start: Factors
    ) -> SolverSettings:
        return published_defaults(settings, start, gamma=2.0)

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
        return _published_steps(estimator, start, settings.step, settings.incoherence)


def _published_steps(
    estimator: SparseEstimator, start: Factors, step: float, incoherence: float
) -> Iterator[Step]:
    """Algorithm 1. With tau = p, S depends only on the residual, and is never stored."""
    p, radii = estimator.data.fraction, row_radii(start, incoherence)  # (3.2)
    eta = step / (spectral_norm(start.left) * spectral_norm(start.right))
    factors = projected(start, radii)
    while True:
        sweep = estimator.sweep(factors)  # S = T(H(Y - U V'))
        descent = Factors(sweep.rows.products / p, sweep.columns.products / p)
        factors = projected(balanced_step(factors, descent, eta, 1 / 2), radii)  # on (3.3)
        yield Step(factors, sweep.residual)


def _overall_level(data: Observations, settings: SolverSettings) -> float:
    """The overall limit is read from a sample, so its error is allowed for."""
    corruption = settings.corruption or 0.0
    sampling_error = 4 * math.sqrt(corruption / data.sample_size)
    return min(0.95, OVERALL_MARGIN * corruption + sampling_error)


def hard_threshold(matrix: Array, level: float) -> Array:
    """H: keep at most the fraction `level` of the entries, the largest."""
    sizes = np.abs(matrix)
    return np.where(sizes > upper_quantile(sizes.ravel(), level), matrix, 0.0)


def double_threshold(matrix: Array, overall: float, line: float) -> Array:
    """T after H: then at most the fraction `line` of each row and column."""
    kept = hard_threshold(matrix, overall)
    sizes = np.abs(kept)
    limits = np.maximum(upper_quantile(sizes, line)[:, None], upper_quantile(sizes.T, line))
    return np.where(sizes > limits, kept, 0.0)


def minimise_loss(
    loss: Loss,
    rank: int,
    corruption: float,
    *,
    step: float = 0.3,
    sparse_step: float = 0.3,
    gamma: float | None = None,
    incoherence: float | None = None,
    tol: float = 1e-8,
    max_iter: int = 2000,
    callback: Callback | None = None,
) -> tuple[Solution, Array]:
    """Minimise loss(U V' + S) + |U'U - V'V|^2 / 8 with a sparse S: (3.3) of Zhang et al. (2018).

    Args:
        loss: An `EntryLoss`, a `SensingLoss`, or any `Loss`.
        rank, corruption: The rank of U V', and the share of S that is not zero.
        step, sparse_step: The paper's eta times sigma_1, and its tau.
        gamma, incoherence: A line's outliers over the expected, and the bound on the rows.
        tol, max_iter: Stop when L changes by under `tol` of its norm twice running.

    Returns:
        The solution, and S as an array.

    Example:
        >>> from rpca_cli import EntryLoss
        >>> matrix = np.outer(np.linspace(1, 2, 40), np.linspace(1, 2, 30))
        >>> matrix[3, 5] += 9
        >>> solution, sparse = minimise_loss(EntryLoss(matrix), rank=1, corruption=0.01)
        >>> print(f"{sparse[3, 5]:.2f}")
        9.00
    """
    settings = SolverSettings(
        method="double-threshold",
        variant="paper",
        rank=rank,
        corruption=corruption,
        step=step,
        gamma=gamma,
        incoherence=incoherence,
        tol=tol,
        max_iter=max_iter,
    )
    if rank > min(loss.shape):
        raise UsageError(
            f"rank {rank} is more than the matrix can have. Use {min(loss.shape)} or less."
        )
    history = History(callback)
    overall, tau = OVERALL_MARGIN * corruption, sparse_step / loss.sparse_curvature
    line = (
        gamma * corruption
        if gamma
        else max(3 * corruption, safe_level(min(loss.shape), corruption))
    )
    start, sparse = _initial(loss, rank, overall, incoherence)
    if norm(start) == 0:
        return history.solution(start, StopReason.CONVERGED, settings), sparse

    def steps() -> Iterator[Step]:
        radii = row_radii(start, incoherence or assumed_incoherence(start))
        rate, factors = step / spectral_norm(start.left) ** 2, start
        while True:
            gradient = loss.gradient(factors.left @ factors.right.T + sparse)
            sparse[:] = double_threshold(sparse - tau * gradient, overall, line)
            descent = Factors(-gradient @ factors.right, -gradient.T @ factors.left)
            factors = projected(balanced_step(factors, descent, rate, balancing=1 / 2), radii)
            yield Step(factors, float(np.linalg.norm(gradient)))

    factors, reason = iterate(steps(), start, history, tol=tol, max_iter=max_iter, data_norm=0.0)
    return history.solution(factors, reason, settings), sparse


def _initial(
    loss: Loss, rank: int, overall: float, incoherence: float | None
) -> tuple[Factors, Array]:
    """Algorithm 2, with one alternating projection onto low rank and bounded entries."""
    low_rank, sparse = np.zeros(loss.shape), np.zeros(loss.shape)
    for _ in range(_ANY_LOSS_ROUNDS):
        gradient = _ANY_LOSS_STEP * loss.gradient(low_rank + sparse)
        sparse = hard_threshold(sparse - gradient / loss.sparse_curvature / 2, overall)
        u, values, vt = np.linalg.svd(low_rank - gradient, full_matrices=False)
        factors = balanced(u[:, :rank], values[:rank], vt[:rank].T)
        mu = incoherence or assumed_incoherence(factors)
        bound = mu * rank * values[0] / math.sqrt(low_rank.size)
        low_rank = np.clip(factors.left @ factors.right.T, -bound, bound)
    return factors, sparse
