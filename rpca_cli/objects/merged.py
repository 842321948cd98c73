"""Splits a merged blob among the objects that touch in it."""

import math
from collections.abc import Sequence

import numpy as np

from rpca_cli.objects.blobs import Blob, Pose
from rpca_cli.solvers.base import Array

_ROUNDS = 5
# Beside an object's own pixels, its predicted place counts for this share of them.
_PRIOR_WEIGHT = 0.1
# The fit's weight beside the prediction falls by this much for each body's area that is hidden.
_HIDING = 2.0


def split_blob(blob: Blob, predicted: Sequence[Pose], least_trust: float) -> list[Pose]:
    """Fit a mixture of Gaussians that keep their own axes, by expectation maximisation.

    Args:
        blob: The merged blob.
        predicted: Where each object should be, with the shape that it has when it is alone.
        least_trust: The least weight of the fit beside the prediction, from 0 to 1.

    Returns:
        Each object's pose, in the same order.
    """
    points = blob.points.astype(float)
    priors = _nearest_points(points, predicted)
    centres = priors
    angles = np.array([[pose.angle] for pose in predicted])
    majors = np.array([[pose.major] for pose in predicted])
    minors = np.array([[pose.minor] for pose in predicted])
    pull = _PRIOR_WEIGHT * len(points) / len(predicted)
    dx = points[:, 0] - centres[:, :1]
    dy = points[:, 1] - centres[:, 1:]
    for _ in range(_ROUNDS):
        along = (dx * np.cos(angles) + dy * np.sin(angles)) / majors
        across = (dy * np.cos(angles) - dx * np.sin(angles)) / minors
        squares = along**2 + across**2
        shares = np.exp((squares.min(axis=0) - squares) / 2)
        shares /= shares.sum(axis=0)
        centres = (shares @ points + pull * priors) / (shares.sum(axis=1, keepdims=True) + pull)
        dx = points[:, 0] - centres[:, :1]
        dy = points[:, 1] - centres[:, 1:]
        sines = (shares * 2 * dx * dy).sum(axis=1, keepdims=True)
        cosines = (shares * (dx**2 - dy**2)).sum(axis=1, keepdims=True)
        angles = np.arctan2(sines, cosines) / 2
    visible = min(1.0, blob.pose.area / sum(pose.area for pose in predicted))
    # Where one hides another the outline says little, and each is taken to keep its course.
    hidden = (1 - visible) * len(predicted)
    trust = max(least_trust, 1 - _HIDING * hidden)
    expected = np.array([(pose.x, pose.y) for pose in predicted])
    is_on_blob = np.linalg.norm(expected - priors, axis=1, keepdims=True) < minors
    expected = np.where(is_on_blob, expected, priors)
    centres = expected + trust * (centres - expected)
    poses = []
    for pose, (x, y), (angle,) in zip(predicted, centres.tolist(), angles.tolist(), strict=True):
        moved = pose._replace(x=x, y=y, area=pose.area * visible, angle=angle % math.pi)
        poses.append(_boxed(moved, blob.pose))
    return poses


def _nearest_points(points: Array, poses: Sequence[Pose]) -> Array:
    """For each pose the nearest of the points, and no point twice."""
    penalties = np.zeros(len(points))
    chosen = []
    for pose in poses:
        nearest = np.argmin(np.square(points - (pose.x, pose.y)).sum(axis=1) + penalties)
        penalties[nearest] = np.inf
        chosen.append(nearest)
    return points[chosen]


def _boxed(pose: Pose, within: Pose) -> Pose:
    """The pose with the box of its ellipse, as far as that lies in the box of `within`."""
    cos = math.cos(pose.angle)
    sin = math.sin(pose.angle)
    half_width = 2 * math.hypot(pose.major * cos, pose.minor * sin)
    half_height = 2 * math.hypot(pose.major * sin, pose.minor * cos)
    return pose._replace(
        left=max(within.left, pose.x - half_width),
        top=max(within.top, pose.y - half_height),
        right=min(within.right, pose.x + half_width),
        bottom=min(within.bottom, pose.y + half_height),
    )
