"""A cheap and conservative test that a frame has no object in it: it is like a sample without one.

Changes are the largest rise and the largest fall in each tile of the working grid, over luma and
colour, in grey levels.
"""

from collections.abc import Iterable, Mapping

import cv2
import numpy as np

from rpca_cli.kernels.pixels import raise_to_tile_changes
from rpca_cli.media.frames import Box, Frame, FrameFormat, Image, Pixels
from rpca_cli.separation.foreground.evidence import Noise, dimness
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.foreground.small_objects import speck_variance
from rpca_cli.separation.grids import Grids, Sample

_TILE = 8
# In log luma: a frame whose thumbnail moves this much is not worth the test.
CALM = 0.06
# In grey levels: two changes of this size together are harmless in any scene.
SLIGHT = 2
# Luma, its detail and colour add up in the evidence, so each must stay this far under certainty.
_MARGIN = 0.9
# In frames: how long one waits to be compared with the next sample.
_MOST_WAITING = 32


class CalmLog:
    """For each calm frame of a window: the sample that it is most like, and its changes from it."""

    def __init__(self, grids: Grids) -> None:
        self._grids = grids
        self.changes: dict[int, tuple[int, Image]] = {}
        self._waiting: dict[int, Image] = {}
        self._sample: Sample | None = None

    def see(self, frame: Frame, is_calm: bool, sample: Sample) -> None:
        """`sample` is the latest, and may be this frame."""
        before, self._sample = self._sample, sample
        if before is None or before.number != sample.number:
            self._settle(sample if is_calm else None)
        # The first frame is never passed over: the reports draw at least one.
        if is_calm and before is not None:
            number, working = frame.timing.number, self._grids.working_of(frame)
            self.changes[number] = sample.number, self._from(sample, working)
            self._waiting[number] = working
            if len(self._waiting) == _MOST_WAITING:
                self._settle(None)

    def _from(self, sample: Sample, working: Pixels) -> Image:
        return tile_changes(working, sample.working, self._grids.working)

    def _settle(self, following: Sample | None) -> None:
        """A key frame renews a codec's noise, so the frames after it are like the next sample."""
        for number, working in self._waiting.items():
            changes = self.changes[number][1]
            if following is not None and changes.max() > SLIGHT:
                others = self._from(following, working)
                if others.max() < changes.max():
                    self.changes[number] = following.number, others
        self._waiting.clear()


def quiet_frames(
    calm: Mapping[int, tuple[int, Image]],
    sample_changes: Mapping[int, Image],
    harmless: Image,
    ignored: Iterable[Box],
) -> set[int]:
    """Frames whose change from a sample, plus that sample's from its background, is harmless."""
    for box in ignored:
        excuse(harmless, box)
    room = {number: harmless - changes for number, changes in sample_changes.items()}
    return {
        number
        for number, (sample, changes) in calm.items()
        if sample in room and (changes < room[sample]).all()
    }


def tile_changes(first: Image, second: Image, layout: FrameFormat) -> Image:
    down, across = (-(-side // _TILE) for side in layout.plane_shapes[0])
    largest, rows = (
        np.zeros((2, down, across), first.dtype),
        np.zeros((2, across * _TILE), first.dtype),
    )
    for index, planes in enumerate(zip(layout.planes(first), layout.planes(second), strict=True)):
        raise_to_tile_changes(*planes, _TILE // 2 if index else _TILE, rows, largest)
    return largest


def harmless_changes(
    noise: Noise, typical: Image, grids: Grids, parameters: MaskParameters
) -> Image:
    """For each tile, a change too small to make a pixel certain, or a speck worth a closer look."""
    contrast = noise.contrast * dimness(typical, typical, grids.zeros[0], parameters)
    luma = np.minimum(noise.rising, noise.falling)
    speck = speck_variance(luma, contrast, grids, parameters)
    luma = np.minimum(speck, _MARGIN**2 * np.minimum(luma, noise.detail))
    least = -np.maximum(_largest(-luma, _TILE), _largest(-(_MARGIN**2) * noise.colour, _TILE // 2))
    harmless: Image = parameters.certain * np.sqrt(least)
    return harmless


def excuse(harmless: Image, box: tuple[int, int, int, int]) -> None:
    """Any change is harmless in the tiles whose middles are in `box`."""
    left, top, right, bottom = (
        round(at / _TILE) for at in (*box[:2], box[0] + box[2], box[1] + box[3])
    )
    harmless[top:bottom, left:right] = np.inf


def _largest(plane: Image, side: int) -> Image:
    return cv2.dilate(plane, np.ones((side, side), np.uint8), anchor=(0, 0))[::side, ::side]
