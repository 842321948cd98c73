"""The papers' formulas in plain NumPy, which the tuned kernels are tested and timed against."""

import numpy as np


def line_limits(residual, level):
    """For each row, the least size that at most the fraction `level` of its entries exceed."""
    sizes = np.abs(residual)
    if np.isnan(sizes).any():
        rows = (np.sort(row[~np.isnan(row)]) for row in sizes)
        return np.array([row[-1 - int(level * len(row))] if len(row) else 0 for row in rows])
    place = sizes.shape[1] - 1 - int(level * sizes.shape[1])
    return np.partition(sizes, place, axis=1)[:, place]


def without_outliers(residual, row_limits, column_limits, clip=False):
    limits = np.maximum(row_limits[:, None], column_limits)
    if clip:
        return np.nan_to_num(np.clip(residual, -limits, limits))
    return np.where(np.abs(residual) <= limits, residual, 0)


def inliers(residual, level):
    """The residual less what Yi et al.'s sparse estimator, their equation (4), sets aside."""
    return without_outliers(residual, line_limits(residual, level), line_limits(residual.T, level))


def drawn(matrix, fraction, generator):
    """The papers' Bernoulli sample: each entry is kept with this probability, or becomes NaN."""
    return np.where(generator.random(matrix.shape, np.float32) < fraction, matrix, np.nan)


def gd_step(matrix, left, right, level, rate, balancing=0.5, fraction=1.0):
    """An iteration of Yi et al.'s Algorithms 1 and 2, before the projection."""
    kept = inliers(matrix - left @ right.T, level)
    imbalance = balancing * (left.T @ left - right.T @ right)
    return (
        left + rate * (kept @ right / fraction - left @ imbalance),
        right + rate * (kept.T @ left / fraction + right @ imbalance),
    )


def truncated(matrix, rank):
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    return u[:, :rank], values[:rank], vt[:rank].T


def riemannian_step(matrix, low_rank, rank, level, step, retraction):
    """An iteration of Zhang and Yang's Algorithms 1 and 2."""
    u, _, v = truncated(low_rank, rank)
    kept = inliers(matrix - low_rank, level)
    moved = low_rank + step * (u @ u.T @ kept + kept @ v @ v.T - u @ u.T @ kept @ v @ v.T)
    if retraction == "orthographic":
        return moved @ v @ np.linalg.inv(u.T @ moved @ v) @ u.T @ moved
    u, values, v = truncated(moved, rank)
    return u * values @ v.T


def soft(values, limit):
    return np.sign(values) * np.maximum(np.abs(values) - limit, 0)


def pursuit(matrix, iterations):
    """L after so many rounds of Candes et al.'s Algorithm 1, with the S step first."""
    weight, mu = max(matrix.shape) ** -0.5, matrix.size / (4 * np.abs(matrix).sum())
    low_rank, multiplier = np.zeros_like(matrix), np.zeros_like(matrix)
    for _ in range(iterations):
        sparse = soft(matrix - low_rank + multiplier / mu, weight / mu)
        u, values, vt = np.linalg.svd(matrix - sparse + multiplier / mu, full_matrices=False)
        low_rank = u * soft(values, 1 / mu) @ vt
        multiplier += mu * (matrix - low_rank - sparse)
    return low_rank
