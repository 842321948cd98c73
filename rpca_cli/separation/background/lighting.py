"""Grows the plate into a low-rank start, taking only components that behave like light."""

from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.plate import ALIKE, DIFFERENT, distance
from rpca_cli.separation.background.regression import fit_basis, fit_coefficients
from rpca_cli.separation.grids import disc
from rpca_cli.separation.order import robust_deviation

MOST_RANK = 6
_LEAST_SPREAD = 0.2
_LEAST_STRENGTH = 0.35
_OBJECT_SIGMAS = 4.0


class Start(NamedTuple):
    """frames is about coefficients @ basis, except where `covered`."""

    basis: Pixels
    coefficients: Pixels
    covered: Pixels


def grow_start(frames: Pixels, plate: Pixels, rank: int | None, most_rank: int) -> Start:
    """`frames` are coarse. With `rank`, exactly that many components are taken."""
    flat = frames.reshape(len(frames), -1)
    basis = plate.reshape(1, -1) + np.float32(1e-3)
    coefficients = np.ones((len(frames), 1), np.float32)
    most = min(rank or max(1, min(most_rank, len(frames) // 3)), len(frames))
    # Screens, lamps and captions keep their look when the light changes.
    like_plate = distance(frames, plate) < ALIKE
    while True:
        coefficients = fit_coefficients(flat[:, ::5], basis[:, ::5], coefficients)
        residual = (flat - coefficients @ basis).reshape(frames.shape)
        covered = _objects(residual, like_plate)
        if len(basis) == most:
            break
        residual *= ~covered[:, None]
        pattern, weights = _leading_component(residual.reshape(flat.shape))
        if rank is None and not _is_light(pattern.reshape(plate.shape), weights):
            break
        coefficients = np.column_stack([coefficients, weights])
        prior = np.vstack([basis, np.zeros_like(pattern)])
        basis = fit_basis(flat, covered, coefficients, prior, [plate.shape[1:]] * len(plate))
    return Start(basis.reshape(-1, *plate.shape), coefficients, covered)


def _objects(residual: Pixels, like_plate: Pixels) -> Pixels:
    """What stands out of both its frame and its pixel's robust deviation."""
    size = np.abs(residual).sum(axis=1)
    by_frame = np.median(size[:, ::3, ::3], axis=(1, 2))
    by_pixel = robust_deviation(size[:: -(-len(size) // 32)], 0.2)
    limit = np.maximum(
        np.maximum(6 * by_pixel, DIFFERENT), _OBJECT_SIGMAS * by_frame[:, None, None]
    )
    covered: Pixels = ((size > limit) & ~like_plate).view(np.uint8)
    for mask in covered:
        mask[:] = cv2.dilate(cv2.morphologyEx(mask, cv2.MORPH_CLOSE, disc(2)), disc(1))
    return covered.view(bool)


def _leading_component(residual: Pixels) -> tuple[Pixels, Pixels]:
    """Its weights have a mean square of one, so the pattern is in grey levels."""
    sparse = residual[:, ::3]
    weights = np.linalg.eigh(sparse @ sparse.T)[1][:, -1] * np.float32(np.sqrt(len(residual)))
    return weights @ residual / len(residual), weights


def _is_light(pattern: Pixels, weights: Pixels) -> bool:
    energy = np.square(pattern).sum(axis=0).astype(float)
    if energy.mean() < _LEAST_STRENGTH**2:
        return False
    return bool(energy.mean() ** 2 / np.square(energy).mean() >= _LEAST_SPREAD)
