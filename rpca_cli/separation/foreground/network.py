"""The small U-Net that reads a residual, run only on the tiles that stand out of their noise.

docs/network.md describes its inputs, and `training/` makes its weights.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.convolution import VALUE_BITS
from rpca_cli.kernels.foreground import (
    INPUT_SCRATCH,
    NETWORK_INPUTS,
    network_inputs,
    prominent_tiles,
)
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.foreground.noise import UNKNOWN
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.foreground.unet import STRIDE, log_odds
from rpca_cli.separation.images import DARK
from rpca_cli.separation.morphology import Regions, boxes_of, dilated

# In blocks of 2 x 2 pixels: the side of a tile.
TILE = 8
# A patch of 3 x 3 blocks is looked at if it changes by this many deviations. On water and leaves an
# object may not, so this many grey levels of an ordinary scene are always enough.
STANDS_OUT, _ALWAYS = 4.5, 20.0
# A lone block must change this many times as much: a codec's noise has long tails.
_LONE = 2.2
# Of 255: an object is a region of likely pixels, and this share of them are sure. Either limit
# alone would leave holes in large objects, or weak blotches on water.
LIKELY, _SURE, _SURE_SHARE = 85, 204, 0.15
# Log odds are rounded to this many steps of one, which a byte holds as far as they matter.
_ODDS_STEPS = 22
_SIGMOID = (255.98 / (1 + np.exp((128 - np.arange(256)) / _ODDS_STEPS))).astype(np.uint8)

# Rows and columns, in blocks.
Span = tuple[slice, slice]


class Evidence(NamedTuple):
    """All that the network is told of a frame. The maps are in blocks."""

    residual: Residual
    deviations: Image
    # The change of luma one and two frames before, as far as it is known.
    earlier: tuple[Image, ...] = ()
    # From a moving camera: `MovingView.motion`, now and one frame before.
    motion: tuple[Image, ...] = ()
    sensitivity: float = 1.0

    def within(self, rows: slice) -> "Evidence":
        earlier, motion = (tuple(each[rows] for each in maps) for maps in self[2:4])
        deviations = np.ascontiguousarray(self.deviations[:, rows])
        return Evidence(self.residual.within(rows), deviations, earlier, motion, self.sensitivity)


def inputs(evidence: Evidence, span: Span) -> Image:
    """The network's channels for a part of the frame, as `unet.log_odds` takes them."""
    residual, pixels = evidence.residual, in_pixels(span)
    deviations = evidence.deviations[:, *span] / np.float32(evidence.sensitivity)
    shape = deviations.shape[1:]
    lumas = np.empty((5, 2 * shape[0], 2 * shape[1]), np.float32)
    lumas[0], lumas[1] = residual.seen[0][pixels], residual.expected[0][pixels]
    np.subtract(lumas[0], lumas[1], out=lumas[2])
    for luma, detail in zip(lumas, lumas[3:], strict=False):
        np.subtract(luma, cv2.blur(luma, (3, 3)), out=detail)
    planes = *residual.seen[1:], *residual.expected[1:]
    chromas = np.array([plane[span] for plane in planes], np.float32)
    history = np.zeros((4, *shape), np.float32)
    for target, change in zip(history, evidence.earlier, strict=False):
        target[:] = change[span]
    for target, motion in zip(history[2:], evidence.motion, strict=False):
        # From -1 to 2, so that a fixed camera's zero is no usual value.
        target[:] = motion[span] * np.float32(3 / 255) - 1
    gain, middle = residual.exposure
    levels = gain * evidence.sensitivity, residual.black - DARK, residual.neutral, middle
    out = np.empty((*(side + -side % STRIDE + 2 for side in shape), NETWORK_INPUTS), np.int16)
    maps = lumas, chromas, deviations, history, np.array(levels, np.float32)
    network_inputs(*maps, np.empty((INPUT_SCRATCH, shape[1]), np.float32), out.view(np.int32))
    return out


def in_pixels(span: Span) -> Span:
    rows, columns = (slice(2 * each.start, 2 * each.stop) for each in span)
    return rows, columns


