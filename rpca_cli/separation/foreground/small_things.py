"""Where a large frame is looked at in full: around what is too small for the working grid."""

from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.changes import Changes
from rpca_cli.separation.foreground.evidence import UNKNOWN, Noise
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.grids import Grids, disc

# In working pixels: the longest side of a small thing, and the margin looked at around it.
_SMALL, _MARGIN = 16, 2
# Beyond this many regions, one pass over all of them is quicker.
_MOST_REGIONS = 96

Span = tuple[slice, slice]


class Region(NamedTuple):
    working: Span
    fine: Span
    # 255 on the working pixels that are this region's to decide.
    allowed: Pixels


def small_regions(
    mask: Pixels,
    evidence: Pixels,
    changed: Changes,
    noise: Noise,
    grids: Grids,
    certain: float,
    parameters: MaskParameters,
) -> list[Region]:
    """Around specks that stand out of the noise, and the small things of `mask`, which go from it.

    Shrinking dilutes a speck's contrast, so the floor is lowered to match. The noise is not.
    """
    dilution = min(1.0, 4 / grids.shrink**2)
    places = np.flatnonzero(evidence >= 255 * dilution)
    floor = (parameters.luma_floor * noise.contrast) ** 2
    level = changed.luma.ravel()[places]
    usual = np.where(level > 0, noise.rising.ravel()[places], noise.falling.ravel()[places])
    stands_out = np.square(level) > certain**2 * (usual - floor * (1 - dilution**2))
    wanted = np.zeros_like(mask)
    wanted.ravel()[places[stands_out | (evidence.ravel()[places] == 255)]] = 255
    for outline in cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        if max(cv2.boundingRect(outline)[2:]) * 4 <= _SMALL * min(grids.shrink, 8):
            cv2.drawContours(wanted, [outline], -1, (255,), cv2.FILLED)
            cv2.drawContours(mask, [outline], -1, (0,), cv2.FILLED)
    wanted = cv2.subtract(wanted, cv2.dilate(mask, disc(_MARGIN)))
    wanted = cv2.dilate(wanted, disc(_MARGIN))
    outlines = cv2.findContours(wanted, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    boxes = [
        cv2.boundingRect(each)
        for each in (outlines if len(outlines) <= _MOST_REGIONS else [wanted])
    ]
    regions = []
    for x, y, width, height in boxes:
        # Whole chroma samples of both grids.
        rows, columns = (
            slice(low & ~1, (low + size + 1) & ~1) for low, size in ((y, height), (x, width))
        )
        fine = [
            slice(span.start * side // cells & ~1, -(-span.stop * side // cells))
            for span, side, cells in zip(
                (rows, columns), grids.fine.plane_shapes[0], grids.shape, strict=True
            )
        ]
        regions.append(Region((rows, columns), (fine[0], fine[1]), wanted[rows, columns]))
    return regions


def noise_in(
    region: Region, changed: Changes, noise: Noise, grain: Pixels | None, parameters: MaskParameters
) -> Noise:
    """The working grid's noise, with the grain that it lost and the region's own contrast."""
    rows, columns = region.working
    half = np.s_[rows.start // 2 : rows.stop // 2, columns.start // 2 : columns.stop // 2]
    size, half_size = changed.luma.shape[::-1], changed.colour.shape[::-1]
    contrast = max(noise.contrast, cv2.norm(changed.luma, cv2.NORM_INF))
    more = np.float32(contrast**2 - noise.contrast**2)
    lost = (
        np.zeros_like(changed.luma)
        if grain is None
        else np.square(grain[region.fine] / np.float32(4))
    )
    rising, falling = (
        cv2.resize(each[rows, columns], size) + lost + more * np.float32(parameters.luma_floor**2)
        for each in (noise.rising, noise.falling)
    )
    colour = cv2.resize(noise.colour[half], half_size) + cv2.resize(lost, half_size)
    colour += more * np.float32(parameters.fine_floor**2)
    # Here a thing is all detail, and there is nothing to pool.
    unused = [np.full_like(each, UNKNOWN) for each in (rising, colour)]
    return noise.with_maps([rising, falling, unused[0], colour, unused[1]])
