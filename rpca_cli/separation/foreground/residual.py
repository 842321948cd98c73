"""A frame beside its background: the residual Y - L that masks are read from."""

import copy
import functools
from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.kernels.foreground import block_changes, z_scores
from rpca_cli.laziness import lazy
from rpca_cli.media.frames import Image, Pixels
from rpca_cli.separation.grids import Grids

Planes = tuple[Image, ...]
# In grey levels: the range of an ordinary scene. A fainter one is amplified, up to this many times.
_USUAL_RANGE, _MOST_GAIN = 150, 4


class Residual:
    """The planes are Y Cb Cr 4:2:0 or grey, and `zeros` are their values for black."""

    def __init__(
        self, seen: Sequence[Image], expected: Sequence[Image], zeros: Sequence[float]
    ) -> None:
        self.seen, self.expected = with_chroma(seen), with_chroma(expected)
        self.black, self.neutral = zeros[0], zeros[1] if len(seen) == 3 else 0.0
        # A frame with no colour at all, such as a night shot, says nothing of colour.
        if len(seen) == 3 and all(_is_flat(each[::7, ::7], zeros[1]) for each in seen[1:]):
            self.expected = self.expected[0], *self.seen[1:]

    @classmethod
    def of(cls, frame: Pixels, background: Pixels, grids: Grids) -> "Residual":
        """Both are on the working grid."""
        return cls(grids.working.planes(frame), grids.working.planes(background), grids.zeros)

    @lazy
    def blocks(self) -> Image:
        """In each block of 2 x 2 pixels: the change of luma, and the size of that of colour."""
        shape = self.seen[1].shape
        changes, rows = np.empty((2, *shape), np.float32), np.empty((4, shape[1]), np.float32)
        block_changes(self.seen, self.expected, np.float32(self.neutral), rows, changes)
        return changes

    @lazy
    def exposure(self) -> tuple[float, float]:
        return exposure_of(self.expected[0])

    def within(self, rows: slice) -> "Residual":
        """Those rows of blocks, at the whole frame's exposure."""
        part, pixels = copy.copy(self), slice(2 * rows.start, 2 * rows.stop)
        part.seen, part.expected = (
            (luma[pixels], blue[rows], red[rows]) for luma, blue, red in (self.seen, self.expected)
        )
        part.blocks, part.exposure = np.ascontiguousarray(self.blocks[:, rows]), self.exposure
        return part

    def luma(self, where: tuple[slice, slice]) -> Image:
        change: Image = self.seen[0][where].astype(np.float32) - self.expected[0][where]
        return change

    def z_scores(self, deviations: Image) -> Image:
        """How far each block stands out of `Noise.deviations`."""
        scores = np.empty(deviations.shape[1:], np.float32)
        z_scores(self.blocks, deviations, scores)
        return scores


def exposure_of(background: Image) -> tuple[float, float]:
    """The gain that gives this luma an ordinary range, and its middle. No object has a say."""
    low, high = cv2.minMaxLoc(cv2.blur(background[::4, ::4], (3, 3)))[:2]
    return min(max(_USUAL_RANGE / (high - low + 1), 1), _MOST_GAIN), (low + high) / 2


def _is_flat(plane: Image, level: float) -> bool:
    return bool(plane.item(0) == level and (plane == level).all())


def with_chroma(planes: Sequence[Image]) -> Planes:
    if len(planes) == 3:
        return tuple(planes)
    none = _no_chroma(tuple(-(-side // 2) for side in planes[0].shape), planes[0].dtype.str)
    return planes[0], none, none


@functools.lru_cache(4)
def _no_chroma(shape: tuple[int, ...], dtype: str) -> Image:
    return np.zeros(shape, dtype)
