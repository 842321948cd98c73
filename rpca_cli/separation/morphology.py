"""The shapes in a mask: smoothing, growing and shrinking them, and their connected regions."""

import functools
import math

import cv2
import numpy as np

from rpca_cli.kernels.regions import (
    WEIGHT_SUM,
    WORD_BITS,
    dilate,
    label_runs,
    measure_regions,
    paint_regions,
    smooth_and_threshold,
)
from rpca_cli.media.frames import Box, Image, Mask

# In deviations: how far smoothing reaches.
_REACH = 1.8


class Regions:
    """A mask's objects, or its gaps. Each has the samples of 255 that `picture` has in it."""

    def __init__(self, mask: Mask, picture: Image | None = None, of_things: bool = True) -> None:
        mask = np.ascontiguousarray(mask)
        runs = np.empty((len(mask) * (mask.shape[1] // 2 + 1), 4), np.int32)
        self._runs = runs = runs[: label_runs(mask, of_things, runs)]
        sums = np.empty((len(runs), 6), np.int32)
        measure_regions(runs, mask if picture is None else picture, sums)
        self._firsts = np.flatnonzero(runs[:, 3] == np.arange(len(runs)))
        self.left, self.top, self.right, self.bottom, self.area, self.full = sums[self._firsts].T

    def paint(self, chosen: Image, value: int, mask: Mask) -> None:
        at_runs = np.zeros(len(self._runs), bool)
        at_runs[self._firsts] = chosen
        paint_regions(self._runs, at_runs, value, mask)

    def boxes(self) -> list[Box]:
        """Each one's left, top, width and height, from the lowest up."""
        sides = self.left, self.top, self.right - self.left, self.bottom - self.top
        return list(zip(*(side[::-1].tolist() for side in sides), strict=True))


def boxes_of(mask: Mask) -> list[Box]:
    return Regions(mask).boxes()


def with_holes_filled(mask: Mask, largest: float) -> Image:
    """Changes `mask`."""
    gaps, (height, width) = Regions(mask, of_things=False), mask.shape
    enclosed = (gaps.left > 0) & (gaps.top > 0) & (gaps.right < width) & (gaps.bottom < height)
    gaps.paint(enclosed & (gaps.area < largest), 255, mask)
    return mask


def mostly_high(picture: Image, deviation: float) -> Image:
    """255 where a Gaussian mean of the bytes is over half their range."""
    weights, width, out = _gaussian(deviation), picture.shape[1], np.zeros_like(picture)
    scratch = np.empty(width + len(weights), np.uint16), np.empty(width, np.uint16)
    smooth_and_threshold(picture, weights, *scratch, out)
    return out


@functools.lru_cache(64)
def _gaussian(deviation: float) -> Image:
    reach = math.ceil(_REACH * deviation)
    side = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / deviation))
    # Rounding the running sum keeps the total.
    sums: Image = np.rint(WEIGHT_SUM * side.cumsum() / side.sum())
    return np.diff(sums, prepend=0).astype(np.uint16)


def dilated(mask: Mask, radius: int) -> Image:
    return _by_disc(mask, radius, closes=False)


def closed(mask: Mask, radius: int) -> Image:
    return _by_disc(mask, radius, closes=True)


def _by_disc(mask: Mask, radius: int, closes: bool) -> Image:
    mask, words = np.ascontiguousarray(mask), -(-(mask.shape[1] + radius) // WORD_BITS)
    out, blank = np.zeros(mask.shape, np.uint8), np.zeros(words * WORD_BITS, np.uint8)
    scratch = np.zeros((3, (len(mask) + 2 * radius) * words + 2), np.uint32)
    dilate(mask, _half_widths(radius), closes, mask.max(), blank, scratch, out)
    return out


@functools.cache
def _half_widths(radius: int) -> Image:
    return np.array([np.count_nonzero(row) // 2 for row in disc(radius)])


@functools.cache
def disc(radius: int) -> Image:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


def filled(mask: Mask) -> Image:
    """A mask of ones, with all that it encloses."""
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(mask.copy(), outlines, -1, (1,), cv2.FILLED)
