"""Keeps the parts of each frame that have changed, so that most frames are decoded only once.

This is conditional replenishment (Mounts 1969). A picture is held, and a tile of it is renewed when
the frame differs there by more than the camera's noise explains. The held picture then stands in
for the frame. Where no tile is renewed, the mask of the frame before serves again.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.foreground import plain_changes
from rpca_cli.media.frames import Box, Frame, Image, Pixels
from rpca_cli.separation.foreground.network import largest_by_tile, noticed_from, prominence
from rpca_cli.separation.foreground.noise import measure_noise, plain_objects
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.grids import Grids, Sample
from rpca_cli.separation.images import spread_out
from rpca_cli.separation.morphology import boxes_of, dilated

# In blocks of 2 x 2 working pixels.
TILE = 4
# A tile is renewed at this share of the least change that masks look at.
MARGIN = 2 / 3
# A frame in which a greater share would be renewed is taken whole.
_MOST_RENEWED = 1 / 8
# The noise is measured once there are this many samples, and again whenever they have doubled; on
# at most this many pairs of them.
_LEAST_SAMPLES, _MOST_PAIRS = 8, 16
# From one measure to the next. Scatter explains this much; more is something that passed.
_MOST_GROWTH = 1.2
# In frames. Whole frames that are closer together than this are quicker to decode again than kept.
_LONE_WHOLE = 25
# In a quiet window, this share of the frames have no tile renewed.
_QUIET = 1 / 3
# A byte holds a tile's change in this many steps of the limit.
_STEPS = 240


class _Change(NamedTuple):
    # What is renewed, in tiles. None for the whole frame.
    boxes: list[Box] | None
    # Those parts of each plane, if there was room for them.
    patches: list[Image] | None
    # For each tile that was not renewed: its change, in steps of the limit that this noise set.
    left: tuple[Image, "Jitter"] | None = None


@dataclass(frozen=True, eq=False)
class Jitter:
    """A camera's noise as the differences between its frames show it, with no background."""

    # As in `Noise`.
    deviations: Image
    gain: float

    @classmethod
    def between(cls, frames: Sequence[Pixels], grids: Grids) -> "Jitter":
        """Two or more working frames, in order."""
        pairs = [
            Residual.of(frames[at + 1], frames[at], grids)
            for at in spread_out(len(frames) - 1, _MOST_PAIRS)
        ]
        # A difference has the noise of both frames.
        deviations = measure_noise(pairs, list(plain_objects(pairs))).deviations
        return cls(deviations / np.float32(2**0.5), pairs[-1].exposure[0])


