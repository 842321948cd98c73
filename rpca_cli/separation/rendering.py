"""Applies a scene model to every frame of its window."""

import itertools
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped, pipelined
from rpca_cli.media.frames import Frame, Pixels, Timing
from rpca_cli.separation.background.following import Follower, Placed
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.foreground.masks import FinePair, Found, MaskMaker
from rpca_cli.separation.foreground.noise import frame_changes
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.morphology import Box, Regions
from rpca_cli.stopwatch import Stopwatch

_BATCH_BYTES = 8 << 20
_MOST_BATCH = 16
_FADE_FRAMES = 50
_UNREAD = np.empty(0, np.uint8)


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


class Shrunk(NamedTuple):
    """A frame on the working grid. Reading it in full is costly, and must be done in order."""

    working: Pixels
    timing: Timing
    read: Callable[[], Pixels]


class Quiet(NamedTuple):
    """A frame that is known to hold no thing, and was not read."""

    timing: Timing


class _Work:
    """One frame on its way to a mask."""

    def __init__(
        self, frame: Frame | Shrunk, working: Pixels, placed: Placed, follower: Follower
    ) -> None:
        self.frame, self.working, self.placed, self._follower = frame, working, placed, follower
        self.expected = follower.picture(placed, full=False)
        self.full: Pixels | None = None
        self.found: Found | None = None

    def background(self, grids: Grids) -> Pixels:
        if self.full is None:
            own = grids.loses_detail
            self.full = self._follower.picture(self.placed, full=True) if own else self.expected
        return self.full

    def weigh(self, masks: MaskMaker) -> None:
        noise, motion = self._follower.model.noise, self.placed.motion
        changed = frame_changes(self.working, self.expected, masks.grids)
        self.found = masks.weighed(changed, noise if motion is None else noise.moved(motion))

    def fine_pair(self, grids: Grids) -> FinePair:
        grain = self._follower.model.grain
        if grids.fine == grids.working:
            return FinePair(self.working, self.expected, grain)
        pixels = self.frame.read() if isinstance(self.frame, Shrunk) else self.frame.pixels
        return FinePair(grids.to_fine(pixels), grids.to_fine(self.background(grids)), grain)


class Renderer:
    """Takes frames in batches. What needs no earlier frame is done on several threads."""

    def __init__(
        self,
        masks: MaskMaker,
        keeps_overlays: bool,
        with_background: bool,
        stopwatch: Stopwatch,
        threads: int = 1,
    ) -> None:
        self._stopwatch, self._threads = stopwatch, threads
        self._masks, self._grids = masks, masks.grids
        self._keeps_overlays, self._with_background = keeps_overlays, with_background
        self._most_batch = _MOST_BATCH
        self._blank = np.zeros((self._grids.full.height, self._grids.full.width), np.uint8)

    def limit_batch(self, frames: int) -> None:
        """A frame waits for the rest of its batch, which a live stream cannot afford."""
        self._most_batch = frames

    def render(
        self,
        frames: Iterable[Frame | Shrunk | Quiet],
        model: SceneModel,
        previous: SceneModel | None,
        length: int,
        quiet: Collection[int] = (),
        shakes: Mapping[int, Pixels | None] = MappingProxyType({}),
    ) -> Generator[Separated]:
        """The background fades in from the `previous` model's, so a window's edge does not show.

        By their numbers, some frames are known to be `quiet`, and the `shakes` of some are known.
        """
        follower, self._masks = Follower(model, self._grids), replace(self._masks)
        fading = Follower(previous, self._grids) if previous and self._with_background else None
        fade, done = min(_FADE_FRAMES, length), 0
        del previous
        for batch in self._batches(frames):
            if isinstance(batch[0], Quiet):
                yield from (
                    Separated(
                        each.timing, _UNREAD, None, self._blank, follower.held, 0.0, [], False
                    )
                    for each in batch
                )
                continue
            with self._stopwatch.stage("mask"):
                works = self._placed(batch, follower, shakes)
                results = self._separated(works, model, quiet)
                if fading is not None:
                    working = [each.working for each in works]
                    olds = fading.place(working, mapped(fading.shake, working, self._threads))
                    for index, old in enumerate(olds):
                        share = min(1.0, (done + index + 1) / fade)
                        results[index] = _faded(
                            results[index], fading.picture(old, full=True), share
                        )
                    done += len(batch)
                    fading = fading if done < fade else None
                del works
            yield from results

    def _batches(self, frames: Iterable[Frame | Shrunk | Quiet]) -> Iterator[list[Any]]:
        """Each has frames of one sort."""
        for sort, alike in itertools.groupby(frames, type):
            kind = self._grids.full if sort is Frame else self._grids.working
            size = min(self._most_batch, _BATCH_BYTES // (kind.size * kind.dtype.itemsize))
            while batch := list(itertools.islice(alike, max(1, size))):
                yield batch

    def _placed(
        self, batch: list[Frame | Shrunk], follower: Follower, shakes: Mapping[int, Pixels | None]
    ) -> list[_Work]:
        def located(frame: Frame | Shrunk) -> tuple[Pixels, Pixels | None]:
            working = (
                frame.working if isinstance(frame, Shrunk) else self._grids.to_working(frame.pixels)
            )
            number = frame.timing.number
            return working, shakes[number] if number in shakes else follower.shake(working)

        working, motions = zip(*mapped(located, batch, self._threads), strict=True)
        placed = follower.place(working, motions)
        return [_Work(*each, follower) for each in zip(batch, working, placed, strict=True)]

    def _separated(
        self, works: list[_Work], model: SceneModel, quiet: Collection[int]
    ) -> list[Separated]:
        masks, threads = self._masks, self._threads
        for work in works if self._with_background else ():
            work.background(self._grids)

        def weigh(work: _Work) -> None:
            if work.frame.timing.number not in quiet:
                work.weigh(masks)

        def shape(work: _Work) -> None:
            if work.found is not None:
                masks.shape(work.found, () if self._keeps_overlays else model.overlays)

        if isinstance(works[0].frame, Shrunk):
            pipelined(weigh, shape, lambda _: None, works, threads)
            return list(map(self._finished, works))
        return pipelined(weigh, shape, self._finished, works, threads)

    def _finished(self, work: _Work) -> Separated:
        grids, frame, (coefficients, motion) = self._grids, work.frame, work.placed
        mask, boxes, fraction = None, [], 0.0
        if work.found is not None:
            mask = self._masks.finished(work.found, lambda: work.fine_pair(grids))
        if mask is not None:
            things = Regions(mask)
            boxes, fraction = things.boxes(), int(things.area.sum()) / mask.size
            if mask.shape != self._blank.shape:
                boxes = [grids.box_in_full(box) for box in boxes]
        return Separated(
            frame.timing,
            frame.pixels if isinstance(frame, Frame) else _UNREAD,
            work.full if self._with_background else None,
            self._blank if mask is None else mask,
            coefficients,
            fraction,
            boxes,
            motion is not None,
        )


def _faded(frame: Separated, before: Pixels, share: float) -> Separated:
    assert frame.background is not None
    return frame._replace(
        background=cv2.addWeighted(frame.background, share, before, 1 - share, 0).ravel()
    )
