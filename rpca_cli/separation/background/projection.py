"""Between a frame and its coefficients in a solved basis."""

import numpy as np

from rpca_cli.kernels.pixels import combine
from rpca_cli.media.frames import FrameFormat
from rpca_cli.solvers.base import Array

_BLOCK = 2048
_FITTED_SAMPLES = 2500
_ROUNDS = 4
_MOST_PROTOTYPES = 12
# Residuals are weighed against this quantile of their sizes, so that an object which hides most of
# the frame has no pull either.
_INLIER_SHARE = 0.3
# In grey levels, from the nearest known state.
_FAR = 8.0


def fitted_places(size: int) -> Array:
    """The samples of a frame that its coefficients are fitted on."""
    return np.sort(np.random.default_rng(0).choice(size, min(size, _FITTED_SAMPLES), False))


def project(frames: Array, basis: Array, prototypes: Array) -> Array:
    """From the nearest of the known `prototypes`, by least squares with a redescending weight."""
    rank = len(basis)
    pairs = (basis[:, None] * basis).reshape(rank * rank, -1).T
    closeness = _closeness(frames[:, None, ::4] - prototypes @ basis[:, ::4])
    coefficients = nearest = prototypes[closeness.argmax(axis=1)]
    for _ in range(_ROUNDS):
        residual = frames - coefficients @ basis
        sizes = np.abs(residual[:, ::7])
        place = int(_INLIER_SHARE * sizes.shape[1])
        scale = 5 * np.partition(sizes, place, axis=1)[:, place, None] + np.float32(1)
        weights = 1 / np.square(1 + np.square(residual / scale))
        normal = (weights @ pairs).reshape(-1, rank, rank).astype(float)
        normal += np.eye(rank) * (1e-5 * normal + 1e-6)
        step = np.linalg.solve(normal, ((weights * residual) @ basis.T)[..., None])[..., 0]
        coefficients = coefficients + step.astype(np.float32)
    # Where little of the scene shows, the fit drifts towards whatever hides it. A real change of
    # light explains most of the frame.
    moves = np.linalg.norm(coefficients - nearest, axis=1)
    drifted = (moves > _FAR) & (np.quantile(sizes, 0.7, axis=1) > moves / 8)
    chosen: Array = np.where(drifted[:, None], nearest, coefficients)
    return chosen


def _closeness(residual: Array) -> Array:
    """About how many samples fit to within a few grey levels."""
    count: Array = (1 / (1 + np.square(residual / np.float32(3)))).sum(axis=-1)
    return count


def illumination_prototypes(coefficients: Array) -> Array:
    """The most ordinary frame's coefficients, then those furthest from the ones taken."""
    # Of a day and a night, the day shows more.
    light = np.square(coefficients).sum(axis=1) + 1e-6
    middle = np.quantile(coefficients, 0.5, axis=0, weights=light, method="inverted_cdf")
    taken = [np.abs(coefficients - middle).sum(axis=1).argmin()]
    gaps = np.full(len(coefficients), np.inf)
    while len(taken) < _MOST_PROTOTYPES:
        gaps = np.minimum(gaps, np.linalg.norm(coefficients - coefficients[taken[-1]], axis=1))
        if gaps.max() < 1:
            break
        taken.append(gaps.argmax())
    return coefficients[taken]


def background(basis: Array, coefficients: Array, layout: FrameFormat) -> Array:
    out = layout.empty()
    peak = np.float32(0 if layout.bits == 32 else layout.peak)
    weights = np.ascontiguousarray(coefficients, np.float32)
    combine(basis, weights, peak, np.empty(_BLOCK, np.float32), out)
    return out
