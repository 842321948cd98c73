"""Tells changes of light from objects, on the coarse grid."""

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.images import DARK, log_luma, structure
from rpca_cli.solvers.base import Factors

MOST_RANK = 6
# Light is either spread over this share of the frame, or keeps this share of itself in a blur.
_LEAST_SPREAD, _LEAST_SMOOTHNESS = 0.2, 0.7
# Grain keeps less than this. A codec renews it at each key frame, all over the frame.
_GRAIN_SMOOTHNESS = 0.15
# In grey levels, as a root mean square over all frames and pixels.
_LEAST_STRENGTH = 0.35
# The directions of pure noise have energies within this ratio of their median.
_OVER_NOISE = 4.0
# Against having seen a pixel in every frame.
_GUESS_WEIGHT = 0.05


def gains(frames: Image, plate: Image) -> Image:
    """Each frame's brightness over the plate's, judged where it shows the plate's structure."""
    expected = structure(log_luma(plate[0]))
    found = np.empty(len(frames), np.float32)
    lit = np.maximum(plate[0, ::2, ::2], DARK).ravel()
    for index, frame in enumerate(frames):
        seen = structure(log_luma(frame[0]))
        shared, total = (
            cv2.blur(each, (7, 7))[::2, ::2].ravel()
            for each in (2 * seen * expected, seen * seen + expected * expected)
        )
        weights = (np.maximum(shared / (total + 0.01), 0) ** 4 + 1e-4) * lit
        ratios = (frame[0, ::2, ::2] - plate[0, ::2, ::2]).ravel() / lit + 1
        order = np.argsort(ratios)
        below = np.cumsum(weights[order])
        found[index] = ratios[order[np.searchsorted(below, below[-1] / 2)]]
    return found


def leading_direction(residual: Image) -> tuple[Factors, bool]:
    """Where a further component would start, and whether it stands out of the noise."""
    flat = residual.reshape(len(residual), -1)
    sparse = flat[:, ::3]
    energies, directions = np.linalg.eigh(sparse @ sparse.T)
    # With weights of unit mean square, the pattern is in grey levels.
    weights = directions[:, -1:] * np.float32(np.sqrt(len(flat)))
    stands_out = energies[-1] > _OVER_NOISE * np.median(energies)
    return Factors(flat.T @ weights / len(flat), weights), bool(stands_out)


def inpainted(added: Factors, occluded: Mask, plate: Image) -> Factors:
    """The light goes on smoothly behind whatever stood in it for as long as it shone."""
    shown = np.tensordot(np.square(added.right[:, 0]) / len(occluded), ~occluded, 1).astype(
        np.float32
    )
    lit = np.maximum(plate[0], DARK)
    pattern = added.left.reshape(plate.shape)
    around = np.stack([_widely(plane / lit) for plane in pattern]) * lit / (_widely(shown) + 1e-6)
    whole = (pattern + _GUESS_WEIGHT * around) / (shown + _GUESS_WEIGHT)
    return Factors(whole.reshape(-1, 1), added.right)


def _widely(picture: Image) -> Image:
    near: Image = cv2.GaussianBlur(picture, (0, 0), 2)
    return cv2.scaleAdd(cv2.GaussianBlur(picture, (0, 0), 8), 0.02, near)


def is_light(pattern: Image, plate: Image) -> bool:
    energy = np.square(pattern).sum(axis=0).astype(float)
    if energy.mean() < _LEAST_STRENGTH**2:
        return False
    if energy.mean() ** 2 / np.square(energy).mean() >= _LEAST_SPREAD:
        return _smoothness(pattern / np.maximum(plate[0], DARK)) > _GRAIN_SMOOTHNESS
    return _smoothness(pattern[:1] / np.maximum(plate[0], DARK)) > _LEAST_SMOOTHNESS


def _smoothness(planes: Image) -> float:
    kept = sum(np.square(cv2.GaussianBlur(plane, (0, 0), 2)).sum() for plane in planes)
    return float(kept / (np.square(planes).sum() + 1e-12))