class ChangeLog:
    """Is shown each frame of one window, and later makes their stand-ins.

    Args:
        grids: The frames' sizes.
        sensitivity: As the segmenter has it.
        room: The bytes that patches may take. It decides what is decoded again, and no result.
    """

    def __init__(self, grids: Grids, sensitivity: float, room: int) -> None:
        self._grids, self._sensitivity, self._room = grids, sensitivity, room
        self._changes: dict[int, _Change] = {}
        self._held: Pixels = np.empty(0)
        self._jitter: Jitter | None = None
        self._due, self._last_whole = _LEAST_SAMPLES, -_LONE_WHOLE

    def learn(self, samples: Iterable[Sample]) -> None:
        frames = [each for _, each in sorted({s.number: s.working for s in samples}.items())]
        if len(frames) < _LEAST_SAMPLES:
            return
        before, self._jitter = self._jitter, Jitter.between(frames, self._grids)
        if before is not None:
            found = self._jitter.deviations
            np.minimum(found, _MOST_GROWTH * before.deviations, out=found)

    def see(self, frame: Frame, samples: Sequence[Sample]) -> None:
        """`samples` are the window's own, so far."""
        if len(samples) == self._due:
            self.learn(samples)
            self._due *= 2
        blocks, number = self._grids.blocks_of(frame), frame.timing.number
        boxes, left = self._compared(blocks) if self._changes else (None, None)
        is_worth_keeping = boxes is not None or number - self._last_whole >= _LONE_WHOLE
        if boxes is None:
            self._held, self._last_whole = blocks, number
        elif boxes:
            held, seen = map(self._grids.blocks.planes, (self._held, blocks))
            _paste(self._parts(seen, boxes), self._parts(held, boxes))
        parts = [] if boxes == [] else self._parts(frame.planes, boxes)
        patches = None
        if (size := sum(part.nbytes for part in parts)) <= self._room and is_worth_keeping:
            patches, self._room = [part.copy() for part in parts], self._room - size
        self._changes[number] = _Change(boxes, patches, left)

    def _compared(self, blocks: Pixels) -> tuple[list[Box] | None, tuple[Image, Jitter] | None]:
        if (jitter := self._jitter) is None:
            return None, None
        changes = np.empty((2, *jitter.deviations.shape[1:]), np.float32)
        plain_changes(blocks, self._held, changes.ravel())
        scores = prominence(changes, jitter.deviations, jitter.gain, TILE)
        tiles = cv2.convertScaleAbs(scores, alpha=_STEPS * self._sensitivity / MARGIN)
        # The faint rim of an object goes with it.
        changed = (tiles > _STEPS).view(np.uint8)
        boxes = boxes_of(dilated(changed, 1)) if cv2.countNonZero(changed) else []
        if self._share(boxes) > _MOST_RENEWED:
            return None, None
        for x, y, width, height in boxes:
            tiles[y : y + height, x : x + width] = 0
        return boxes, (tiles, jitter)

    def _share(self, boxes: list[Box]) -> float:
        rows, columns = (-(-side // (2 * TILE)) for side in self._grids.shape)
        return sum(width * height for *_, width, height in boxes) / (rows * columns)

    def _parts(self, planes: list[Image], boxes: list[Box] | None) -> list[Image]:
        if boxes is None:
            return planes
        rows, columns = self._grids.shape
        parts = []
        for (x, y, width, height), plane in itertools.product(boxes, planes):
            down, across = (2 * TILE * side for side in plane.shape)
            top, bottom = y * down // rows, -(-(y + height) * down // rows)
            parts.append(
                plane[top:bottom, x * across // columns : -(-(x + width) * across // columns)]
            )
        return parts

    def unlike_their_stand_ins(self, deviations: Image, gain: float) -> set[int]:
        """The frames whose stand-ins lack a change that stands out of the fitted model's noise."""
        noticed = noticed_from(deviations, gain)

        @functools.cache
        def most_steps(jitter: Jitter) -> Image:
            limits = MARGIN * noticed_from(jitter.deviations, jitter.gain)
            excess = largest_by_tile((limits / noticed).max(axis=0), TILE)
            return (_STEPS / excess).clip(0, 255).astype(np.uint8)

        lefts = ((number, each.left) for number, each in self._changes.items() if each.left)
        return {number for number, (tiles, jitter) in lefts if (tiles > most_steps(jitter)).any()}

    def is_quiet(self) -> bool:
        repeats = sum(change.boxes == [] for change in self._changes.values())
        return repeats > _QUIET * len(self._changes)

    def is_kept(self, number: int) -> bool:
        return self._changes[number].patches is not None

    def with_stand_ins(self, frames: Iterable[Frame], unlike: set[int]) -> Iterator[Frame]:
        """Sets `stand_in` and `renewed`. The pixels of frames that are kept are not asked for."""
        layout, held, was_studied = self._grids.full, None, False
        for frame in frames:
            number = frame.timing.number
            boxes, patches, _ = self._changes.pop(number)
            if boxes is None or held is None:
                if boxes is None and patches:
                    frame.give(layout.packed(patches))
                held = frame.pixels
            elif boxes:
                held = held.copy()
                patches = patches or self._parts(frame.planes, boxes)
                _paste(patches, self._parts(layout.planes(held), boxes))
            if boxes is not None and number not in unlike:
                frame.stand_in = Frame.of(frame.timing, layout, held)
                frame.renewed = self._share(boxes) if was_studied else 1.0
            was_studied = number not in unlike and not frame.is_frozen
            yield frame


def _paste(patches: list[Image], places: list[Image]) -> None:
    for patch, place in zip(patches, places, strict=True):
        place[:] = patch
