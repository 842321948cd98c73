"""Background subtraction without robust PCA: OpenCV's MOG2 and KNN, and the temporal median."""

from collections.abc import Callable, Iterator
from typing import Protocol

import cv2
import numpy as np

from rpca_cli.media.frames import Image
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.images import order_statistic

BASELINES = ("mog2", "knn", "median")

# The median is of at least this many frames, evenly spread, and of fewer than twice as many.
_MEDIAN_FRAMES = 31
_MEDIAN_THRESHOLD_LEVELS = 30
# OpenCV marks shadows with 127 and foreground with 255.
_ABOVE_SHADOW_LEVEL = 200
_CLEANING_PIXELS = 5


class Baseline(Protocol):
    """Works on 8-bit pictures, grey or RGB. Its model's time is booked as solving."""

    def mask(self, picture: Image) -> Image:
        """255 on the foreground of the next `picture`."""

    def background(self) -> Image:
        """That of the last picture."""


def make_baseline(
    name: str, pictures: Callable[[], Iterator[Image]], stopwatch: Stopwatch
) -> Baseline:
    """A baseline that is ready for its first picture.

    Args:
        name: One of `BASELINES`.
        pictures: Reads the whole clip, for a baseline that needs a first pass.
        stopwatch: Gets the time of the fit.
    """
    if name == "median":
        return _TemporalMedian(pictures(), stopwatch)
    if name == "mog2":
        return _Subtractor(cv2.createBackgroundSubtractorMOG2(), stopwatch)
    return _Subtractor(cv2.createBackgroundSubtractorKNN(), stopwatch)


class _Subtractor:
    """One of OpenCV's, with its defaults. Shadows count as background."""

    def __init__(self, subtractor: cv2.BackgroundSubtractor, stopwatch: Stopwatch) -> None:
        self._subtractor = subtractor
        self._stopwatch = stopwatch

    def mask(self, picture: Image) -> Image:
        with self._stopwatch.stage("survey"), self._stopwatch.solving():
            labels = self._subtractor.apply(picture)
        return _cleaned(labels, _ABOVE_SHADOW_LEVEL)

    def background(self) -> Image:
        return self._subtractor.getBackgroundImage()


class _TemporalMedian:
    """A fixed threshold on the difference from each pixel's median."""

    def __init__(self, pictures: Iterator[Image], stopwatch: Stopwatch) -> None:
        kept: list[Image] = []
        stride = 1
        for number, picture in enumerate(pictures):
            if number % stride == 0:
                kept.append(picture)
            if len(kept) == 2 * _MEDIAN_FRAMES:
                kept = kept[::2]
                stride *= 2
        with stopwatch.stage("survey"), stopwatch.solving():
            self._median = order_statistic(kept, len(kept) // 2)

    def mask(self, picture: Image) -> Image:
        change = np.maximum.reduce(cv2.split(cv2.absdiff(picture, self._median)))
        return _cleaned(change, _MEDIAN_THRESHOLD_LEVELS)

    def background(self) -> Image:
        return self._median


def _cleaned(values: Image, threshold: int) -> Image:
    """A threshold, a median filter and a closing."""
    mask = cv2.threshold(values, threshold, 255, cv2.THRESH_BINARY)[1]
    square = np.ones((_CLEANING_PIXELS, _CLEANING_PIXELS), np.uint8)
    return cv2.morphologyEx(cv2.medianBlur(mask, _CLEANING_PIXELS), cv2.MORPH_CLOSE, square)
