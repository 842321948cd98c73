"""Applies a scene model to every frame of its window."""

import functools
import itertools
from collections.abc import Collection, Generator, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Frame, Pixels, Timing
from rpca_cli.separation.background.model import SceneModel, background
from rpca_cli.separation.background.projection import fitted_places, project
from rpca_cli.separation.camera.alignment import tracking_view, warp
from rpca_cli.separation.foreground.masks import Box, FinePair, MaskMaker
from rpca_cli.separation.foreground.noise import frame_changes
from rpca_cli.separation.grids import Grids, boxes_of
from rpca_cli.stopwatch import Stopwatch

_BATCH_BYTES = 4 << 20
_MOST_BATCH = 32
# A smaller change than this share of a level is noise of the fit; holding still encodes faster.
_LEAST_UPDATE = 0.25
_FADE_FRAMES = 50


class Separated(NamedTuple):
    """A frame with its parts. The arrays are shared, and must not be changed."""

    timing: Timing
    pixels: Pixels
    background: Pixels | None
    mask: Pixels
    coefficients: Pixels
    fraction: float
    boxes: list[Box]
    steadied: bool
    # Ids with their boxes, if things are followed.
    tracks: tuple[tuple[int, Box], ...] = ()


class _Placed(NamedTuple):
    coefficients: Pixels
    motion: Pixels | None


class _Follower:
    """Follows one model's coefficients, and the camera, from frame to frame."""

    def __init__(self, model: SceneModel, grids: Grids) -> None:
        self.model, self._grids = model, grids
        self._places = fitted_places(grids.working.size)
        self._basis = model.basis[:, self._places]
        self.held = model.typical
        self._least_update = _LEAST_UPDATE * grids.level if grids.full.bits != 32 else 0.0
        self._pictures: dict[bool, tuple[Pixels, Pixels]] = {}

    def place(self, frames: list[Pixels]) -> Iterator[_Placed]:
        if not frames:
            return
        kind, aligner = self._grids.working, self.model.aligner
        motions = [
            aligner.shake(tracking_view(kind.planes(f)[0])) if aligner else None for f in frames
        ]
        steady = (
            frame if motion is None else warp(frame, kind, np.linalg.inv(motion))
            for frame, motion in zip(frames, motions, strict=True)
        )
        values = np.stack([frame[self._places] for frame in steady]).astype(np.float32)
        fitted = project(values, self._basis, self.model.states)
        for coefficients, motion in zip(fitted, motions, strict=True):
            if np.linalg.norm(coefficients - self.held) > self._least_update:
                self.held = coefficients
            yield _Placed(self.held, motion)

    def picture(self, placed: _Placed, full: bool) -> Pixels:
        """The background, as the camera saw it."""
        kind = self._grids.full if full else self._grids.working
        if full not in self._pictures or self._pictures[full][0] is not placed.coefficients:
            basis = self.model.full_basis if full else self.model.basis
            self._pictures[full] = placed.coefficients, background(basis, placed.coefficients, kind)
        still = self._pictures[full][1]
        return still if placed.motion is None else warp(still, kind, placed.motion)


class Renderer:
    def __init__(
        self, masks: MaskMaker, keeps_overlays: bool, with_background: bool, stopwatch: Stopwatch
    ) -> None:
        self._stopwatch = stopwatch
        self._masks, self._grids = masks, masks.grids
        self._keeps_overlays, self._with_background = keeps_overlays, with_background
        full = self._grids.full
        self._batch = max(1, min(_MOST_BATCH, _BATCH_BYTES // (full.size * full.dtype.itemsize)))
        self._blank = np.zeros((full.height, full.width), np.uint8)

    def limit_batch(self, frames: int) -> None:
        """A frame waits for the rest of its batch, which a live stream cannot afford."""
        self._batch = min(self._batch, frames)

    def render(
        self,
        frames: Iterable[Frame],
        model: SceneModel,
        previous: SceneModel | None,
        length: int,
        quiet: Collection[int] = (),
    ) -> Generator[Separated]:
        """The background fades in from the `previous` model's, so a window's edge does not show.

        Frames whose numbers are `quiet` are known to hold no thing, and may lack their pixels.
        """
        follower, self._masks = _Follower(model, self._grids), replace(self._masks)
        fading = _Follower(previous, self._grids) if previous and self._with_background else None
        fade, done, frames = min(_FADE_FRAMES, length), 0, iter(frames)
        del previous
        while batch := list(itertools.islice(frames, self._batch)):
            with self._stopwatch.stage("mask"):
                unread = [self._empty(each, follower) for each in batch if not each.pixels.size]
                batch = [each for each in batch if each.pixels.size]
                working = [self._grids.to_working(frame.pixels) for frame in batch]
                placed = follower.place(working)
                results = [
                    self._separate(*each, follower, each[0].timing.number in quiet)
                    for each in zip(batch, working, placed, strict=True)
                ]
                if fading is not None:
                    for index, old in enumerate(fading.place(working)):
                        share = min(1.0, (done + index + 1) / fade)
                        results[index] = _faded(
                            results[index], fading.picture(old, full=True), share
                        )
                    done += len(batch)
                    fading = fading if done < fade else None
            yield from sorted([*results, *unread], key=lambda each: each.timing.number)

    def _empty(self, frame: Frame, follower: _Follower) -> Separated:
        return Separated(
            frame.timing, frame.pixels, None, self._blank, follower.held, 0.0, [], False
        )

    def _separate(
        self, frame: Frame, working: Pixels, placed: _Placed, follower: _Follower, is_quiet: bool
    ) -> Separated:
        grids, model, motion = self._grids, follower.model, placed.motion
        noise, grain = model.noise, model.grain
        if motion is not None:
            noise = noise.moved(motion)
        expected = follower.picture(placed, full=False)
        full = functools.cache(
            lambda: follower.picture(placed, full=True) if grids.loses_detail else expected
        )

        def fine() -> tuple[Pixels, Pixels]:
            if grids.fine == grids.working:
                return working, expected
            return grids.to_fine(frame.pixels), grids.to_fine(full())

        ignored = [] if self._keeps_overlays else list(model.overlays)
        mask = None
        if not is_quiet:
            changed = frame_changes(working, expected, grids)
            mask = self._masks(changed, noise, FinePair(fine, grain), ignored)
        back = full() if self._with_background else None
        coefficients, steadied = placed.coefficients, motion is not None
        if mask is None:
            return Separated(
                frame.timing, frame.pixels, back, self._blank, coefficients, 0.0, [], steadied
            )
        boxes = boxes_of(mask)
        if mask.shape != self._blank.shape:
            boxes = [grids.box_in_full(box) for box in boxes]
        fraction = cv2.countNonZero(mask) / mask.size
        return Separated(
            frame.timing, frame.pixels, back, mask, coefficients, fraction, boxes, steadied
        )


def _faded(frame: Separated, before: Pixels, share: float) -> Separated:
    assert frame.background is not None
    return frame._replace(
        background=cv2.addWeighted(frame.background, share, before, 1 - share, 0).ravel()
    )
