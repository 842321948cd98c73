"""The mask of --plain: where the size of S = Y - L is over a threshold, in any channel."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Mask
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.foreground.segmenter import Segmentation, without_small_objects
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.morphology import Regions

# The default threshold is this many standard deviations of the noise, plus the margin.
_NOISE_DEVIATIONS = 5.0
# In grey levels of 255. It covers a codec's errors at edges, which the median does not show.
_MARGIN_LEVELS = 12.0


@dataclass
class ThresholdSegmenter:
    """Marks each pixel by its own entries of S, with no smoothing.

    Args:
        grids: The frames' sizes.
        threshold: In the input's units. By default it is set from each window's noise.
        sensitivity: Divides the threshold.
        min_area: The smallest object, in pixels of the full grid.
        allowed: 255 where foreground may be reported, at full size.
        threads: How many frames are worked on at once.
    """

    grids: Grids
    threshold: float | None = None
    sensitivity: float = 1.0
    min_area: float | None = None
    allowed: Mask | None = None
    threads: int = 1

    def start_window(self, noise: float) -> float:
        """Chooses a window's threshold. This must come before its frames are segmented.

        Args:
            noise: The standard deviation of the window's S, in grey levels of 255.

        Returns:
            The threshold, in the input's units.
        """
        threshold = self.threshold
        if threshold is None:
            levels = _MARGIN_LEVELS + _NOISE_DEVIATIONS * noise
            threshold = levels * self.grids.full.grey_level
        self._limit = threshold / self.sensitivity
        return self._limit

    def segment(self, predictions: Sequence[Prediction]) -> list[Segmentation]:
        return mapped(self._segment_frame, predictions, self.threads)

    def _segment_frame(self, prediction: Prediction) -> Segmentation:
        low_rank = prediction.exact_background
        assert low_rank is not None
        sizes = np.abs(prediction.frame.pixels - low_rank)
        largest = np.maximum.reduce(self.grids.full.planes(sizes))
        mask = (largest > self._limit).view(np.uint8) * np.uint8(255)
        if self.allowed is not None:
            mask &= self.allowed
        if self.min_area:
            mask = without_small_objects(mask, self.min_area)
        fraction = cv2.countNonZero(mask) / mask.size
        shares = resize(mask, self.grids.shape)
        # Lone pixels pass the threshold in most frames of compressed video, and are no objects.
        working = cv2.threshold(cv2.medianBlur(shares, 3), 127, 255, cv2.THRESH_BINARY)[1]
        return Segmentation(shares, mask, Regions(mask).boxes(), fraction, working)
