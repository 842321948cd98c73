"""The shapes in a mask: its connected regions, their holes, and their surroundings."""

import functools

import cv2
import numpy as np

from rpca_cli.kernels.regions import label_runs, measure_regions, paint_regions
from rpca_cli.media.frames import Box, Image, Mask


class Regions:
    """A mask's objects, or its gaps."""

    def __init__(self, mask: Mask, of_objects: bool = True) -> None:
        mask = np.ascontiguousarray(mask)
        runs = np.empty((len(mask) * (mask.shape[1] // 2 + 1), 4), np.int32)
        self._runs = runs = runs[: label_runs(mask, of_objects, runs)]
        sums = np.empty((len(runs), 5), np.int32)
        measure_regions(runs, sums)
        self._firsts = np.flatnonzero(runs[:, 3] == np.arange(len(runs)))
        self.left, self.top, self.right, self.bottom, self.area = sums[self._firsts].T

    def count(self, marks: Mask) -> Image:
        """How many of each one's pixels are among the `marks`, which are ones."""
        rows, starts, stops, owners = self._runs.T
        bounds = np.column_stack([starts, stops]) + rows[:, None] * marks.shape[1]
        # A last run may end where the picture does.
        sums = np.add.reduceat(np.append(marks, np.uint8(0)), bounds.ravel(), dtype=np.int32)[::2]
        counts: Image = np.bincount(owners, sums, len(owners))[self._firsts]
        return counts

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
    gaps, (height, width) = Regions(mask, of_objects=False), mask.shape
    enclosed = (gaps.left > 0) & (gaps.top > 0) & (gaps.right < width) & (gaps.bottom < height)
    gaps.paint(enclosed & (gaps.area < largest), 255, mask)
    return mask


def dilated(mask: Mask, radius: int) -> Image:
    """By a square, which is much quicker than a disc."""
    return cv2.dilate(mask, np.ones((2 * radius + 1, 2 * radius + 1), np.uint8))


@functools.cache
def disc(radius: int) -> Image:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


def filled(mask: Mask) -> Image:
    """A mask of ones, with all that it encloses."""
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(mask.copy(), outlines, -1, (1,), cv2.FILLED)
