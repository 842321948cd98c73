"""Where a large frame is looked at in full: around what is too small for the working grid."""

import itertools
from collections.abc import Iterator

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.foreground.evidence import UNKNOWN, Changes, Noise, Planes, dimness
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import boxes_of, dilated

# In working pixels: the longest side of a small object for each time that the frame was shrunk,
# and the margin that is looked at around it.
_SMALL, _MARGIN = 4, 2
# Beyond this many regions, one pass over all of them is quicker.
_MOST_REGIONS = 200

# Its rows and columns on the working grid, and 255 on the pixels that are its to decide.
Region = tuple[tuple[slice, slice], Image]


def _dilution(grids: Grids) -> float:
    """The share of its contrast that a speck of 2 x 2 pixels keeps on the working grid."""
    return min(1.0, 4 / grids.shrink**2)


def speck_variance(
    usual: Image, contrast: Image, grids: Grids, parameters: MaskParameters
) -> Image:
    """The `usual` variance with its floor diluted as a speck is. The noise in it stays."""
    excess = np.square(parameters.luma_floor * contrast) * (1 - _dilution(grids) ** 2)
    lowered: Image = np.maximum(usual - excess, parameters.rounding**2)
    return lowered


def small_regions(
    mask: Mask,
    evidence: Image,
    changed: Changes,
    noise: Noise,
    grids: Grids,
    certain: float,
    parameters: MaskParameters,
) -> list[Region]:
    """Around specks that stand out of the noise, and small objects of `mask`, which leave it."""
    wanted: Mask = cv2.threshold(evidence, 254, 255, cv2.THRESH_BINARY)[1]
    dilution = _dilution(grids)
    if dilution < 1 and evidence.max() >= 255 * dilution:
        places = np.divmod(np.flatnonzero(evidence >= 255 * dilution), evidence.shape[1])
        level, expected = changed.luma(places), changed.expected[0]
        usual = np.where(level > 0, noise.rising[places], noise.falling[places])
        dim = dimness(expected[places], expected, grids.zeros[0], parameters)
        least = speck_variance(usual, dim * noise.contrast, grids, parameters)
        wanted[places] |= np.uint8(255) * (np.square(level) > certain**2 * least)
    for x, y, width, height in boxes_of(mask):
        if max(width, height) <= _SMALL * min(grids.shrink, 3):
            box = np.s_[y : y + height, x : x + width]
            wanted[box] |= mask[box]
            mask[box] = 0
    if not wanted.max():
        return []
    wanted = dilated(cv2.subtract(wanted, dilated(mask, _MARGIN)), _MARGIN)
    boxes = boxes_of(wanted)
    regions = []
    for x, y, width, height in boxes if len(boxes) <= _MOST_REGIONS else [cv2.boundingRect(wanted)]:
        # Whole chroma samples.
        box = np.s_[y & ~1 : (y + height + 1) & ~1, x & ~1 : (x + width + 1) & ~1]
        regions.append((box, wanted[box]))
    return regions


def mosaics(regions: list[Region], grids: Grids) -> Iterator["Mosaic"]:
    """Regions of about one width are stacked, since a pass costs more than a few pixels do."""

    def width(region: Region) -> int:
        return max(4, int(region[1].shape[1] - 1).bit_length())

    for _, alike in itertools.groupby(sorted(regions, key=width), width):
        yield Mosaic(list(alike), grids)


class Mosaic:
    """Regions of the fine grid, one under another, with a strip between them."""

    def __init__(self, regions: list[Region], grids: Grids) -> None:
        width = max(wanted.shape[1] for _, wanted in regions)
        heights = [len(wanted) + 2 * _MARGIN for _, wanted in regions]
        cells = np.zeros((sum(heights), width), np.uint8)
        tops = np.cumsum([0, *heights[:-1]])
        for top, (_, wanted) in zip(tops, regions, strict=True):
            cells[top : top + len(wanted), : wanted.shape[1]] = wanted
        self._cells = cells.shape
        self._tops = np.repeat(tops, heights)
        self._first_rows = np.repeat([box[0].start for box, _ in regions], heights)
        self._first_columns = np.repeat([box[1].start for box, _ in regions], heights)
        self._grids, shrink = grids, grids.shrink
        self.wanted = nearest(cells, (len(cells) * shrink, width * shrink))
        self._luma, self._chroma = (
            self._places(grids.fine.plane_shapes[0], each) for each in (1, 2)
        )

    def _places(self, shape: tuple[int, ...], step: int, scale: int | None = None) -> Image:
        """Flat places in a plane of `shape`, or of a `step`-th of it, with `scale` to a cell."""
        scale = scale or self._grids.shrink
        rows, columns = (np.arange(0, side * scale, step) for side in self._cells)
        own, (cell_rows, cell_columns) = rows // scale, self._grids.shape
        down = rows - scale * self._tops[own] + self._first_rows[own] * shape[0] // cell_rows
        across = columns + (self._first_columns[own] * shape[1] // cell_columns)[:, None]
        down, across = down.clip(0, shape[0] - 1) // step, across.clip(0, shape[1] - 1) // step
        places: Image = down[:, None] * -(-shape[1] // step) + across
        return places

    def planes(self, frame: Planes) -> Planes:
        return frame[0].take(self._luma), frame[1].take(self._chroma), frame[2].take(self._chroma)

    def put(self, found: Image, mask: Mask) -> None:
        mask.put(self._luma[found > 0], 255)

    def noise(
        self, changed: Changes, noise: Noise, grain: Image | None, parameters: MaskParameters
    ) -> Noise:
        """The working grid's noise, with the grain that it lost and these objects' own contrast."""
        cells, halves = (self._places(self._grids.shape, step, 1) for step in (1, 2))
        size, half_size = self.wanted.shape[::-1], changed.colour.shape[::-1]
        peak = cv2.norm(changed.seen[0], changed.expected[0], cv2.NORM_INF, self.wanted)
        more = np.float32(max(0.0, (0.7 * peak) ** 2 - noise.contrast**2))
        lost = np.zeros(size[::-1], np.float32)
        if grain is not None:
            lost = np.square(grain.take(self._luma) * np.float32(parameters.noise_weight / 4))
        rising, falling = (
            cv2.resize(each.take(cells), size) + lost + more * np.float32(parameters.luma_floor**2)
            for each in (noise.rising, noise.falling)
        )
        colour = cv2.resize(noise.colour.take(halves), half_size) + cv2.resize(lost, half_size) / 4
        colour += more * np.float32(parameters.fine_floor**2)
        # Here an object is all detail, and there is nothing to pool.
        unused = [np.full_like(each, UNKNOWN) for each in (rising, colour)]
        return noise.with_maps([rising, falling, unused[0], colour, unused[1]])
