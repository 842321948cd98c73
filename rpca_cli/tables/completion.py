"""Completion of noisy data in which some lines have few entries, such as ratings.

A line (a row or a column) with hardly more entries than the rank overfits. So the solver gets the
well-observed lines, and each line is then fitted to the other factor by ridge regression.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from rpca_cli.solvers.base import Array, Factors, Solution, StopReason
from rpca_cli.solvers.storage import ScatteredObservations
from rpca_cli.tables.evidence import Errors, beats
from rpca_cli.tables.noise import OUTLIER_SIGMAS, deviations

# With this many entries for each component, a line's fit adds a tenth to the noise's variance.
_ENTRIES_PER_COMPONENT = 10
_PEELINGS = 3
_HELD_BACK = 0.1
# Ranks are tried until this many in a row have predicted no better.
_PATIENCE = 2
_BLOCK_ENTRIES = 1 << 22
# A line is fitted by Huber's loss, which no outlier leads astray, and then without its outliers.
_CONVEX_STEPS, _TRIMMING_STEPS = 8, 3

Solve = Callable[[Any, int], Solution]


def held_back_entries(entries: Any, seed: int) -> tuple[Any, Any]:
    """A compressed sparse matrix's entries for solving, and those for testing."""
    listed = entries.tocoo()
    held = np.random.default_rng(seed).random(listed.nnz) < _HELD_BACK
    training, testing = (
        scipy.sparse.csr_array((listed.data[at], (listed.row[at], listed.col[at])), listed.shape)
        for at in (~held, held)
    )
    return training, testing


def errors_on(testing: Any, solution: Solution) -> Errors:
    return Errors.of([_residuals(testing, solution.factors)[:, None]])


def best_completion(
    training: Any, testing: Any, solve: Solve, given: int | None, flags: bool
) -> tuple[int, Errors] | None:
    """The `given` rank or the one that predicts best, and its errors. None if all diverge."""
    best, rank, misses = None, given or 1, 0
    while misses < _PATIENCE and rank <= (given or max(1, min(training.shape) - 1)):
        solution, misses = complete(training, solve, rank, flags), misses + 1
        if solution.stop_reason is not StopReason.DIVERGED:
            errors = errors_on(testing, solution)
            if best is None or beats(errors, best[1]):
                best, misses = (rank, errors), 0
        rank += 1 + rank // 6
    return best


def _residuals(entries: Any, factors: Factors) -> Array:
    values: Array = ScatteredObservations(entries).residual_matrix(factors).data
    return values


def complete(entries: Any, solve: Solve, rank: int, flags: bool) -> Solution:
    rows, columns = _core(entries, rank)
    core = entries[rows][:, columns]
    solution = solve(core, min(rank, *core.shape))
    if solution.stop_reason is StopReason.DIVERGED:
        return solution
    left, right = solution.factors
    spare = max(0.1, 1 - left.shape[1] * sum(core.shape) / core.nnz)
    noise = float(deviations(_residuals(core, solution.factors)[:, None])[0] / np.sqrt(spare))
    noise = max(noise, 1e-6 * float(np.abs(core.data).mean()), 1e-100)
    every_left = _read_lines(entries[:, columns], right, left, noise, flags)
    every_right = _read_lines(entries.T.tocsr(), every_left, right, noise, flags)
    every_left = _read_lines(entries, every_right, left, noise, flags)
    return replace(solution, factors=Factors(every_left, every_right))


def _core(entries: Any, rank: int) -> tuple[Array, Array]:
    """The lines with enough entries, or the fuller half where most have too few."""
    kept = [np.arange(side) for side in entries.shape]
    for turn in range(_PEELINGS):
        core = entries[kept[0]][:, kept[1]]
        counts = np.diff(core.indptr), np.bincount(core.indices, minlength=core.shape[1])
        for side, count in enumerate(counts):
            usual = np.median(count) / (2 if turn else 1)
            enough = count >= max(1, min(_ENTRIES_PER_COMPONENT * rank, usual))
            kept[side] = kept[side][enough] if enough.any() else kept[side]
    return kept[0], kept[1]


def _read_lines(entries: Any, other: Array, known: Array, noise: float, flags: bool) -> Array:
    """Each row's most likely factor, if factors are spread as the `known` ones are."""
    rank, mean = known.shape[1], known.mean(axis=0)
    if rank == 0:
        return np.zeros((entries.shape[0], 0))
    _, values, turn = np.linalg.svd((known - mean) / np.sqrt(len(known)), full_matrices=False)
    root = values[:, None] * turn
    loadings = other @ root.T / noise
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(other), -1)
    step, found = max(1, _BLOCK_ENTRIES // rank**2), []
    for low in range(0, entries.shape[0], step):
        block = entries[low : low + step]
        targets = (block.data - (other @ mean)[block.indices]) / noise
        places = block.indices, block.indptr
        owners = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
        errors = targets
        for done in range(_CONVEX_STEPS + _TRIMMING_STEPS if flags else 1):
            sizes = np.abs(errors) / OUTLIER_SIGMAS * flags
            trust = 1 / np.maximum(2 * sizes, 1) if done < _CONVEX_STEPS else 1 / (1 + sizes**4)
            normal = scipy.sparse.csr_array((trust, *places), block.shape) @ pairs
            products = scipy.sparse.csr_array((trust * targets, *places), block.shape) @ loadings
            normal = normal.reshape(-1, rank, rank) + np.eye(rank)
            weights = np.linalg.solve(normal, products[..., None])[..., 0]
            errors = targets - np.einsum("ik,ik->i", weights[owners], loadings[block.indices])
        found.append(mean + weights @ root)
    return np.concatenate(found)
