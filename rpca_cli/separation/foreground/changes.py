"""How a frame differs from its background, in the forms that noise and evidence are made of."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import colour_changes, darkening_bins
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.grids import nearest
from rpca_cli.separation.texture import DARK

# Chroma has about half the range of luma, so its square counts this many times.
COLOUR_WEIGHT = 4.0


class Changes(NamedTuple):
    """Luma is at the frame's size, and the rest at half of it."""

    luma: Pixels
    smooth: Pixels
    # Both squared.
    colour: Pixels
    pooled: Pixels
    darkening: Pixels
    # Luma, Cb and Cr of the frame and of the background.
    seen: tuple[Pixels, ...]
    expected: tuple[Pixels, ...]

    def sizes(self) -> Pixels:
        """The squared change of luma and colour together."""
        colour = nearest(self.colour, self.luma.shape)
        return cv2.scaleAdd(colour, COLOUR_WEIGHT, np.square(self.luma))


def changes(seen: Sequence[Pixels], expected: Sequence[Pixels], zeros: Sequence[float]) -> Changes:
    """The planes are Y Cb Cr 4:2:0 or grey, and `zeros` are their values for black."""
    luma = cv2.subtract(seen[0], expected[0], dtype=cv2.CV_32F)
    halves = _halved(seen), _halved(expected)
    flat = [tuple(plane.ravel() for plane in planes) for planes in halves]
    shape, neutral = halves[0][0].shape, np.float32(zeros[1] if len(zeros) > 1 else 0)
    colour, darkening = np.zeros(shape, np.float32), np.empty(shape, np.int16)
    if len(seen) == 3:
        colour_changes(flat[0], flat[1], neutral, colour.ravel())
    darkening_bins(flat[0], flat[1], np.float32(DARK - zeros[0]), neutral, darkening.ravel())
    small = cv2.subtract(halves[0][0], halves[1][0], dtype=cv2.CV_32F)
    smooth, pooled = nearest(cv2.blur(small, (5, 5)), luma.shape), cv2.blur(small, (3, 3))
    return Changes(luma, smooth, colour, np.square(pooled, out=pooled), darkening, *halves)


def _halved(planes: Sequence[Pixels]) -> tuple[Pixels, ...]:
    rows, columns = (-(-side // 2) for side in planes[0].shape)
    luma = cv2.resize(planes[0], (columns, rows), interpolation=cv2.INTER_LINEAR)
    chroma = planes[1:] or [np.zeros_like(luma)] * 2
    return luma, *(np.ascontiguousarray(plane) for plane in chroma)
