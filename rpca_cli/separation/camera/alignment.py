"""Finds a fixed camera's view in a frame: undoes its shake, or tells that the view is gone."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.laziness import lazy
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import FrameFormat, Homography, Image, Pixels
from rpca_cli.separation.images import log_luma, order_statistic, spread_out
from rpca_cli.solvers.base import Array

_TRACKING_PIXELS = 120_000
_CORNERS = 80
_LEAST_CORNERS = 10
_PROBES = 13
# As a fraction of the frame's diagonal.
_MOST_SHAKE = 0.08
_EDGE_POINTS = 160
# In pixels of the view. A smaller shift is left to the model, since undoing it would only blur.
_LEAST_SHIFT = 1.0
# Shares of the edges: in place in a view at rest, and brought back by a motion worth undoing.
_AT_REST, _BROUGHT_BACK = 0.6, 0.15
# A block shows the scene if it keeps this share of its texture. With 256 pixels, chance reaches
# about half of that.
_KEPT_TEXTURE, _BLOCK = 0.4, 16
# A frame is a view of the scene if this share of the blocks show it: more than a clock covers.
_LEAST_SHOWN = 0.1
# In grey levels: the range of a blank picture, once its noise is averaged away.
_BLANK = 4


def tracking_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side // 2 for side in shape) if math.prod(shape) > _TRACKING_PIXELS else shape


def tracking_view(luma: Image) -> Image:
    return cv2.convertScaleAbs(resize(luma, tracking_shape(luma.shape)))


class Location(NamedTuple):
    """What a view has of the reference."""

    # As `Aligner.shake` gives it.
    shake: Homography | None
    # The share of the scene's textured blocks that it shows in focus, in whatever light.
    shown: float
    is_blank: bool = False
    # Too dark for its texture to be judged.
    is_dark: bool = False

    def is_view(self, is_recognisable: bool) -> bool:
        """In a crowd or on open water, where little ever shows, only a blank is no view."""
        return not (self.shown < _LEAST_SHOWN if is_recognisable else self.is_blank)


class Aligner:
    """Measures affine maps from a reference view to others, in fractions of width and height."""

    def __init__(self, reference: Image) -> None:
        self.reference = reference
        self._edges = [_Edges(reference, step) for step in (1, reference.shape[1])]

    @lazy
    def _corners(self) -> Any:
        spacing = math.sqrt(self.reference.size) / 16
        return cv2.goodFeaturesToTrack(self.reference, _CORNERS, 0.005, spacing, blockSize=5)

    def measure(self, view: Image) -> Homography | None:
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
        to_pixels = pixels_of(view.shape)
        relative: Homography = np.linalg.inv(to_pixels) @ np.vstack([motion, (0, 0, 1)]) @ to_pixels
        return relative

    def shake(self, view: Image) -> Homography | None:
        """None if the camera is where it was, or no motion brings its edges back."""
        before = self._in_place(view)
        if before >= _AT_REST:
            return None
        motion = self.measure(view)
        motion = self._shift(view) if motion is None else motion
        if not _LEAST_SHIFT / math.hypot(*view.shape) < reach(motion) < 2 * _MOST_SHAKE:
            return None
        after = self._in_place(warp_plane(view, np.linalg.inv(motion)))
        return motion if after >= before + _BROUGHT_BACK else None

    def locate(self, view: Image) -> Location:
        shake, reference = self.shake(view), self.reference
        if shake is not None:
            view = warp_plane(view, np.linalg.inv(shake))
        if min(edges.share_sharp(view) for edges in self._edges) > 1 / 2:
            return Location(shake, 1.0)
        if is_blank(view) and not is_blank(reference):
            return Location(None, 0.0, is_blank=True)
        # The dark hides texture too, and what shines in it is worth a mask.
        if cv2.mean(view)[0] < cv2.mean(reference)[0] / 2:
            return Location(shake, 1.0, is_dark=True)
        seen, usual = _texture(view), self._texture
        shared, own, known = (_block_means(each) for each in (seen * usual, seen**2, usual**2))
        # The slope of one on the other, or twice their correlation if that is less.
        kept = shared / (np.maximum(known, np.sqrt(own * known) / 2) + 1e-9)
        return Location(shake, float(np.mean(kept[known >= np.median(known)] > _KEPT_TEXTURE)))

    @lazy
    def _texture(self) -> Image:
        return _texture(self.reference)

    def is_at_rest(self, view: Image) -> bool:
        return self._in_place(view) >= _AT_REST

    def has_stayed(self, view: Image) -> bool:
        """Also by the corners, since a lone frame's strongest edges may be an object's."""
        if self.is_at_rest(view):
            return True
        motion = self.measure(view)
        return motion is not None and reach(motion) * math.hypot(*view.shape) < _LEAST_SHIFT

    def _in_place(self, view: Image) -> float:
        return min(edges.share_in_place(view) for edges in self._edges)

    def _shift(self, view: Image) -> Homography:
        """A jolt blurs the corners away, but phase correlation still finds the whole view."""
        window = cv2.createHanningWindow(view.shape[::-1], cv2.CV_32F)
        reference, moved = (each.astype(np.float32) for each in (self.reference, view))
        motion = np.eye(3)
        motion[:2, 2] = np.divide(cv2.phaseCorrelate(reference, moved, window)[0], view.shape[::-1])
        return motion


def is_blank(view: Image) -> bool:
    """A burned-in clock may remain on it."""
    low, high = np.quantile(_block_means(view), [0.02, 0.98])
    return bool(high - low < _BLANK)


def _block_means(picture: Image) -> Image:
    rows, columns = (max(1, side // _BLOCK) for side in picture.shape)
    whole = picture[: rows * _BLOCK, : columns * _BLOCK]
    return cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)


def _texture(view: Image) -> Image:
    logs = log_luma(view.astype(np.float32))
    texture: Image = logs - cv2.blur(logs, (5, 5))
    return texture


class _Edges:
    """Points on strong edges across one axis, which show cheaply that nothing has shifted."""

    def __init__(self, view: Image, step: int) -> None:
        flat = view.ravel().astype(np.float32)
        rises = np.abs(flat[2 * step :] - flat[: -2 * step])
        stretches = rises[: len(rises) // _EDGE_POINTS * _EDGE_POINTS].reshape(_EDGE_POINTS, -1)
        places = stretches.argmax(axis=1) + np.arange(_EDGE_POINTS) * stretches.shape[1]
        # Sky and bare walls have no edge to go by.
        places = places[rises[places] >= np.median(rises[places])]
        self._places = places + step * np.arange(3)[:, None]
        self._rest, self._heights = self._crossings(view), self._rises(view)

    def _crossings(self, view: Image) -> Image:
        """Where each edge is, in pixels, whatever the light."""
        before, at, after = view.ravel()[self._places].astype(np.float32)
        crossings: Image = 2 * (at - before) / (after - before + 0.01) + 9 * np.sign(after - before)
        return crossings

    def _rises(self, view: Image) -> Array:
        before, _, after = view.ravel()[self._places].astype(np.float32)
        rises: Array = after - before
        return rises

    def share_sharp(self, view: Image) -> float:
        """The share that is in place, and at least half as steep as it was."""
        steep = self._rises(view) * self._heights > np.square(self._heights) / 2
        return float(np.mean(steep & (np.abs(self._crossings(view) - self._rest) < _LEAST_SHIFT)))

    def share_in_place(self, view: Image) -> float:
        held = np.abs(self._crossings(view) - self._rest) < _LEAST_SHIFT / 2
        return np.count_nonzero(held) / len(held)


def pixels_of(shape: tuple[int, ...]) -> Homography:
    """From fractions of the width and height to pixels."""
    return np.array([[shape[1], 0, -0.5], [0, shape[0], -0.5], [0, 0, 1]])


def reach(motion: Homography) -> float:
    """How far the frame's corners move on average, as a fraction of its diagonal."""
    corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
    return float(np.linalg.norm(motion @ corners - corners, axis=0).mean() / math.sqrt(2))


