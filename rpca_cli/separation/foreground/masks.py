"""From a frame and its background to a mask, on the working grid."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import colour_evidence, total_evidence
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.camera.alignment import warp_plane
from rpca_cli.separation.grids import Grids, disc, nearest

# Evidence of this many standard deviations is certain, and smoothed evidence of half is a match.
CERTAIN_SIGMAS = 9.0
_LEAST_CERTAIN_SHARE = 0.15
_COLOUR_TOLERANCE_SHARE = 0.3
# Lengths are in pixels of a 320 x 240 frame.
_REFERENCE_PIXELS = 320 * 240
_SMOOTHING, _CLOSING, _LEAST_CERTAIN_AREA = 1.6, 2.3, 8.0
_LARGEST_HOLE = 0.04


class Noise(NamedTuple):
    """What the background may do unnoticed."""

    luma_variance: Pixels
    colour_variance: Pixels
    # The share of a pixel's brightness that soft shadows and reflections may change.
    tolerance: float

    def moved(self, motion: Pixels) -> "Noise":
        """Where the camera looks beyond the model, nothing is known and nothing is flagged."""
        luma, colour = (warp_plane(v, motion, 1e4) if v.size else v for v in self[:2])
        return Noise(luma, colour, self.tolerance)


@dataclass(frozen=True)
class MaskMaker:
    grids: Grids
    sensitivity: float = 1.0
    # In working pixels.
    min_area: float | None = None
    # 255 where foreground may be reported.
    allowed: Pixels | None = None

    def with_sensitivity_times(self, factor: float) -> "MaskMaker":
        return replace(self, sensitivity=self.sensitivity * factor)

    @property
    def unit(self) -> float:
        """Objects grow with the frame and lens blur does not, so lengths take the middle way."""
        return float((math.prod(self.grids.shape) / _REFERENCE_PIXELS) ** 0.25)

    def __call__(self, frame: Pixels, background: Pixels, noise: Noise) -> Pixels:
        evidence = self.evidence(frame, background, noise)
        if self.allowed is not None:
            evidence &= self.allowed
        return self.shapes(evidence)

    def evidence(self, frame: Pixels, background: Pixels, noise: Noise) -> Pixels:
        """0 to 255, where 255 is certain."""
        seen, expected = (self.grids.working.planes(pixels) for pixels in (frame, background))
        if len(seen) == 3:
            colour = np.empty(seen[1].shape, np.float32)
            small_seen, small_expected = (
                (resize(luma, colour.shape).ravel(), blue.ravel(), red.ravel())
                for luma, blue, red in (seen, expected)
            )
            colour_evidence(
                small_seen,
                small_expected,
                noise.colour_variance.ravel(),
                np.float32(_COLOUR_TOLERANCE_SHARE * noise.tolerance),
                np.float32(self.grids.zeros[1]),
                colour.ravel(),
            )
            colour = nearest(colour, self.grids.shape)
        else:
            colour = np.zeros(self.grids.shape, np.float32)
        evidence = np.empty(self.grids.shape, np.uint8)
        total_evidence(
            seen[0].ravel(),
            expected[0].ravel(),
            noise.luma_variance.ravel(),
            np.float32(noise.tolerance),
            colour.ravel(),
            np.float32(255 * self.sensitivity / CERTAIN_SIGMAS),
            evidence.ravel(),
        )
        return evidence

    def shapes(self, evidence: Pixels) -> Pixels:
        """Smooth, keep the regions that hold enough certain pixels, close gaps and fill holes."""
        mask = np.zeros_like(evidence)
        if evidence.max() < 255:
            return mask
        sigma = _SMOOTHING * self.unit
        side = 2 * math.ceil(2 * sigma) + 1
        likely = cv2.threshold(cv2.GaussianBlur(evidence, (side, side), sigma), 127, 255, 0)[1]
        least = _LEAST_CERTAIN_AREA * self.unit**2
        least = least if self.min_area is None else min(least, self.min_area)
        count, labels = cv2.connectedComponents(likely)
        places = np.flatnonzero(likely > 0)
        owners = labels.ravel()[places]
        certain = np.bincount(owners[evidence.ravel()[places] == 255], minlength=count)
        kept = certain >= np.maximum(
            least, _LEAST_CERTAIN_SHARE * np.bincount(owners, minlength=count)
        )
        if not kept[1:].any():
            return mask
        mask.ravel()[places[kept[owners]]] = 255
        mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, disc(round(_CLOSING * self.unit)))
        return self._without_holes(mask)

    def _without_holes(self, mask: Pixels) -> Pixels:
        outlines, links = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
        for outline, (_, _, _, parent) in zip(outlines, links[0], strict=True):
            if parent >= 0 and cv2.contourArea(outline) < _LARGEST_HOLE * mask.size:
                cv2.drawContours(mask, [outline], -1, (255,), cv2.FILLED)
        if self.min_area:
            _, labels, stats, _ = cv2.connectedComponentsWithStats(mask)
            mask[(stats[:, cv2.CC_STAT_AREA] < self.min_area).take(np.asarray(labels, int))] = 0
        return mask
