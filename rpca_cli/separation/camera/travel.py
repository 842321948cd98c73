"""Whether a window's camera moves: pans, zooms or is carried. Shake and a knock do not count."""

import itertools
import math
from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.frames import Homography, Image
from rpca_cli.separation.camera.alignment import Aligner, tracking_view
from rpca_cli.separation.camera.registration import corners_of, match, outline
from rpca_cli.separation.images import spread_out

_PROBES = 32
# A motion is the camera's if the corners that agree on it span this share of the frame, which
# those on a near object do not; and if those that rest span less.
_LEAST_SPAN = 0.45
# As shares of the frame's diagonal: a step that is no jitter, the least whole displacement, and one
# that no shake goes.
_LEAST_STEP, _LEAST_DISPLACEMENT, _SURE_DISPLACEMENT = 0.001, 0.02, 0.1
# A displacement takes this share of the steps, and goes this many steps' length from where it
# began.
_MOVING_SHARE, _STEPS_AWAY = 0.15, 4.0
# Undoing a real step leaves at most this share of the change between the two views.
_MOST_LEFT = 0.7


def camera_moves(lumas: Sequence[Image], sweeping: float) -> bool:
    """`sweeping` is the share of the samples that were taken in the middle of a quick pan."""
    if len(lumas) < 4 or min(lumas[0].shape) < 32:
        return False
    probes = spread_out(len(lumas), _PROBES)
    views = [tracking_view(lumas[probe]) for probe in probes]
    resting = Aligner(views[len(views) // 2])
    if np.mean([resting.is_at_rest(view) for view in views]) > 1 - _MOVING_SHARE:
        return False
    if _stays(views):
        return False
    position, steps, displacement, lost = np.eye(3), [], 0.0, 0
    for before, after in itertools.pairwise(views):
        found = match(before, corners_of(before), after)
        lost += found is None
        if found is None or not found.span > _LEAST_SPAN > found.resting_span:
            continue
        if _explains(found.homography, before, after):
            position = found.homography @ position
            steps.append(_reach(found.homography, before.shape))
            displacement = max(displacement, _reach(position, before.shape))
    steps = [step for step in steps if step > _LEAST_STEP]
    moves = len(steps) >= max(3, _MOVING_SHARE * len(views))
    if lost > len(views) / 3:
        # With this many steps unknown, so is the displacement.
        return moves or sweeping > _MOVING_SHARE
    return moves and displacement > max(
        _LEAST_DISPLACEMENT, min(_STEPS_AWAY * float(np.median(steps)), _SURE_DISPLACEMENT)
    )


def _stays(views: Sequence[Image]) -> bool:
    """A displacement would show in one of a few views, each as many steps apart as it must go."""
    middle = views[len(views) // 2]
    corners, few = corners_of(middle), spread_out(len(views), math.ceil(_PROBES / _STEPS_AWAY) + 1)
    found = (match(middle, corners, views[index]) for index in few if views[index] is not middle)
    return all(each is not None and each.resting_span > _LEAST_SPAN for each in found)


def _explains(homography: Homography, before: Image, after: Image) -> bool:
    """Corners in noise, or on specks in a blank tank, can agree on a motion by chance."""
    old, new = (cv2.GaussianBlur(view.astype(np.float32), (0, 0), 2) for view in (before, after))
    moved = cv2.warpPerspective(old, homography, old.shape[::-1], borderValue=(math.nan,))
    shared = np.isfinite(moved)
    if not shared.any():
        return False
    changes = ((each - new)[shared][::7] for each in (moved, old))
    left, whole = (np.median(np.abs(each - np.median(each))) for each in changes)
    return bool(left < _MOST_LEFT * whole)


def _reach(homography: Homography, shape: tuple[int, ...]) -> float:
    moves = outline(homography, shape) - outline(np.eye(3), shape)
    return float(np.linalg.norm(moves, axis=1).mean() / math.hypot(*shape))