def warp_plane(plane: Image, motion: Homography, outside: float | None = None) -> Image:
    """Move a plane by `motion`. What comes from beyond its border is `outside`, or the border."""
    to_pixels = pixels_of(plane.shape)
    matrix = (to_pixels @ motion @ np.linalg.inv(to_pixels))[:2]
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    return cv2.warpAffine(
        plane, matrix, plane.shape[::-1], borderMode=border, borderValue=(outside or 0,)
    )


def warp(pixels: Pixels, layout: FrameFormat, motion: Homography) -> Pixels:
    return np.concatenate([warp_plane(plane, motion).ravel() for plane in layout.planes(pixels)])


def reference_aligner(lumas: Sequence[Image]) -> Aligner | None:
    """An aligner to the camera's usual place."""
    lumas = [luma for luma in lumas if not is_blank(luma[::2, ::2])] or lumas
    views = [tracking_view(lumas[probe]) for probe in spread_out(len(lumas), _PROBES)]
    if len(views) < 3 or min(views[0].shape) < 32:
        return None
    typical = _median(views)
    # The median of shaken frames is blurred, so it is sharpened by aligning to a real frame.
    aligner = Aligner(min(views, key=lambda view: cv2.norm(view, typical, cv2.NORM_L1)))
    steadied = [
        view if shake is None else warp_plane(view, np.linalg.inv(shake))
        for view, shake in zip(views, map(aligner.shake, views), strict=True)
    ]
    return Aligner(_median(steadied))


def _median(views: Sequence[Image]) -> Image:
    return order_statistic(views, len(views) // 2)
