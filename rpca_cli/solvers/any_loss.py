"""Zhang, Wang and Gu (2018), Algorithms 1 and 2, for any loss. S is held dense."""

import math
from collections.abc import Iterator

import numpy as np

from rpca_cli.errors import UsageError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, norm
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, StopReason
from rpca_cli.solvers.descent import (
    assumed_incoherence,
    balanced_step,
    projected,
    row_radii,
    spectral_norm,
)
from rpca_cli.solvers.estimator import safe_level
from rpca_cli.solvers.losses import Loss
from rpca_cli.solvers.methods.double_threshold import OVERALL_MARGIN
from rpca_cli.solvers.stopping import History, Step, iterate
from rpca_cli.solvers.storage.observations import upper_quantile

_INITIAL_ROUNDS = 10
_INITIAL_STEP = 0.4


def hard_threshold(matrix: Array, level: float) -> Array:
    """Keep at most the fraction `level` of the entries: the largest."""
    sizes = np.abs(matrix)
    return np.where(sizes > upper_quantile(sizes.ravel(), level), matrix, 0.0)


def double_threshold(matrix: Array, overall: float, line: float) -> Array:
    """Hard thresholding, then at most the fraction `line` of each row and column."""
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
    """Minimise loss(U V' + S) + |U'U - V'V|^2 / 8 with a sparse S. Returns the solution and S.

    `corruption` is the share of S that is not zero. `step` is eta times sigma_1, and
    `sparse_step` is tau. Stops when L changes by less than `tol` of its norm twice running.

        loss = SensingLoss(operator, measurements, shape=(100, 100))
        solution, sparse = minimise_loss(loss, rank=3, corruption=0.02)
        low_rank = solution.factors.left @ solution.factors.right.T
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
    for _ in range(_INITIAL_ROUNDS):
        gradient = _INITIAL_STEP * loss.gradient(low_rank + sparse)
        sparse = hard_threshold(sparse - gradient / loss.sparse_curvature / 2, overall)
        u, values, vt = np.linalg.svd(low_rank - gradient, full_matrices=False)
        factors = balanced(u[:, :rank], values[:rank], vt[:rank].T)
        mu = incoherence or assumed_incoherence(factors)
        bound = mu * rank * values[0] / math.sqrt(low_rank.size)
        low_rank = np.clip(factors.left @ factors.right.T, -bound, bound)
    return factors, sparse
