"""What moves on its own: the flow that neither the camera nor parallax explains."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.camera.registration import outline

# Near scenery slides the way the rest does, only further. It may do so by this many times what
# is usual in the frame; far scenery lags by less, since a followed subject lags too.
_PARALLAX, _MOST_AHEAD, _LAG_SHARE, _MOST_LAG = 5.0, 3.0, 0.3, 0.5
# A thing's speed is over each of: pixels a frame, times the frame's median, a share of its fastest.
_LEAST_SPEED, _OVER_USUAL, _OF_FASTEST = 0.12, 4.0, 0.25

_local = threading.local()


class Motion(NamedTuple):
    # 0 to 1, and a half where a speed is just enough.
    evidence: Pixels
    # The median unexplained speed, as a share of the frame's diagonal a frame.
    unexplained: float


def own_motion(view: Pixels, others: Sequence[tuple[Pixels, Pixels, int]]) -> Motion:
    """`others` are nearby views, each with the homography to it and how many frames away it is."""
    speeds = [
        _speed(view, other, to_other) / np.float32(apart) for other, to_other, apart in others
    ]
    # What is about to be hidden has a false flow one way only.
    speed = np.minimum.reduce(speeds)
    usual, fastest = np.quantile(speed[::4, ::4], [0.5, 0.995])
    enough = max(_LEAST_SPEED, _OVER_USUAL * usual, _OF_FASTEST * fastest)
    return Motion(
        np.minimum(speed / np.float32(2 * enough), 1), float(usual / np.hypot(*view.shape))
    )


def _speed(view: Pixels, other: Pixels, to_other: Pixels) -> Pixels:
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    steadied = cv2.warpPerspective(
        other, to_other, view.shape[::-1], view.copy(), flags, cv2.BORDER_TRANSPARENT
    )
    across, down = cv2.split(_flow_finder().calc(view, steadied, None))
    shift = (outline(to_other, view.shape) - outline(np.eye(3), view.shape)).mean(axis=0)
    x, y = shift.astype(np.float32)
    along = (across * x + down * y) / (x * x + y * y + np.float32(1e-3))
    ahead = min(_MOST_AHEAD, _PARALLAX * float(np.quantile(np.abs(along[::6, ::6]), 0.7)))
    along = along.clip(-min(_MOST_LAG, _LAG_SHARE * ahead), ahead)
    speed: Pixels = cv2.magnitude(across - along * x, down - along * y)
    return speed


def _flow_finder() -> Any:
    """One for each thread, since it keeps its working memory."""
    if not hasattr(_local, "finder"):
        _local.finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        _local.finder.setFinestScale(1)
        _local.finder.setGradientDescentIterations(12)
        _local.finder.setVariationalRefinementIterations(2)
    return _local.finder
