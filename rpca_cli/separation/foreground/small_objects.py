"""Where a large frame is looked at in full: around what is too small for the working grid."""

from collections.abc import Iterator

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.foreground.network import (
    TILE,
    Evidence,
    in_pixels,
    largest_by_tile,
    probability_in,
    spans_around,
)
from rpca_cli.separation.foreground.residual import Planes, Residual
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import Regions, boxes_of, dilated

# In working pixels: the longest side of a small object for each time that the frame was shrunk,
# and the margin that is looked at around it.
_SMALL, _MARGIN = 3, 3
# In deviations: a block that stands out so far, with no object found on it, may hide a speck.
_SPECK = 10.0
# In blocks, with a margin of one.
_WIDEST_SPECK = 6
# The network rounds off corners, so a neighbour with this share of a pixel's change joins it.
_ALIKE = 0.7


def specks(evidence: Evidence) -> Mask:
    """Ones on the blocks that may hide one. None from a moving camera: parallax looks alike."""
    scores = evidence.residual.z_scores(evidence.deviations) * np.float32(evidence.sensitivity)
    found = ((scores > _SPECK) & (not evidence.motion)).view(np.uint8)
    # The network has seen whatever is larger, such as a shadow, well enough to judge it.
    patches = Regions(dilated((scores > _SPECK / 2).view(np.uint8), 1))
    sides = np.maximum(patches.right - patches.left, patches.bottom - patches.top)
    patches.paint(sides > _WIDEST_SPECK, 0, found)
    return found


def take_small_places(cells: Mask, evidence: Evidence, allowed: Mask, grids: Grids) -> Mask:
    """255 around specks, and around the small objects of `cells`, which leave it."""
    wanted: Mask = nearest(specks(evidence) * np.uint8(255), cells.shape) & allowed
    for x, y, width, height in boxes_of(cells):
        if max(width, height) <= _SMALL * grids.shrink:
            box = np.s_[y : y + height, x : x + width]
            wanted[box] |= cells[box]
            cells[box] = 0
    return dilated(cv2.subtract(wanted, dilated(cells, 2 * _MARGIN)), _MARGIN)


def add_small_objects(
    mask: Mask, wanted: Mask, evidence: Evidence, full: tuple[Planes, ...], grain: Image | None
) -> None:
    """Run the network on the `full` frame and background, in the `wanted` working pixels."""
    height, width = (side // 2 for side in mask.shape)
    zeros = evidence.residual.black, evidence.residual.neutral
    tiles = largest_by_tile(nearest(wanted, (height, width)), TILE)
    for span in spans_around(tiles, (height, width), margin=0):
        pixels = in_pixels(span)
        seen, expected = ([luma[pixels], blue[span], red[span]] for luma, blue, red in full)
        residual = Residual(seen, expected, zeros)
        residual.exposure = evidence.residual.exposure
        deviations, earlier, motion = (
            tuple(_enlarged(maps, (height, width), span))
            for maps in (tuple(evidence.deviations), evidence.earlier, evidence.motion)
        )
        if grain is not None:
            # It is in quarters of a level, and a block averages about half of it away.
            lost = resize(grain[pixels], seen[1].shape) / np.float32(8)
            deviations = tuple(map(np.hypot, deviations, (lost, lost, lost / 2)))
        close = Evidence(residual, np.stack(deviations), earlier, motion, evidence.sensitivity)
        found = probability_in(close, np.s_[0 : len(seen[1]), 0 : seen[1].shape[1]]) > 127
        sizes = np.abs(residual.luma(np.s_[:, :])) + 2 * nearest(residual.blocks[1], found.shape)
        beside = dilated(sizes * found, 1)
        found |= (beside > 0) & (sizes >= _ALIKE * beside)
        mask[pixels] |= found * next(_enlarged((wanted,), mask.shape, pixels, cv2.INTER_NEAREST))


def _enlarged(
    maps: Planes, shape: tuple[int, ...], span: tuple[slice, slice], method: int = cv2.INTER_LINEAR
) -> Iterator[Image]:
    """That `span` of each map, as it would be at `shape`."""
    rows, columns = span
    for each in maps:
        down, across = np.divide(each.shape, shape)
        back = np.array(
            [
                [across, 0, (columns.start + 0.5) * across - 0.5],
                [0, down, (rows.start + 0.5) * down - 0.5],
            ]
        )
        size, flags = (columns.stop - columns.start, rows.stop - rows.start), cv2.WARP_INVERSE_MAP
        yield cv2.warpAffine(each, back, size, None, flags | method, cv2.BORDER_REPLICATE)
