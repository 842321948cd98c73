"""Homographies between views, in pixels, from corners that are spread over the whole frame."""

import math
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Homography, Image, Mask
from rpca_cli.solvers.base import Array

# One corner a cell, so that a busy object has no more votes than its area.
_CELLS = 260
_LEAST_CORNERS = 12
# In pixels: the error of a corner that agrees.
_AGREEMENT = 1.0
# Between views that can be compared, areas change by less than this factor.
_MOST_ZOOM = 3.0
_NO_GUESS: Any = None


class Match(NamedTuple):
    # From the first view's pixels to the second's.
    homography: Homography
    # The shares of the tracked corners that agree, and of the frame that they span.
    agreeing: float
    span: float
    # The share of the frame spanned by corners that have not moved at all, if there are enough.
    resting_span: float


def corners_of(view: Image, usable: Mask | None = None) -> Array:
    side = max(4, round(math.sqrt(view.size / _CELLS)))
    rows, columns = view.shape[0] // side, view.shape[1] // side
    strength = cv2.cornerMinEigenVal(view, 5)
    if usable is not None:
        strength[usable == 0] = 0
    cells: Mask = strength[: rows * side, : columns * side].reshape(rows, side, columns, side)
    cells = cells.transpose(0, 2, 1, 3).reshape(rows * columns, -1)
    best, (row, column) = cells.argmax(axis=1), np.divmod(np.arange(len(cells)), columns)
    points = np.column_stack([column * side + best % side, row * side + best // side])
    peaks = cells.max(axis=1)
    corners: Array = points[peaks > max(3e-5, 0.01 * np.quantile(peaks, 0.9))].astype(np.float32)
    return corners


def match(first: Image, corners: Array, second: Image, levels: int = 4) -> Match | None:
    """None if too few of the first view's `corners` agree on one motion."""
    if len(corners) < _LEAST_CORNERS:
        return None
    moved, found, errors = cv2.calcOpticalFlowPyrLK(
        first,
        _in_light_of(first, second),
        corners,
        _NO_GUESS,
        winSize=(16, 16),
        maxLevel=levels,
        criteria=(3, 12, 0.02),
    )
    kept = (found.ravel() > 0) & (errors.ravel() < 0.6 * cv2.meanStdDev(first)[1].item() + 2)
    if kept.sum() < _LEAST_CORNERS:
        return None
    before, after = corners[kept], moved[kept]
    homography, agrees = cv2.findHomography(before, after, cv2.RANSAC, _AGREEMENT, maxIters=300)
    if homography is None or agrees.sum() < max(_LEAST_CORNERS, 0.15 * len(corners)):
        return None
    if not is_plausible(homography, first.shape):
        return None
    rests = np.linalg.norm(after - before, axis=1) < _AGREEMENT / 4
    spans = (_area(before[each]) / first.size for each in (agrees.ravel() > 0, rests))
    return Match(homography, float(agrees.mean()), *spans)


def _area(points: Array) -> float:
    return cv2.contourArea(cv2.convexHull(points)) if len(points) >= _LEAST_CORNERS else 0.0


def rematch(key: Image, corners: Array, view: Image, guess: Homography) -> Match | None:
    """What is left between `key` and `view`, once `guess` has taken the view to the key."""
    warped = cv2.warpPerspective(
        view, guess, key.shape[::-1], dst=key.copy(), borderMode=cv2.BORDER_TRANSPARENT
    )
    back = moved_points(np.linalg.inv(guess), corners)
    seen = ((back > 8) & (back < np.subtract(view.shape[::-1], 8))).all(axis=1)
    return match(key, corners[seen], warped, levels=2)


def refined(key: Image, corners: Array, view: Image, guess: Homography) -> Homography:
    """`guess` takes `view` to `key`. Measured against the key itself, errors do not add up."""
    found = rematch(key, corners, view, guess)
    if found is None or found.span < 0.15:
        return guess
    better: Homography = np.linalg.inv(found.homography) @ guess
    return better if is_plausible(better, view.shape) else guess


def _in_light_of(first: Image, second: Image) -> Image:
    return cv2.convertScaleAbs(second, alpha=(cv2.mean(first)[0] + 1) / (cv2.mean(second)[0] + 1))


def moved_points(homography: Homography, points: Array) -> Array:
    moved = points @ homography[:, :2].T + homography[:, 2]
    flat: Array = (
        moved[:, :2] / np.maximum(moved[:, 2:] / homography[2, 2], 1e-6) / homography[2, 2]
    )
    return flat


def outline(homography: Homography, shape: tuple[int, ...]) -> Array:
    """Where a frame's four corners go."""
    return moved_points(homography, np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * shape[1::-1])


def is_plausible(homography: Homography, shape: tuple[int, ...], zoom: float = _MOST_ZOOM) -> bool:
    corners = outline(homography, shape)
    if not np.isfinite(corners).all() or not cv2.isContourConvex(corners.astype(np.float32)):
        return False
    sides = np.linalg.norm(corners - np.roll(corners, -1, axis=0), axis=1) / (shape[1::-1] * 2)
    return bool(sides.max() ** 2 < zoom and sides.min() ** 2 > 1 / zoom)


def scaled(homography: Homography, before: float, after: float) -> Homography:
    """The same motion, from a grid `before` times as fine to one `after` times as fine."""

    def zoom(factor: float) -> Homography:
        return np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])

    changed: Homography = zoom(after) @ homography @ zoom(1 / before)
    return changed


def shifted(across: float, down: float) -> Homography:
    return np.array([[1, 0, across], [0, 1, down], [0, 0, 1]], float)
