"""From evidence to whole things."""

import math

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.grids import disc, extent

_REFERENCE_PIXELS = 320 * 240
# Things narrower than this many pixels shrink every length, down to the share that keeps 2 x 2.
_USUAL_WIDTH, _LEAST_UNIT = 8.0, 0.35


def length_unit(pixels: int, thing_area: float) -> float:
    """Things grow with the frame and lens blur does not, so lengths take the middle way."""
    by_frame: float = (pixels / _REFERENCE_PIXELS) ** 0.25
    return max(_LEAST_UNIT, min(by_frame, math.sqrt(thing_area) / _USUAL_WIDTH))


def shapes(evidence: Pixels, unit: float, hole_area: float, parameters: MaskParameters) -> Pixels:
    """Smooth, keep the regions that hold enough certain pixels, close gaps and fill holes."""
    mask = np.zeros_like(evidence)
    least = max(2.0, parameters.least_area * unit**2)
    certain: Pixels = cv2.threshold(evidence, 254, 255, cv2.THRESH_BINARY)[1]
    if cv2.countNonZero(certain) < least:
        return mask
    sigma, reach = parameters.smoothing * unit, round(parameters.closing * unit)
    side = 2 * math.ceil(1.8 * sigma) + 1
    likely: Pixels = cv2.threshold(cv2.GaussianBlur(evidence, (side, side), sigma), 127, 255, 0)[1]
    for outline in cv2.findContours(likely, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        x, y, width, height = cv2.boundingRect(outline)
        box = np.s_[y : y + height, x : x + width]
        if width * height < least or cv2.countNonZero(certain[box]) < least:
            continue
        region = np.zeros((height, width), np.uint8)
        cv2.drawContours(region, [outline], -1, (255,), cv2.FILLED, offset=(-x, -y))
        region &= likely[box]
        enough = max(least, parameters.least_certain_share * cv2.countNonZero(region))
        if cv2.countNonZero(region & certain[box]) >= enough:
            mask[box] |= region
    if (held := mask[extent(mask, reach + 1)]).size:
        held[:] = cv2.morphologyEx(held, cv2.MORPH_CLOSE, disc(reach))
        outlines, links = cv2.findContours(held, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
        for outline, (_, _, _, parent) in zip(outlines, links[0], strict=True):
            if parent >= 0 and cv2.contourArea(outline) < hole_area:
                cv2.drawContours(held, [outline], -1, (255,), cv2.FILLED)
    return mask


def usual_area(evidences: list[Pixels], seeds: list[Pixels]) -> float:
    """The area of the patch that the middle certain pixel is in, among those that hold a seed."""
    areas = np.sort(
        np.concatenate([_patch_areas(*pair) for pair in zip(evidences, seeds, strict=True)])
    )
    if len(areas) < len(evidences) / 2:
        return math.inf
    below = np.cumsum(areas)
    return float(areas[np.searchsorted(below, below[-1] / 2)])


def _patch_areas(evidence: Pixels, seeds: Pixels) -> Pixels:
    certain = evidence == 255
    count, found = cv2.connectedComponents(certain.view(np.uint8))
    labels: Pixels = found
    areas: Pixels = np.bincount(labels[certain], minlength=count)
    return areas.take(np.unique(labels[certain & (seeds == 255)]))
