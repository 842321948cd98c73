"""How a frame differs from its background, in the forms that noise and evidence are made of."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from rpca_cli.kernels.foreground import DARKENINGS, darkening_bins, half_changes, local_means
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.texture import DARK

Planes = tuple[Pixels, ...]
NO_DARKENING = math.prod(DARKENINGS)


class Changes:
    """The planes are Y Cb Cr 4:2:0 or grey, and `zeros` are their values for black."""

    def __init__(
        self, seen: Sequence[Pixels], expected: Sequence[Pixels], zeros: Sequence[float]
    ) -> None:
        self.seen, self.expected = with_chroma(seen), with_chroma(expected)
        self._dark = np.float32(DARK - zeros[0])
        self._neutral = np.float32(zeros[1] if len(seen) == 3 else 0)
        # A frame with no colour at all, such as a night shot, says nothing of colour.
        if len(seen) == 3 and all(_is_flat(each[::7, ::7], zeros[1]) for each in seen[1:]):
            self.expected = self.expected[0], *self.seen[1:]
        # At half size: the frame's luma, its change, and the squared change of colour.
        self.halves = np.empty((3, *self.seen[1].shape), np.float32)
        half_changes(self.seen, self.expected, self._neutral, self.halves)
        self.colour = self.halves[2]
        # The change over 10 x 10 pixels, and its square over 6 x 6.
        self.smooth, self.pooled = np.empty((2, *self.colour.shape), np.float32)
        rows = np.empty((2, self.colour.shape[1] + 4), np.float32)
        local_means(self.halves[1], rows, self.smooth, self.pooled)

    def luma(self, where: tuple[slice, slice] | tuple[Pixels, ...]) -> Pixels:
        change: Pixels = self.seen[0][where].astype(np.float32) - self.expected[0][where]
        return change

    def darkening(self) -> Pixels:
        bins = np.empty(self.colour.shape, np.uint16)
        darkening_bins(self.seen, self.expected, self.halves, self._dark, self._neutral, bins)
        return bins


def _is_flat(plane: Pixels, level: float) -> bool:
    return bool(plane.item(0) == level and (plane == level).all())


def with_chroma(planes: Sequence[Pixels]) -> Planes:
    if len(planes) == 3:
        return tuple(planes)
    none = _no_chroma(tuple(-(-side // 2) for side in planes[0].shape), planes[0].dtype.str)
    return planes[0], none, none


@functools.lru_cache(4)
def _no_chroma(shape: tuple[int, ...], dtype: str) -> Pixels:
    return np.zeros(shape, dtype)
