"""Measures the connected parts of a mask against the frame alone, with no background."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Box, Frame, Image, Mask

# In pixels a side: the brightness of a larger blob is measured on a sample of its pixels.
_SAMPLED_SIDE = 48
# A pixel has changed if it differs by more than this share of its blob's contrast, this many times
# the mean change around the blob, and this share of the range from black to white.
_CONTRAST_SHARE, _NOISE_MULTIPLE, _LEAST_CHANGE = 0.25, 3.0, 0.02
# What passes an object at rest changes this share of the range, over this share of its area.
_PASSING_CHANGE, _LEAST_PASSING = 0.08, 0.03


class Blob(NamedTuple):
    box: Box
    # In pixels: its area and its centroid.
    area: float
    x: float
    y: float
    # Its mean luma less that of its surroundings, where black to white is 1.
    contrast: float
    # The share of its pixels that differ from an earlier frame, if there is one to compare.
    changed: float | None = None
    # Set if it is only the part of a blob that `passers` found.
    is_passer: bool = False

    @property
    def centre(self) -> complex:
        return complex(self.x, self.y)

    @property
    def size(self) -> float:
        return math.sqrt(self.area)


def luma_of(frame: Frame) -> Image:
    return frame.planes[1 if frame.format.is_rgb else 0]


def largest_of(boxes: Sequence[Box], most: int) -> list[Box]:
    return sorted(boxes, key=lambda box: -box[2] * box[3])[:most]


def blob_mask(mask: Mask, box: Box) -> Mask:
    """The part of the mask in a blob's box, without other blobs that reach into it."""
    left, top, width, height = box
    crop = mask[top : top + height, left : left + width]
    count, labels = cv2.connectedComponents(crop, ltype=cv2.CV_32S)
    if count <= 2:
        return crop
    # Only the box's own blob touches all four of its sides.
    sides = labels[0], labels[-1], labels[:, 0], labels[:, -1]
    touches = sum(np.bincount(side, minlength=count)[1:] > 0 for side in sides)
    own: Mask = (labels == 1 + np.argmax(touches)).view(np.uint8)
    return own


def measure(frame: Frame, mask: Mask, box: Box, earlier: Image | None = None) -> Blob:
    """`earlier` is the luma of an earlier frame."""
    left, top, width, height = box
    own = blob_mask(mask, box)
    moments = cv2.moments(own, binaryImage=True)
    area = max(1.0, moments["m00"])
    stride, margin = 1 + min(width, height) // _SAMPLED_SIDE, 2 + min(width, height) // 4
    near = np.s_[
        max(0, top - margin) : top + height + margin : stride,
        max(0, left - margin) : left + width + margin : stride,
    ]
    luma, span = np.ascontiguousarray(luma_of(frame)[near]), frame.format.white - frame.format.black
    inside = np.ascontiguousarray(mask[near])
    outside = cv2.bitwise_not(inside)
    contrast = cv2.mean(luma, inside)[0] - cv2.mean(luma, outside)[0] if outside.any() else 0.0
    changed = None
    if earlier is not None:
        change = cv2.absdiff(luma, np.ascontiguousarray(earlier[near]))
        # What the object has just left has changed too, so the mean around it is an upper bound.
        noise = min(_NOISE_MULTIPLE * cv2.mean(change, outside)[0], abs(contrast) / 2)
        least = max(_CONTRAST_SHARE * abs(contrast), noise, _LEAST_CHANGE * span)
        changed = cv2.mean((change > least).view(np.uint8), inside)[0]
    x, y = left + moments["m10"] / area + 0.5, top + moments["m01"] / area + 0.5
    return Blob(box, area, x, y, contrast / span, changed)


def passers(frame: Frame, mask: Mask, host: Blob, earlier: Sequence[Image]) -> list[Blob]:
    """What passes in front of an object at rest, and so shares its blob.

    Its pixels differ from every one of the `earlier` lumas, since each may hold it elsewhere.
    """
    left, top, width, height = host.box
    near, span = (
        np.s_[top : top + height, left : left + width],
        frame.format.white - frame.format.black,
    )
    luma = luma_of(frame)[near]
    change = np.minimum.reduce([cv2.absdiff(luma, each[near]) for each in earlier])
    is_new = (change > _PASSING_CHANGE * span) & (blob_mask(mask, host.box) > 0)
    _, labels, stats, centres = cv2.connectedComponentsWithStats(is_new.view(np.uint8))
    found = []
    for label in 1 + np.flatnonzero(stats[1:, 4] >= _LEAST_PASSING * host.area):
        (x, y, across, down, area), centre = stats[label].tolist(), (centres[label] + 0.5).tolist()
        own = labels == label
        contrast = float(luma[own].mean() - earlier[0][near][own].mean()) / span
        box = left + x, top + y, across, down
        found.append(Blob(box, area, left + centre[0], top + centre[1], contrast, 1.0, True))
    return found
