"""The start again, close up, where objects are too small for the coarse grid to see."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image
from rpca_cli.separation.background.cover import occluded_cells
from rpca_cli.separation.background.plate import find_plates
from rpca_cli.separation.background.samples import SampleMatrix
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import boxes_of, disc

# A close-up is at most this share of the frame, and has this many cells.
_LARGEST, _CELLS = 0.05, 3000
_MOST_CLOSE_UPS = 4
# Shares of the strongest change: one that marks a place as busy. In working pixels: the margin.
_BUSY, _MARGIN = 0.25, 4

Span = tuple[slice, slice]


def busy_places(largest_change: Image) -> list[Span]:
    """The largest of the small places in which strong changes happen, if most happen there."""
    busy = (largest_change > _BUSY * largest_change.max()).view(np.uint8)
    boxes = [
        box
        for box in boxes_of(cv2.dilate(busy, disc(_MARGIN)))
        if box[2] * box[3] < _LARGEST * busy.size
    ]
    if sum(cv2.countNonZero(busy[y : y + h, x : x + w]) for x, y, w, h in boxes) < busy.sum() / 2:
        return []
    boxes.sort(key=lambda box: -box[2] * box[3])
    # Even edges, for whole chroma samples.
    return [
        np.s_[y & ~1 : y + h & ~1, x & ~1 : x + w & ~1] for x, y, w, h in boxes[:_MOST_CLOSE_UPS]
    ]


def occluded_close_up(samples: SampleMatrix, span: Span, grids: Grids) -> Iterator[Image]:
    """For each sample, ones on the working pixels of `span` that something covers."""
    size = tuple(each.stop - each.start for each in span)
    zoom = min(2.0, math.sqrt(_CELLS / math.prod(size)))
    shape = tuple(max(8, round(side * zoom)) for side in size)
    spans = [span, *[tuple(slice(each.start // 2, each.stop // 2) for each in span)] * 2]
    frames = np.empty((len(samples.matrix), grids.working.channels, *shape), np.float32)
    for frame, row in zip(frames, samples.matrix, strict=True):
        for target, plane, own, zero in zip(
            frame, grids.working.planes(row), spans, grids.zeros, strict=False
        ):
            target[:] = resize(plane[own], shape) - np.float32(zero)
    luma = frames[:, 0]
    steps = np.abs(np.diff(luma, axis=0, prepend=luma[1:2], append=luma[-2:-1]))
    motion = np.minimum(steps[:-1], steps[1:]) / (luma.mean() + 8)
    plates = find_plates(frames, motion, samples.numbers, 1)
    expected = plates[0].gains[:, None, None, None] * plates[0].picture
    for cells in occluded_cells(frames, expected, plates):
        yield nearest(cells.view(np.uint8), size)
