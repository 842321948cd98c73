"""The measures of masks and of backgrounds, added up frame by frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Pixels

BACKGROUND_LABEL = 0
FOREGROUND_LABEL = 255
# changedetection.net's seven, in the order of its tables.
MASK_MEASURES = ("recall", "specificity", "fpr", "fnr", "pwc", "f_measure", "precision")
BACKGROUND_MEASURES = ("mean_error", "psnr", "error_pixels")
_WHITE_LEVEL = 255
# A pixel that is off by more than this is an error pixel, as in the SBI benchmark.
_ERROR_PIXEL_LEVELS = 20


@dataclass
class MaskCounts:
    """Counts of pixels, pooled over all scored frames as on changedetection.net."""

    frames: int = 0
    hits: int = 0
    false_alarms: int = 0
    positives: int = 0
    negatives: int = 0

    def add_frame(self, mask: Pixels, labels: Pixels) -> None:
        """Count one frame.

        Args:
            mask: Grey levels, of which the upper half are foreground.
            labels: Of the same shape: 255 is foreground, 0 background, and the rest not scored.
        """
        found = mask > _WHITE_LEVEL // 2
        moving = labels == FOREGROUND_LABEL
        still = labels == BACKGROUND_LABEL
        self.hits += int(np.count_nonzero(found & moving))
        self.false_alarms += int(np.count_nonzero(found & still))
        self.positives += int(np.count_nonzero(moving))
        self.negatives += int(np.count_nonzero(still))
        self.frames += 1

    def scores(self) -> dict[str, Any]:
        """The seven measures and the counts behind them. A ratio of nothing to nothing is 0."""
        scored = self.positives + self.negatives
        if scored == 0:
            raise InputError("The truth scores no pixel of these frames. Labels are 255 and 0.")
        misses = self.positives - self.hits
        rejections = self.negatives - self.false_alarms
        return {
            "frames": self.frames,
            "precision": self.hits / max(self.hits + self.false_alarms, 1),
            "recall": self.hits / max(self.positives, 1),
            "f_measure": 2 * self.hits / max(2 * self.hits + self.false_alarms + misses, 1),
            "specificity": rejections / max(self.negatives, 1),
            "fpr": self.false_alarms / max(self.negatives, 1),
            "fnr": misses / max(self.positives, 1),
            "pwc": 100 * (self.false_alarms + misses) / scored,
            "true_positives": self.hits,
            "false_positives": self.false_alarms,
            "false_negatives": misses,
            "true_negatives": rejections,
        }


class BackgroundErrors:
    """Differences between backgrounds and the true ones, in grey levels.

    Args:
        known: True for each pixel whose true background is known. None stands for all.
    """

    def __init__(self, known: Pixels | None) -> None:
        self._known = known
        self._frames = 0
        self._absolute_sum = 0.0
        self._squared_sum = 0.0
        self._error_share_sum = 0.0

    def add_frame(self, found: Pixels, true: Pixels) -> None:
        """Count one background. Both arguments are flat arrays of full-range grey levels."""
        difference = np.abs(found.astype(float) - true)
        if self._known is not None:
            difference = difference[self._known]
        self._absolute_sum += float(difference.mean())
        self._squared_sum += float(np.square(difference).mean())
        self._error_share_sum += float((difference > _ERROR_PIXEL_LEVELS).mean())
        self._frames += 1

    def scores(self) -> dict[str, Any]:
        """The mean error, the PSNR in dB, and the percentage of error pixels."""
        if not self._frames:
            raise InputError("There is no background to score. Give a result with frames in it.")
        squared = self._squared_sum / self._frames
        return {
            "frames": self._frames,
            "mean_error": self._absolute_sum / self._frames,
            "psnr": 10 * math.log10(_WHITE_LEVEL**2 / squared) if squared else math.inf,
            "error_pixels": 100 * self._error_share_sum / self._frames,
        }
