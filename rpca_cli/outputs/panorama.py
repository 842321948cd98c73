"""panorama.png: a moving camera's backgrounds, stitched; and panorama_2.png on, if it is full."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import resize, to_picture
from rpca_cli.media.frames import Homography, Image, Indices, Mask, Pixels
from rpca_cli.media.images.pictures import with_tags, write_png
from rpca_cli.outputs.sink import Findings, PartResult, Sink
from rpca_cli.pipeline.results import FrameResult, WindowResult
from rpca_cli.separation.camera.flow import Stretch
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
from rpca_cli.solvers.base import Array

# In pixels: the most that a frame takes up, and the most that a panorama has.
_FRAME_PIXELS, MOST_PIXELS = 1_000_000, 8_000_000
# A view whose area a turn or a zoom has changed by this factor begins a new panorama.
_MOST_ZOOM = 6.0
_PREVIEW_SIDE = 1400
# Of a window's panoramas, the longest are kept. Neighbouring frames add little to each other.
_MOST_PANORAMAS, _PASTE_EVERY = 12, 6
# Behind an object, the background is other frames' and has lost its finest texture.
_HIDDEN_TRUST = np.float32(0.02)


class PanoramaSink(Sink):
    """A fixed camera's panorama is its still. It is written only if it was asked for by name."""

    can_join = True

    def open(self) -> None:
        self._grids = Grids(self.run.format)
        self._entries: list[dict[str, Any]] = []
        self._stitched: list[Stitched] = []
        self._panorama: Panorama | None = None
        self._key_to_first: Homography = np.eye(3)
        # For the page: the one that spans the most frames.
        self._longest, self._preview = -1, b""

    def on_frame(self, result: FrameResult) -> None:
        if (view := result.prediction.view) is None:
            return
        served, number = view.stretch.served, result.timing.number
        index = number - served[0].frame.timing.number
        if index == 0:
            self._place(view.stretch)
        if self._panorama is not None:
            to_first = self._key_to_first @ view.to_key
            self._panorama.follow(number, to_first)
            if index % _PASTE_EVERY == 0 or index == len(served) - 1:
                trust = np.where(cv2.dilate(view.objects, disc(3)), _HIDDEN_TRUST, np.float32(1))
                self._panorama.paste(result.background, trust * (view.known > 127), to_first)

    def _place(self, stretch: Stretch) -> None:
        """Find the stretch's place on the panorama, or begin a new one."""
        if self._panorama is not None and stretch.to_last_key is not None:
            guess, key = self._key_to_first @ stretch.to_last_key, stretch.key
            if all(self._panorama.has_room(guess @ each.to_key) for each in stretch.served):
                self._key_to_first = self._panorama.anchored(key.view, key.objects, guess)
                return
        self._finish_panorama()
        if len(stretch.columns) > 1:
            self._panorama = Panorama(self._grids, stretch.served[0].frame.timing.number)
            self._key_to_first = np.linalg.inv(stretch.served[0].to_key)

    def _finish_panorama(self) -> None:
        if self._panorama is not None:
            self._stitched.append(self._panorama.finish())
            if len(self._stitched) > _MOST_PANORAMAS:
                self._stitched.remove(
                    min(self._stitched, key=lambda p: p.last_frame - p.first_frame)
                )
        self._panorama = None

    def on_window(self, window: WindowResult) -> None:
        self._finish_panorama()
        is_asked_for = self.name in self.settings.outputs
        is_fixed_view = is_asked_for and window.is_main and not window.model.is_moving
        if self._longest < 0 and (self._stitched or is_fixed_view):
            # A fixed camera's gives way to a longer window's, and to a moving camera's.
            self._entries.clear()
            if not self._stitched:
                layout, last = self.run.format, window.first + window.frames - 1
                path = self._next(window.first, last, layout.width, layout.height, [0, 0])
                write_png(path, window.model.still(), layout, False)
        for png, preview, first, last, *place in self._stitched:
            self._next(first, last, *place).write_bytes(with_tags(png, self.run.format.as_rgb()))
            if last - first > self._longest:
                self._longest, self._preview = last - first, preview
        self._stitched.clear()

    def _next(self, first: int, last: int, *place: Any) -> Path:
        name = _file_name(len(self._entries))
        sizes = dict(zip(("width", "height", "origin"), place, strict=True))
        self._entries.append({"file": name, "first_frame": first, "last_frame": last, **sizes})
        return self.run.folder / name

    def close(self, findings: Findings) -> None:
        _list(self._entries, findings)
        if self._preview:
            findings.pictures["panorama"] = self._preview

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        joined: list[dict[str, Any]] = []
        for part in parts:
            for entry in part.report.get("panoramas", []):
                joined.append(entry | {"file": _file_name(len(joined))})
                shutil.copyfile(part.folder / entry["file"], self.run.folder / joined[-1]["file"])
        _list(joined, findings)


def _file_name(index: int) -> str:
    return f"panorama_{index + 1}.png" if index else "panorama.png"


def _list(entries: list[dict[str, Any]], findings: Findings) -> None:
    """The report stays the last of the files."""
    findings.report["panoramas"] = entries
    findings.report["files"][-1:-1] = [entry["file"] for entry in entries]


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
        self._picture: Image = np.zeros((*self._shape, 3), np.uint8)
        self._weights: Image = np.zeros(self._shape, np.float32)
        self._path: list[Array] = []
        # A frame is best in its middle.
        rows, columns = (np.hanning(side + 2)[1:-1].astype(np.float32) for side in self._shape)
        self._taper = np.outer(rows, columns) ** 2 + np.float32(1e-6)

    def _placed(self, to_first: Homography) -> Homography:
        placed: Homography = shifted(*-self._origin) @ scaled(to_first, self._zoom, self._zoom)
        return placed

    def has_room(self, to_first: Homography) -> bool:
        if not is_plausible(to_first, self._grids.shape, _MOST_ZOOM):
            return False
        corners = np.vstack(
            [outline(self._placed(to_first), self._shape), (0, 0), self._weights.shape[::-1]]
        )
        return bool(np.ptp(corners, axis=0).prod() <= MOST_PIXELS)

    def anchored(self, view: Image, objects: Mask, to_first: Homography) -> Homography:
        """`to_first`, corrected against what is there already, so that errors do not add up."""
        back = np.linalg.inv(shifted(*-self._origin) @ scaled(to_first, 1, self._zoom))
        there, weights = (
            cv2.warpPerspective(each, back, view.shape[::-1])
            for each in (self._picture, self._weights)
        )
        usable = cv2.erode((weights > 0).view(np.uint8) & (objects ^ 1), disc(8))
        grey = cv2.cvtColor(there, cv2.COLOR_RGB2GRAY)
        grey = np.where(weights > 0, grey, view)
        better: Homography = to_first @ np.linalg.inv(
            refined(view, corners_of(view, usable), grey, np.eye(3))
        )
        return better

    def follow(self, number: int, to_first: Homography) -> None:
        self._frames[1] = number
        if number % max(1, (number - self._frames[0]) // 200) == 0:
            self._path.append(
                outline(self._placed(to_first), self._shape).mean(axis=0) + self._origin
            )

    def paste(self, background: Pixels, trust: Image, to_first: Homography) -> None:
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

    def _grow(self, low: Indices, high: Indices) -> None:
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
