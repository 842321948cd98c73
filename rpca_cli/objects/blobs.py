"""A mask's connected parts, each measured as a body: its pose, its contrast and its appearance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Box, Frame, Image, Indices, Mask
from rpca_cli.separation.morphology import dilated
from rpca_cli.solvers.base import Array

# Enough of a blob's pixels to tell the poses of a few bodies in it.
_MOST_POINTS = 128
# The variance of a place within one pixel.
_PIXEL_VARIANCE = 1 / 12
# A part that is thinner than this share of the blob's thickest is a tail, a leg or a cable.
_LIMB_SHARE = 0.3
# In pixels: the width of the ring around a blob in which its surroundings are sampled.
_RING = 3
# A blob's colour is described in so many bands, such as a coat and trousers.
_BANDS = 3
# Where black to white is 1. Blobs of less contrast are weighed by their areas alone.
_LEAST_CONTRAST = 0.01
_NOTHING: Array = np.empty(0, np.float32)


class Pose(NamedTuple):
    """An object's place and shape, in pixels.

    Attributes:
        x, y, area: Its centroid and its area.
        angle: Of its long axis, in radians from the x axis towards the y axis: 0 to pi.
        major, minor: Its deviations along that axis and across it. An ellipse is four times as
            long and as wide.
        left, top, right, bottom: The edges of its box.
    """

    x: float
    y: float
    area: float
    angle: float
    major: float
    minor: float
    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def in_box(cls, box: Box, x: float, y: float, area: float) -> "Pose":
        """The pose of an upright ellipse that fills `box`."""
        left, top, width, height = box
        angle = 0.0 if width >= height else math.pi / 2
        major = max(width, height) / 4
        minor = min(width, height) / 4
        return cls(x, y, area, angle, major, minor, left, top, left + width, top + height)

    @property
    def length(self) -> float:
        return 4 * self.major

    @property
    def box(self) -> Box:
        """In whole pixels, and never empty."""
        left = round(self.left)
        top = round(self.top)
        return left, top, max(1, round(self.right) - left), max(1, round(self.bottom) - top)

    def scaled(self, across: float, down: float) -> "Pose":
        """The same pose in a frame that is so many times as wide and as high."""
        scales = (across, down, across * down, 1, across, across, across, down, across, down)
        return Pose(*(value * scale for value, scale in zip(self, scales, strict=True)))


class Blob(NamedTuple):
    """One connected part of a mask.

    Attributes:
        pose: That of its body, without thin parts.
        contrast: How far its pixels are from its surroundings in the channel that differs most,
            where black to white is 1.
        thickness: The diameter of the largest disc that fits in it, in pixels.
        colour: The mean of each channel in each band from the top, as a share of its range.
        appearance: What may tell it from its fellows, wherever it is and whichever way it faces.
        points: An even sample of its pixels' centres. A blob with none holds only one object.
    """

    pose: Pose
    contrast: float
    thickness: float = 0.0
    colour: Array = _NOTHING
    appearance: Array = _NOTHING
    points: Array = _NOTHING

    @property
    def mass(self) -> float:
        """Area times contrast, which a body has more of than its shadow or its ghost."""
        return self.pose.area * max(self.contrast, _LEAST_CONTRAST)


def largest_of(boxes: Sequence[Box], most: int) -> list[Box]:
    return sorted(boxes, key=lambda box: -box[2] * box[3])[:most]


def measure_blob(frame: Frame, mask: Mask, box: Box) -> Blob:
    """Measure one blob against the frame alone, so that a ghost in the mask has no contrast.

    Args:
        frame: The picture.
        mask: Its foreground, at the same size.
        box: The tight box of the blob in `mask`.
    """
    left = box[0] - _RING
    top = box[1] - _RING
    whole = np.zeros((box[3] + 2 * _RING, box[2] + 2 * _RING), np.uint8)
    whole[_RING:-_RING, _RING:-_RING] = _own_pixels(mask, box)
    depths = cv2.distanceTransform(whole, cv2.DIST_L2, 3)
    radius = float(depths.max())
    body, outline = _without_limbs(whole, depths, radius)
    pose = _pose_of(body, outline, left, top)

    stride = math.ceil(math.sqrt(pose.area / _MOST_POINTS))
    rows, columns = _sampled(body, stride)
    rows += top
    columns += left
    colours = _colours_at(frame, rows, columns)
    ring_rows, ring_columns = _sampled(cv2.subtract(dilated(whole, _RING), whole), stride)
    ring_rows = (ring_rows + top).clip(0, mask.shape[0] - 1)
    ring_columns = (ring_columns + left).clip(0, mask.shape[1] - 1)
    surroundings = np.median(_colours_at(frame, ring_rows, ring_columns), axis=1)
    contrasts = np.abs(colours - surroundings[:, None]).max(axis=0)
    contrast = float(contrasts.mean())

    # Shades are shares of the light around the blob, which differs over a tank.
    colour = colours.mean(axis=1)
    light = max(float(surroundings[0]), contrast, 1e-3)
    sizes = np.log([pose.area, pose.major, pose.minor])
    shades = np.append(colour - surroundings, colours[0].std()) / light
    appearance = np.concatenate([sizes, shades], dtype=np.float32)
    points = np.column_stack([columns, rows]).astype(np.float32) + 0.5
    # The points are in order from the top, so these are bands of equal area.
    starts = np.arange(_BANDS) * len(rows) // _BANDS
    counts = np.maximum(np.diff(starts, append=len(rows)), 1)
    bands = (np.add.reduceat(colours, starts, axis=1) / counts).ravel()
    return Blob(pose, contrast, 2 * radius, bands, appearance, points)


def _own_pixels(mask: Mask, box: Box) -> Mask:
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


def _without_limbs(whole: Mask, depths: Image, radius: float) -> tuple[Mask, Mask]:
    """The blob's body, by a morphological opening; and the body with the limbs close to it."""
    limb_radius = _LIMB_SHARE * radius
    if limb_radius < 1:
        return whole, whole
    from_core = cv2.distanceTransform((depths <= limb_radius).view(np.uint8), cv2.DIST_L2, 3)
    body = whole * (from_core <= limb_radius + 1)
    outline = whole * (from_core <= limb_radius + 2 * radius)
    return body, outline


