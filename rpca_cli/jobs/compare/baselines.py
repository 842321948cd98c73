"""The usual alternatives to robust PCA, for comparison. Frames here are 8-bit RGB pictures."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.images import order_statistic

BASELINES = ("mog2", "knn", "median")
_MEDIAN_FRAMES = 31
_MEDIAN_THRESHOLD = 30
_SQUARE = np.ones((5, 5), np.uint8)

# A mask, and a function that gives the background at that frame.
Found = tuple[Pixels, Callable[[], Pixels]]


def baseline(name: str, pictures: Callable[[], Iterator[Pixels]]) -> Iterator[Found]:
    """OpenCV's defaults with shadows dropped, or a fixed threshold on the temporal median."""
    if name == "median":
        typical = _median(pictures())
        for picture in pictures():
            change = np.maximum.reduce(cv2.split(cv2.absdiff(picture, typical)))
            yield _cleaned(change, _MEDIAN_THRESHOLD), lambda: typical
        return
    make = (
        cv2.createBackgroundSubtractorMOG2 if name == "mog2" else cv2.createBackgroundSubtractorKNN
    )
    subtractor = make()
    for picture in pictures():
        yield _cleaned(subtractor.apply(picture), 200), subtractor.getBackgroundImage


def _cleaned(values: Pixels, threshold: int) -> Pixels:
    mask = cv2.threshold(values, threshold, 255, cv2.THRESH_BINARY)[1]
    return cv2.morphologyEx(cv2.medianBlur(mask, 5), cv2.MORPH_CLOSE, _SQUARE)


def _median(pictures: Iterator[Pixels]) -> Pixels:
    kept: list[Pixels] = []
    stride = 1
    for number, picture in enumerate(pictures):
        if number % stride == 0:
            kept.append(picture)
        if len(kept) == 2 * _MEDIAN_FRAMES:
            kept, stride = kept[::2], 2 * stride
    return order_statistic(kept, len(kept) // 2)
