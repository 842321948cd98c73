"""Picks a few pictures of many, and takes their per-pixel order statistics."""

from collections.abc import Sequence

import numpy as np

from rpca_cli.media.frames import Pixels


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


def spread_out(count: int, most: int) -> Pixels:
    """Up to `most` of `range(count)`, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
