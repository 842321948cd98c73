"""Stitches a moving camera's backgrounds into pictures of the empty scene."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import resize, to_picture
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.camera.registration import (
    corners_of,
    is_plausible,
    outline,
    refined,
    scaled,
    shifted,
)
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.morphology import disc

# In pixels: the most that a frame takes up, and the most that a panorama has.
_FRAME_PIXELS, MOST_PIXELS = 1_000_000, 8_000_000
# A view whose area a turn or a zoom has changed by this factor begins a new panorama.
_MOST_ZOOM = 6.0
_PREVIEW_SIDE = 1400


class Stitched(NamedTuple):
    png: bytes
    # A JPEG with the camera's path drawn on it.
    preview: bytes
    first_frame: int
    last_frame: int
    width: int
    height: int
    # Where the first frame's top left corner is.
    origin: list[int]


class Panorama:
    """Homographies given to it take a frame's working pixels to those of its first frame."""

    def __init__(self, grids: Grids, first_frame: int) -> None:
        self._grids, self._frames = grids, [first_frame, first_frame]
        shrink = min(1.0, math.sqrt(_FRAME_PIXELS / (grids.full.width * grids.full.height)))
        self._zoom = shrink * grids.full.width / grids.working.width
        self._shape = tuple(round(side * self._zoom) for side in grids.shape)
        self._origin = np.zeros(2, int)
        self._picture: Pixels = np.zeros((*self._shape, 3), np.uint8)
        self._weights: Pixels = np.zeros(self._shape, np.float32)
        self._path: list[Pixels] = []
        # A frame is best in its middle.
        rows, columns = (np.hanning(side + 2)[1:-1].astype(np.float32) for side in self._shape)
        self._taper = np.outer(rows, columns) ** 2 + np.float32(1e-6)

    def _placed(self, to_first: Pixels) -> Pixels:
        placed: Pixels = shifted(*-self._origin) @ scaled(to_first, self._zoom, self._zoom)
        return placed

    def has_room(self, to_first: Pixels) -> bool:
        if not is_plausible(to_first, self._grids.shape, _MOST_ZOOM):
            return False
        corners = np.vstack(
            [outline(self._placed(to_first), self._shape), (0, 0), self._weights.shape[::-1]]
        )
        return bool(np.ptp(corners, axis=0).prod() <= MOST_PIXELS)

    def anchored(self, view: Pixels, things: Pixels, to_first: Pixels) -> Pixels:
        """`to_first`, corrected against what is there already, so that errors do not add up."""
        back = np.linalg.inv(shifted(*-self._origin) @ scaled(to_first, 1, self._zoom))
        there, weights = (
            cv2.warpPerspective(each, back, view.shape[::-1])
            for each in (self._picture, self._weights)
        )
        usable = cv2.erode((weights > 0).view(np.uint8) & (things ^ 1), disc(8))
        grey = cv2.cvtColor(there, cv2.COLOR_RGB2GRAY)
        grey = np.where(weights > 0, grey, view)
        better: Pixels = to_first @ np.linalg.inv(
            refined(view, corners_of(view, usable), grey, np.eye(3))
        )
        return better

    def follow(self, number: int, to_first: Pixels) -> None:
        self._frames[1] = number
        if number % max(1, (number - self._frames[0]) // 200) == 0:
            self._path.append(
                outline(self._placed(to_first), self._shape).mean(axis=0) + self._origin
            )

    def paste(self, background: Pixels, trust: Pixels, to_first: Pixels) -> None:
        """`background` is a full-size frame, and `trust` is 0 to 1 on the working grid."""
        corners = outline(self._placed(to_first), self._shape)
        self._grow(
            np.floor(corners.min(axis=0) + 0.5).astype(int),
            np.ceil(corners.max(axis=0) - 0.5).astype(int),
        )
        corners = outline(self._placed(to_first), self._shape)
        low = np.floor(corners.min(axis=0)).astype(int).clip(0)
        high = np.minimum(np.ceil(corners.max(axis=0)).astype(int), self._weights.shape[::-1])
        span, size = np.s_[low[1] : high[1], low[0] : high[0]], (high - low).tolist()
        motion = shifted(*-low) @ self._placed(to_first)
        picture = resize(to_picture(background, self._grids.full), self._shape)
        picture = cv2.warpPerspective(
            picture, motion, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        )
        # A closer view shows more.
        closeness = math.prod(self._shape) / cv2.contourArea(corners.astype(np.float32))
        weights = resize(trust, self._shape) * self._taper * np.float32(closeness**2)
        weights = cv2.warpPerspective(weights, motion, size, flags=cv2.INTER_NEAREST)
        held, before = self._picture[span], self._weights[span]
        shared = (np.minimum(weights, before) > 1e-3).view(np.uint8)
        if cv2.countNonZero(shared) > shared.size / 50:
            exposure = (sum(cv2.mean(held, shared)) + 1) / (sum(cv2.mean(picture, shared)) + 1)
            picture = cv2.convertScaleAbs(picture, alpha=exposure)
        total = before + weights
        share = weights / (total + np.float32(1e-30))
        held[:] = cv2.blendLinear(picture, np.ascontiguousarray(held), share, 1 - share)
        before[:] = total

    def _grow(self, low: Pixels, high: Pixels) -> None:
        before, after = (-low).clip(0), (high - self._weights.shape[::-1]).clip(0)
        if before.any() or after.any():
            margins = (int(before[1]), int(after[1]), int(before[0]), int(after[0]))
            self._picture = cv2.copyMakeBorder(self._picture, *margins, cv2.BORDER_CONSTANT)
            self._weights = cv2.copyMakeBorder(self._weights, *margins, cv2.BORDER_CONSTANT)
            self._origin -= before

    def finish(self) -> Stitched:
        seen = self._weights > 0
        picture = cv2.cvtColor(self._picture, cv2.COLOR_RGB2BGRA)
        picture[~seen] = 0
        height, width = seen.shape
        shrink = min(1.0, _PREVIEW_SIDE / max(seen.shape))
        preview = np.where(seen[..., None], picture[..., :3], np.uint8(128))
        preview = cv2.resize(preview, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        path = ((np.array(self._path) - self._origin) * shrink).round().astype(np.int32)
        for colour, thickness in (((0, 0, 0), 4), ((0, 220, 255), 2)):
            cv2.polylines(preview, [path], False, colour, thickness, cv2.LINE_AA)
            cv2.circle(preview, path[0].tolist(), 3 + thickness, colour, -1, cv2.LINE_AA)
        png, jpeg = (
            cv2.imencode(*each)[1].tobytes() for each in ((".png", picture), (".jpg", preview))
        )
        return Stitched(
            png, jpeg, self._frames[0], self._frames[1], width, height, (-self._origin).tolist()
        )