def probability_in(evidence: Evidence, span: Span) -> Image:
    """From 0 to 255, that each pixel shows an object. Twice the sensitivity is 4 times the odds."""
    height, width = (2 * (each.stop - each.start) for each in span)
    odds = log_odds(inputs(evidence, span))[:height, :width]
    zero = 128 + _ODDS_STEPS * 2 * math.log(evidence.sensitivity)
    steps = cv2.addWeighted(odds, _ODDS_STEPS / 2**VALUE_BITS, odds, 0, zero, dtype=cv2.CV_8U)
    return cv2.LUT(steps, _SIGMOID)


def probability(evidence: Evidence, spans: Iterable[Span]) -> Image:
    """For the whole frame, with 0 outside the `spans`."""
    found = np.zeros(evidence.residual.seen[0].shape, np.uint8)
    for span in spans:
        found[in_pixels(span)] = probability_in(evidence, span)
    return found


def objects_of(likelihood: Image) -> Mask:
    """255 on the objects that a `probability` shows."""
    mask = cv2.threshold(likelihood, LIKELY, 255, cv2.THRESH_BINARY)[1]
    regions = Regions(mask)
    sure = regions.count((likelihood > _SURE).view(np.uint8))
    regions.paint(sure < _SURE_SHARE * regions.area, 0, mask)
    return mask


def standing_out(evidence: Evidence, watched: Mask | None = None) -> list[Span]:
    """The parts that are worth the network's time. Only `watched` blocks count."""
    residual, known = evidence.residual, math.inf if evidence.motion else UNKNOWN / 100
    scores = prominence(
        residual.blocks, evidence.deviations, residual.exposure[0], TILE, watched, known
    )
    tiles = (scores > 1 / evidence.sensitivity).view(np.uint8)
    return spans_around(tiles, evidence.deviations.shape[1:]) if tiles.any() else []


def prominence(
    changes: Image,
    deviations: Image,
    gain: float,
    side: int,
    watched: Mask | None = None,
    known_below: float = math.inf,
) -> Image:
    """For each tile of that side: its change, as a multiple of the least that is looked at."""
    shape = changes.shape[1:]
    watched = _everywhere(shape) if watched is None else watched
    levels = np.array([_ALWAYS / gain / STANDS_OUT, 1 / _LONE, known_below], np.float32)
    tiles = np.empty([-(-length // side) for length in shape], np.float32)
    rows = np.zeros((5, shape[1] + 2), np.float32)
    prominent_tiles(changes, deviations, watched, levels, side, rows, tiles)
    tiles /= STANDS_OUT
    return tiles


@functools.lru_cache(4)
def _everywhere(shape: tuple[int, ...]) -> Mask:
    return np.ones(shape, np.uint8)


def largest_by_tile(blocks: Image, side: int) -> Image:
    largest = cv2.dilate(blocks, np.ones((side, side), np.uint8), anchor=(0, 0))
    return largest[::side, ::side].copy()


def noticed_from(deviations: Image, gain: float) -> Image:
    """The least changes that are looked at, in grey levels."""
    limits: Image = np.minimum(deviations * np.float32(STANDS_OUT), np.float32(_ALWAYS / gain))
    return limits


def spans_around(tiles: Mask, blocks: tuple[int, ...], margin: int = 1) -> list[Span]:
    """Rectangles around every marked tile, with a margin of that many, in a map of that shape."""
    tiles, boxes = dilated(tiles, margin), None
    while boxes != (boxes := boxes_of(tiles)):
        for x, y, width, height in boxes:
            tiles[y : y + height, x : x + width] = 1
    rows, columns = blocks
    return [
        (_whole_strides(y, height, rows), _whole_strides(x, width, columns))
        for x, y, width, height in boxes
    ]


def _whole_strides(first: int, tiles: int, blocks: int) -> slice:
    """Widened with more of the frame rather than with padding, where there is more."""
    length = max(2, -(-tiles * TILE // STRIDE)) * STRIDE
    start = max(0, min(first * TILE - (length - tiles * TILE) // 2, blocks - length))
    return slice(start, min(blocks, start + length))


def objects_in_sample(residual: Residual, deviations: Image) -> Mask:
    """Ones on the objects of a frame that stands alone."""
    evidence = Evidence(residual, deviations)
    return objects_of(probability(evidence, standing_out(evidence))) >> 7
