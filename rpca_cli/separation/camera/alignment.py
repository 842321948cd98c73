"""Camera motion: shake, which is undone, and pans and zooms, which are reported."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.order import order_statistic

_TRACKING_PIXELS = 120_000
_CORNERS = 80
_LEAST_CORNERS = 10
_PROBES = 13
# As fractions of the frame's diagonal.
_LEAST_SHAKE = 0.0008
_MOST_SHAKE = 0.08
_LEAST_PAN = 0.12
_WORTHWHILE = 0.85


def tracking_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side // 2 for side in shape) if math.prod(shape) > _TRACKING_PIXELS else shape


def tracking_view(luma: Pixels) -> Pixels:
    return cv2.convertScaleAbs(resize(luma, tracking_shape(luma.shape)))


class Aligner:
    """Measures affine maps from a reference view to others, in fractions of width and height."""

    def __init__(self, reference: Pixels) -> None:
        self.reference = reference
        spacing = math.sqrt(reference.size) / 16
        self._corners: Any = cv2.goodFeaturesToTrack(
            reference, _CORNERS, 0.005, spacing, blockSize=5
        )

    def measure(self, view: Pixels) -> Pixels | None:
        """None when most corners agree on no one motion."""
        if self._corners is None or len(self._corners) < _LEAST_CORNERS:
            return None
        view = cv2.convertScaleAbs(
            view, alpha=cv2.mean(self.reference)[0] / max(cv2.mean(view)[0], 1)
        )
        no_guess: Any = None
        moved, found, _ = cv2.calcOpticalFlowPyrLK(
            self.reference, view, self._corners, no_guess, winSize=(16, 16), criteria=(3, 10, 0.03)
        )
        kept = found.ravel() > 0
        if kept.sum() < _LEAST_CORNERS:
            return None
        motion, agreeing = cv2.estimateAffine2D(
            self._corners[kept], moved[kept], ransacReprojThreshold=1.0, maxIters=200
        )
        if motion is None or agreeing.sum() < max(_LEAST_CORNERS, 0.3 * len(self._corners)):
            return None
        to_pixels = _to_pixels(view.shape)
        relative: Pixels = np.linalg.inv(to_pixels) @ np.vstack([motion, (0, 0, 1)]) @ to_pixels
        return relative

    def shake(self, view: Pixels) -> Pixels:
        motion = self.measure(view)
        motion = self._shift(view) if motion is None else motion
        return np.eye(3) if reach(motion) > 2 * _MOST_SHAKE else motion

    def _shift(self, view: Pixels) -> Pixels:
        """A jolt blurs the corners away, but phase correlation still finds the whole view."""
        window = cv2.createHanningWindow(view.shape[::-1], cv2.CV_32F)
        reference, moved = (each.astype(np.float32) for each in (self.reference, view))
        motion = np.eye(3)
        motion[:2, 2] = np.divide(cv2.phaseCorrelate(reference, moved, window)[0], view.shape[::-1])
        # In a bare scene the strongest match may be something that passes.
        before, after = (
            _difference(each, view) for each in (self.reference, warp_plane(self.reference, motion))
        )
        return motion if after < before else np.eye(3)


def _to_pixels(shape: tuple[int, ...]) -> Pixels:
    return np.array([[shape[1], 0, -0.5], [0, shape[0], -0.5], [0, 0, 1]])


def reach(motion: Pixels) -> float:
    """How far the frame's corners move on average, as a fraction of its diagonal."""
    corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
    return float(np.linalg.norm(motion @ corners - corners, axis=0).mean() / math.sqrt(2))


def warp_plane(plane: Pixels, motion: Pixels, outside: float | None = None) -> Pixels:
    """Move a plane by `motion`. What comes from beyond its border is `outside`, or the border."""
    to_pixels = _to_pixels(plane.shape)
    matrix = (to_pixels @ motion @ np.linalg.inv(to_pixels))[:2]
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    return cv2.warpAffine(
        plane, matrix, plane.shape[::-1], borderMode=border, borderValue=(outside or 0,)
    )


def warp(pixels: Pixels, kind: FrameFormat, motion: Pixels) -> Pixels:
    return np.concatenate([warp_plane(plane, motion).ravel() for plane in kind.planes(pixels)])


def survey_camera(lumas: Sequence[Pixels]) -> tuple[Aligner | None, bool]:
    """An aligner if undoing shake makes the frames more alike, and whether the camera travels."""
    views = [tracking_view(luma) for luma in lumas[:: -(-len(lumas) // _PROBES)]]
    if len(views) < 3 or min(views[0].shape) < 32:
        return None, False
    typical = _median(views)
    motions = [motion for motion in map(Aligner(typical).measure, views) if motion is not None]
    reaches = [reach(motion) for motion in motions]
    all_tracked = len(motions) > 0.8 * len(views)
    if all_tracked and np.quantile(reaches, 0.8) < _LEAST_SHAKE:
        return None, False
    if (not all_tracked or max(reaches) > _MOST_SHAKE / 2) and _travels(lumas):
        return None, True
    # The median of shaken frames is blurred, so it is sharpened by aligning to a real frame.
    aligner = Aligner(min(views, key=lambda view: cv2.norm(view, typical, cv2.NORM_L1)))
    steadied = [warp_plane(view, np.linalg.inv(aligner.shake(view))) for view in views]
    helps = _scatter(steadied) < _WORTHWHILE * _scatter([_blurred_alike(view) for view in views])
    return (Aligner(_median(steadied)) if helps else None), False


def _travels(lumas: Sequence[Pixels]) -> bool:
    position, furthest = np.eye(3), 0.0
    views = map(tracking_view, lumas[:: -(-len(lumas) // 48)])
    steps = [Aligner(before).measure(after) for before, after in itertools.pairwise(views)]
    for step in steps:
        if step is not None:
            position = step @ position
            furthest = max(furthest, reach(position))
    # A large object can carry the corners for a while; a travelling camera keeps moving.
    moving = sum(step is not None and reach(step) > 2 * _LEAST_SHAKE for step in steps)
    return furthest > _LEAST_PAN and moving >= 0.2 * len(steps)


def _median(views: Sequence[Pixels]) -> Pixels:
    return order_statistic(views, len(views) // 2)


def _blurred_alike(view: Pixels) -> Pixels:
    """Interpolation smooths noise, which must not pass for a gain from alignment."""
    shift = np.eye(3)
    shift[:2, 2] = 0.25 / view.shape[1], 0.25 / view.shape[0]
    return warp_plane(view, shift)


def _scatter(views: Sequence[Pixels]) -> float:
    typical = _median(views)
    return float(np.mean([_difference(view, typical) for view in views]))


def _difference(first: Pixels, second: Pixels) -> float:
    return float(np.minimum(cv2.absdiff(first, second), 30).mean())