def _pose_of(body: Mask, outline: Mask, left: int, top: int) -> Pose:
    """The moments are the body's, and the box is the outline's. Both begin at `left`, `top`."""
    moments = cv2.moments(body, binaryImage=True)
    area = moments["m00"]
    xx, xy, yy = (moments[name] / area for name in ("mu20", "mu11", "mu02"))
    mean = (xx + yy) / 2 + _PIXEL_VARIANCE
    spread = math.hypot((xx - yy) / 2, xy)
    x, y, width, height = cv2.boundingRect(outline)
    return Pose(
        x=left + moments["m10"] / area + 0.5,
        y=top + moments["m01"] / area + 0.5,
        area=area,
        angle=math.atan2(2 * xy, xx - yy) / 2 % math.pi,
        major=math.sqrt(mean + spread),
        minor=math.sqrt(max(_PIXEL_VARIANCE, mean - spread)),
        left=left + x,
        top=top + y,
        right=left + x + width,
        bottom=top + y + height,
    )


def _sampled(mask: Mask, stride: int) -> tuple[Indices, Indices]:
    """The rows and columns of the mask's pixels on a grid, or of all if the grid misses them."""
    rows, columns = np.nonzero(mask[::stride, ::stride])
    if not len(rows):
        return _sampled(mask, 1)
    return stride * rows, stride * columns


def _colours_at(frame: Frame, rows: Indices, columns: Indices) -> Array:
    """Channels by pixels, as shares of each channel's range."""
    layout = frame.format
    colours = np.empty((layout.channels, len(rows)), np.float32)
    shifts = [(0, 0), layout.chroma_shift, layout.chroma_shift]
    for channel, plane in enumerate(frame.planes):
        across, down = shifts[channel]
        zero, span = layout.plane_scales[channel]
        colours[channel] = (plane[rows >> down, columns >> across] - np.float32(zero)) / span
    return colours
