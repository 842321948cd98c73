"""Per-pixel order statistics of a few pictures."""

import itertools
from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels

_LEAST_FOR_STEPS = 4


def order_statistic(pictures: Sequence[Pixels] | Pixels, index: int) -> Pixels:
    """Each pixel's `index`-th smallest value.

    Whole pictures are compared at once, which beats sorting pixel by pixel for a few dozen.
    """
    smallest: list[Pixels] = []
    for picture in pictures:
        for place, held in enumerate(smallest):
            smallest[place], picture = np.minimum(held, picture), np.maximum(held, picture)
        if len(smallest) <= index:
            smallest.append(picture)
    return smallest[-1]


def robust_deviation(changes: Sequence[Pixels] | Pixels, share: float) -> Pixels:
    """A low quantile of each pixel's change, which something that stands there does not raise."""
    low = order_statistic(changes, int(share * len(changes))).astype(np.float32)
    if len(changes) < _LEAST_FOR_STEPS:
        return low
    steps = [cv2.absdiff(before, after) for before, after in itertools.pairwise(changes)]
    # Noise steps about as far as it strays; what stands still strays far and hardly steps.
    capped: Pixels = np.minimum(low, 2 * order_statistic(steps, len(steps) // 2).astype(np.float32))
    return capped
