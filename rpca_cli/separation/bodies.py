"""A blob as an animal's body: its pose, its looks, and how several that touch share it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Box, Frame, Mask
from rpca_cli.separation.blobs import blob_mask, luma_of, measure
from rpca_cli.solvers.base import Array

# Enough of a blob's pixels to tell the poses of a few bodies in it.
_MOST_POINTS = 128
# The variance of a place within one pixel.
_PIXEL_VARIANCE = 1 / 12
_SPLITTING_ROUNDS = 5
# Beside a body's own pixels, its expected pose counts for this share of them.
_EXPECTATION = 0.1


class Pose(NamedTuple):
    """In pixels."""

    x: float
    y: float
    area: float
    # Of its long axis, in radians from the x axis towards the y axis: 0 to pi.
    angle: float
    # Its deviations along that axis and across it. An ellipse is four times as long and wide.
    major: float
    minor: float
    left: float
    top: float
    right: float
    bottom: float


class Body(NamedTuple):
    pose: Pose
    # Its mean luma less that of its surroundings, where black to white is 1.
    contrast: float
    # What may tell it from its fellows, wherever it is and whichever way it faces.
    looks: Array
    # An even sample of its pixels' centres.
    points: Array


def pose_of(own: Mask, box: Box) -> Pose:
    """`own` is the mask within the box, and is not empty."""
    left, top, width, height = box
    moments = cv2.moments(own, binaryImage=True)
    area = moments["m00"]
    axes = _axes(*(moments[name] / area for name in ("mu20", "mu11", "mu02")))
    x, y = left + moments["m10"] / area + 0.5, top + moments["m01"] / area + 0.5
    return Pose(x, y, area, *axes, left, top, left + width, top + height)


def _axes(xx: float, xy: float, yy: float) -> tuple[float, float, float]:
    mean, spread = (xx + yy) / 2 + _PIXEL_VARIANCE, math.hypot((xx - yy) / 2, xy)
    angle = math.atan2(2 * xy, xx - yy) / 2 % math.pi
    return angle, math.sqrt(mean + spread), math.sqrt(max(_PIXEL_VARIANCE, mean - spread))


def body_of(frame: Frame, mask: Mask, box: Box) -> Body:
    own, layout = blob_mask(mask, box), frame.format
    pose, contrast = pose_of(own, box), measure(frame, mask, box).contrast
    stride = math.ceil(math.sqrt(pose.area / _MOST_POINTS))
    rows, columns = (stride * each for each in np.nonzero(own[::stride, ::stride]))
    if not len(rows):
        rows, columns = np.nonzero(own)
    rows, columns = rows + box[1], columns + box[0]
    luma = (luma_of(frame)[rows, columns] - layout.black) / (layout.white - layout.black)
    # As shares of the light around it, which differs over a tank.
    light = max(abs(luma.mean() - contrast), abs(contrast), 1e-3)
    colours = [
        plane[rows * len(plane) // layout.height, columns * plane.shape[1] // layout.width].mean()
        for plane in frame.planes
    ]
    tints = [
        (colours[at] - (colours[1] if layout.is_rgb else layout.neutral)) / layout.peak / light
        for at in ((0, 2) if layout.is_rgb else (1, 2))[: layout.channels - 1]
    ]
    looks = [*np.log([pose.area, pose.major, pose.minor]), contrast / light, luma.std() / light]
    points = np.column_stack([columns, rows]).astype(np.float32) + 0.5
    return Body(pose, contrast, np.array(looks + tints, np.float32), points)


def split(body: Body, expected: Sequence[Pose]) -> list[Pose]:
    """The poses of bodies that touch: a mixture of Gaussians that keep their own axes, by EM."""
    points = body.points.astype(float)
    priors = np.array([(pose.x, pose.y) for pose in expected])
    angles, majors, minors = np.array([(p.angle, p.major, p.minor) for p in expected]).T[..., None]
    # Each starts on the blob, and on a point of its own.
    centres, free = priors.copy(), np.ones(len(points), bool)
    for centre in centres:
        nearest = np.argmin(np.square(points - centre).sum(axis=1) + np.where(free, 0, np.inf))
        centre[:], free[nearest] = points[nearest], False
    priors = centres.copy()
    for _ in range(_SPLITTING_ROUNDS):
        dx, dy = points[:, 0] - centres[:, :1], points[:, 1] - centres[:, 1:]
        cos, sin = np.cos(angles), np.sin(angles)
        squares = np.square((dx * cos + dy * sin) / majors) + np.square(
            (dy * cos - dx * sin) / minors
        )
        shares = np.exp((squares.min(axis=0) - squares) / 2)
        shares /= shares.sum(axis=0)
        pull = _EXPECTATION * len(points) / len(expected)
        centres = (shares @ points + pull * priors) / (shares.sum(axis=1, keepdims=True) + pull)
        dx, dy = points[:, 0] - centres[:, :1], points[:, 1] - centres[:, 1:]
        moments = (shares * each for each in (2 * dx * dy, dx * dx - dy * dy))
        angles = np.arctan2(*(each.sum(axis=1, keepdims=True) for each in moments)) / 2
    area = min(1.0, body.pose.area / sum(pose.area for pose in expected))
    return [
        _placed(pose, x, y, angle % math.pi, body.pose)._replace(area=pose.area * area)
        for pose, (x, y), (angle,) in zip(expected, centres.tolist(), angles.tolist(), strict=True)
    ]


def _placed(pose: Pose, x: float, y: float, angle: float, within: Pose) -> Pose:
    """With the box of its ellipse there."""
    cos, sin = math.cos(angle), math.sin(angle)
    across = 2 * math.hypot(pose.major * cos, pose.minor * sin)
    down = 2 * math.hypot(pose.major * sin, pose.minor * cos)
    near = max(within.left, x - across), max(within.top, y - down)
    far = min(within.right, x + across), min(within.bottom, y + down)
    return Pose(x, y, pose.area, angle, pose.major, pose.minor, *near, *far)
