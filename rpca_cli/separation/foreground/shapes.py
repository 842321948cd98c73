"""From evidence to whole objects."""

import math

import numpy as np

from rpca_cli.media.frames import Image
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.morphology import Regions, closed, mostly_high, with_holes_filled

_REFERENCE_PIXELS = 320 * 240
# Objects narrower than this many pixels shrink every length, down to the share that keeps 2 x 2.
_USUAL_WIDTH, _LEAST_UNIT = 8.0, 0.35


def length_unit(pixels: int, object_area: float) -> float:
    """Objects grow with the frame and lens blur does not, so lengths take the middle way."""
    by_frame: float = (pixels / _REFERENCE_PIXELS) ** 0.25
    return max(_LEAST_UNIT, min(by_frame, math.sqrt(object_area) / _USUAL_WIDTH))


def shapes(evidence: Image, unit: float, hole_area: float, parameters: MaskParameters) -> Image:
    """Smooth, keep the regions that hold enough certain pixels, close gaps and fill holes."""
    mask = np.zeros_like(evidence)
    if evidence.max() < 255:
        return mask
    likely = Regions(mostly_high(evidence, parameters.smoothing * unit), evidence)
    least = max(2.0, parameters.least_area * unit**2)
    kept = likely.full >= np.maximum(least, parameters.least_certain_share * likely.area)
    if not kept.any():
        return mask
    likely.paint(kept, 255, mask)
    return with_holes_filled(closed(mask, round(parameters.closing * unit)), hole_area)


def usual_area(evidences: list[Image], seeds: list[Image]) -> float:
    """The area of the patch that the middle certain pixel is in, among those that hold a seed."""
    areas = np.sort(
        np.concatenate([_patch_areas(*pair) for pair in zip(evidences, seeds, strict=True)])
    )
    if len(areas) < len(evidences) / 2:
        return math.inf
    below = np.cumsum(areas)
    return float(areas[np.searchsorted(below, below[-1] / 2)])


def _patch_areas(evidence: Image, seeds: Image) -> Image:
    patches = Regions((evidence == 255).view(np.uint8), seeds)
    areas: Image = patches.area[patches.full > 0]
    return areas
