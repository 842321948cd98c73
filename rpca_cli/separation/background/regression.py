"""With one factor of the model known, the other: a frame's coefficients, or a pixel's basis."""

from collections.abc import Sequence

import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.grids import spread

_ROUNDS = 5
_BLOCK_SAMPLES = 1 << 21
_BLOCK_COLUMNS = 1 << 17
# The prior counts for this share of one frame.
_PRIOR_WEIGHT = 0.3


def fit_coefficients(frames: Pixels, basis: Pixels, start: Pixels) -> Pixels:
    """Reweighted least squares with a redescending weight, so objects have no pull."""
    rank = len(basis)
    pairs = (basis[:, None] * basis).reshape(rank * rank, -1).T
    coefficients = start
    for _ in range(_ROUNDS):
        residual = frames - coefficients @ basis
        sizes = np.abs(residual[:, ::7])
        middle = sizes.shape[1] // 2
        scale = 3 * np.partition(sizes, middle, axis=1)[:, middle, None] + np.float32(1)
        weights = 1 / np.square(1 + np.square(residual / scale))
        normal = (weights @ pairs).reshape(-1, rank, rank).astype(float)
        normal += np.eye(rank) * (1e-5 * normal + 1e-6)
        step = np.linalg.solve(normal, ((weights * residual) @ basis.T)[..., None])[..., 0]
        coefficients = coefficients + step.astype(np.float32)
    return coefficients


def fit_basis(
    frames: Sequence[Pixels] | Pixels,
    covered: Pixels,
    coefficients: Pixels,
    prior: Pixels,
    plane_shapes: Sequence[tuple[int, ...]],
    chosen: Sequence[int] | None = None,
) -> Pixels:
    """Least squares for each sample on the frames that show it; unseen directions keep `prior`.

    `covered` is on the coarse grid, so the samples of one cell share their normal equations.
    `chosen` says which rows of `covered` and `coefficients` the frames are, if not all.
    The result takes `prior`'s place, since a basis of large frames is most of a job's memory.
    """
    count = len(frames)
    # In orthonormal coordinates the equations are well conditioned, even in float32.
    u, values, vt = np.linalg.svd(coefficients.astype(float), full_matrices=False)
    values = np.maximum(values, 1e-4 * values[0] + 1e-12)
    forward, back = (values[:, None] * vt).astype(np.float32), (vt.T / values).astype(np.float32)
    rows = slice(None) if chosen is None else list(chosen)
    u, seen = u[rows].astype(np.float32), np.logical_not(covered[rows]).view(np.uint8)
    pairs = (u[:, :, None] * u[:, None]).reshape(count, -1)
    normal = (seen.reshape(count, -1).T.astype(np.float32) @ pairs).reshape(
        -1, len(values), len(values)
    )
    pull = np.float32(_PRIOR_WEIGHT / len(coefficients))
    inverse = back @ np.linalg.inv(normal + pull * np.eye(len(values), dtype=np.float32))

    sums = (pull * forward) @ prior
    step = max(1, _BLOCK_SAMPLES // prior.shape[1])
    for low in range(0, count, step):
        span = range(low, min(low + step, count))
        block = np.stack([frames[n] * spread(seen[n], plane_shapes) for n in span])
        for left in range(0, prior.shape[1], _BLOCK_COLUMNS):
            columns = slice(left, left + _BLOCK_COLUMNS)
            sums[:, columns] += u[span].T @ block[:, columns].astype(np.float32)
    prior[:] = 0
    for row, column in np.ndindex(inverse.shape[1:]):
        entry = np.ascontiguousarray(inverse[:, row, column]).reshape(covered.shape[1:])
        prior[row] += spread(entry, plane_shapes) * sums[column]
    return prior
