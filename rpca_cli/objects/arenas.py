"""The separate regions that no id crosses, and the blobs in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Box, Frame, Mask
from rpca_cli.objects.blobs import Blob, largest_of, measure_blob
from rpca_cli.separation.morphology import boxes_of


class Arena(NamedTuple):
    """A region: the rows and columns around it, and 255 on its own pixels within those."""

    window: tuple[slice, slice]
    inside: Mask


def blobs_by_arena(
    frame: Frame, mask: Mask, boxes: Sequence[Box], arenas: Sequence[Arena], most: int
) -> list[list[Blob]]:
    """Measure a frame's blobs.

    Args:
        frame, mask, boxes: The picture, its foreground, and the boxes of that foreground's blobs.
        arenas: With fewer than two, the whole frame is one.
        most: Only so many blobs of each arena are measured, the largest first.
    """
    if len(arenas) < 2:
        return [[measure_blob(frame, mask, box) for box in largest_of(boxes, most)]]
    if not boxes:
        return [[] for _ in arenas]
    found = []
    own = np.empty_like(mask)
    for window, inside in arenas:
        own[window] = mask[window] & inside
        top = window[0].start
        left = window[1].start
        within = [(left + x, top + y, w, h) for x, y, w, h in boxes_of(own[window])]
        found.append([measure_blob(frame, own, box) for box in largest_of(within, most)])
    return found
