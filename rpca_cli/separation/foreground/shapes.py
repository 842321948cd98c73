"""From evidence to whole things."""

import math

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.grids import disc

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
    certain = np.flatnonzero(evidence == 255)
    if len(certain) < least:
        return mask
    sigma = parameters.smoothing * unit
    side = 2 * math.ceil(2 * sigma) + 1
    likely = cv2.threshold(cv2.GaussianBlur(evidence, (side, side), sigma), 127, 255, 0)[1]
    count, labels = cv2.connectedComponents(likely)
    places = np.flatnonzero(likely.view(bool))
    owners = labels.ravel()[places]
    enough = np.maximum(
        least, parameters.least_certain_share * np.bincount(owners, minlength=count)
    )
    kept = np.bincount(labels.ravel()[certain], minlength=count) >= enough
    if not kept[1:].any():
        return mask
    mask.ravel()[places[kept[owners]]] = 255
    mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, disc(round(parameters.closing * unit)))
    outlines, links = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for outline, (_, _, _, parent) in zip(outlines, links[0], strict=True):
        if parent >= 0 and cv2.contourArea(outline) < hole_area:
            cv2.drawContours(mask, [outline], -1, (255,), cv2.FILLED)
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
