"""Measures of pictures: order statistics over a few, and texture that light leaves alone."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Indices


def order_statistic(pictures: Sequence[Image] | Image, index: int) -> Image:
    """Each pixel's `index`-th smallest value.

    Whole pictures are compared at once, which beats sorting pixel by pixel for a few dozen.
    """
    smallest: list[Image] = []
    for picture in pictures:
        for place, held in enumerate(smallest):
            smallest[place], picture = np.minimum(held, picture), np.maximum(held, picture)
        if len(smallest) <= index:
            smallest.append(picture)
    return smallest[-1]


def spread_out(count: int, most: int) -> Indices:
    """Up to `most` of `range(count)`, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


# In grey levels. Added before a logarithm, so that noise in the dark is no change of light.
DARK = 8.0


def log_luma(luma: Image) -> Image:
    """Light multiplies, so here it adds. Black is at zero."""
    logs: Image = np.log(np.maximum(luma, 0) + np.float32(DARK))
    return logs


def detail(logs: Image) -> Image:
    return logs - cv2.blur(logs, (3, 3))


def structure(logs: Image) -> Image:
    """The detail, levelled off at a tenth of the brightness so that no one edge outweighs all."""
    levelled: Image = np.tanh(10 * detail(logs))
    return levelled
