"""Follows a moving camera: its homographies, the flow that they leave, and its stretches."""

import itertools
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Frame, Homography, Image, Mask, Pixels, Timing
from rpca_cli.separation.camera.registration import (
    corners_of,
    is_plausible,
    match,
    outline,
    refined,
    rematch,
)
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.base import Array

# Flow is measured over this many frames each way: one frame's is lost in the noise.
_FLOW_FRAMES = 2
# The scene is no plane, as in driving forward, if fewer corners agree, or if this share of the
# diagonal a frame is left unexplained in most of the view.
_LEAST_AGREEING, _MOST_UNEXPLAINED = 0.4, 0.002


@dataclass
class Tracked:
    timing: Timing
    # Dropped once it has been separated.
    frame: Frame | None
    working: Pixels
    view: Image
    # From this frame's working pixels to the last one's. None where the camera was lost.
    to_last: Homography | None
    is_sure: bool
    # The evidence of motion, 0 to 255; and ones on objects, as far as they are known yet.
    motion: Image = field(init=False)
    objects: Mask = field(init=False)


def track(frames: Iterable[Frame], grids: Grids) -> Generator[Tracked]:
    recent: deque[Tracked] = deque(maxlen=2 * _FLOW_FRAMES + 1)
    for frame in frames:
        working = grids.working_of(frame)
        view = cv2.convertScaleAbs(grids.working.planes(working)[0])
        found = match(view, corners_of(view), recent[-1].view) if recent else None
        is_sure = found is None or found.agreeing >= _LEAST_AGREEING
        to_last = None if found is None else found.homography
        recent.append(Tracked(frame.timing, frame, working, view, to_last, is_sure))
        if len(recent) > _FLOW_FRAMES:
            yield _with_motion(recent, len(recent) - 1 - _FLOW_FRAMES)
    for index in range(max(0, len(recent) - _FLOW_FRAMES), len(recent)):
        yield _with_motion(recent, index)


def between(frames: Sequence[Tracked], source: int, target: int) -> Homography | None:
    """The chained homography from one frame to another, unless the camera was lost on the way."""
    chained: Homography = np.eye(3)
    for index in range(max(source, target), min(source, target), -1):
        if (step := frames[index].to_last) is None:
            return None
        chained = step @ chained
    chained = chained if source > target else np.linalg.inv(chained)
    normalised: Homography = chained / chained[2, 2]
    return normalised


def _with_motion(recent: Sequence[Tracked], index: int) -> Tracked:
    frame, others = recent[index], []
    for way in (-1, 1):
        for apart in range(_FLOW_FRAMES, 0, -1):
            other = index + way * apart
            if 0 <= other < len(recent) and (to_other := between(recent, index, other)) is not None:
                others.append((recent[other].view, to_other, apart))
                break
    if others:
        evidence, unexplained = own_motion(frame.view, others)
        frame.motion = cv2.convertScaleAbs(evidence, alpha=255)
        frame.is_sure &= unexplained < _MOST_UNEXPLAINED
    else:
        frame.motion, frame.is_sure = np.zeros_like(frame.view), False
    frame.objects = (frame.motion > 110).view(np.uint8)
    return frame


# Near scenery slides the way the rest does, only further. It may do so by this many times what
# is usual in the frame; far scenery lags by less, since a followed object lags too.
_PARALLAX, _MOST_AHEAD, _LAG_SHARE, _MOST_LAG = 5.0, 3.0, 0.3, 0.5
# An object's speed is over each of: pixels a frame, times the frame's median, a share of its
# fastest.
_LEAST_SPEED, _OVER_USUAL, _OF_FASTEST = 0.12, 4.0, 0.25

_local = threading.local()


class Motion(NamedTuple):
    # 0 to 1, and a half where a speed is just enough.
    evidence: Image
    # The median unexplained speed, as a share of the frame's diagonal a frame.
    unexplained: float


def own_motion(view: Image, others: Sequence[tuple[Image, Homography, int]]) -> Motion:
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


def _speed(view: Image, other: Image, to_other: Homography) -> Image:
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
    speed: Image = cv2.magnitude(across - along * x, down - along * y)
    return speed


def _flow_finder() -> Any:
    """One for each thread, since it keeps its working memory."""
    if not hasattr(_local, "finder"):
        _local.finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        _local.finder.setFinestScale(1)
        _local.finder.setGradientDescentIterations(12)
        _local.finder.setVariationalRefinementIterations(2)
    return _local.finder


# In frames: the most that one canvas serves, and how far it looks ahead and back. Parallax and
# lens distortion spoil a longer one.
SERVED, AHEAD, _BACK = 16, 16, 64
# Every second frame is a column; further back than AHEAD, every eighth.
_NEAR_STEP, _FAR_STEP = 2, 8
# A canvas is at most this many frames' area, and a frame on it is zoomed by at most this area.
MOST_AREA, _MOST_ZOOM = 3.0, 2.0
# A stretch is checked for parallax if its view changes in area by this factor. It has none if this
# share of the corners at one of its ends agree on a homography to its middle.
_LEAST_APPROACH, _PLANAR = 1.2, 0.55


class Placed(NamedTuple):
    frame: Tracked
    to_key: Homography


class Stretch(NamedTuple):
    served: list[Placed]
    columns: list[Placed]
    key: Tracked
    # To the last stretch's key, unless the camera was lost in between.
    to_last_key: Homography | None
    has_parallax: bool


def camera_stretches(frames: Iterable[Tracked], served: int = SERVED) -> Iterator[Stretch]:
    """Each must be done with before the next is asked for: its masks inform the next canvas."""
    held: list[Tracked] = []
    first, last_key, frames = 0, None, iter(frames)
    while True:
        held += itertools.islice(frames, first + served + min(AHEAD, served) - len(held))
        if first == len(held):
            return
        stop = _end(held, first, served)
        key = (first + stop) // 2
        corners = corners_of(held[key].view, held[key].objects ^ 1)
        placed = {}
        for index, frame in enumerate(held):
            step = _NEAR_STEP if index >= first - AHEAD else _FAR_STEP
            wanted = first <= index < stop or frame.timing.number % step == 0 or index == last_key
            if (
                wanted
                and (guess := between(held, index, key)) is not None
                and _overlaps(guess, frame)
            ):
                to_key = (
                    guess if index == key else refined(held[key].view, corners, frame.view, guess)
                )
                placed[index] = Placed(frame, to_key)
        few = len(placed) <= SERVED
        columns = [
            each
            for n, each in placed.items()
            if few or n == key or each.frame.timing.number % _NEAR_STEP == 0
        ]
        to_last = None if last_key is None else between(held, key, last_key)
        if last_key is not None and last_key in placed:
            to_last = np.linalg.inv(placed[last_key].to_key)
        own = [placed.get(n) or Placed(held[n], np.eye(3)) for n in range(first, stop)]
        yield Stretch(own, columns, held[key], to_last, _has_parallax(own, held[key], corners))
        dropped = max(0, stop - _BACK)
        held, first, last_key = held[dropped:], stop - dropped, key - dropped


def _has_parallax(served: list[Placed], key: Tracked, corners: Array) -> bool:
    """Whether the view grows as in walking forward: near things faster, which no zoom does."""
    ends, shape = (served[0], served[-1]), key.view.shape
    first, last = (cv2.contourArea(outline(e.to_key, shape).astype(np.float32)) for e in ends)
    if max(first, last) < _LEAST_APPROACH * min(first, last):
        return False
    found = (rematch(key.view, corners, each.frame.view, each.to_key) for each in ends)
    return all(each is None or each.agreeing < _PLANAR for each in found)


def _end(held: list[Tracked], first: int, served: int) -> int:
    shape, corners = held[first].view.shape, []
    for index in range(first, min(len(held), first + served)):
        to_first = between(held, index, first)
        if to_first is None or not is_plausible(to_first, shape, _MOST_ZOOM):
            return index
        corners.append(outline(to_first, shape))
        if np.ptp(np.concatenate(corners), axis=0).prod() > MOST_AREA * held[first].view.size:
            return index
    return first + len(corners)


def _overlaps(to_key: Homography, frame: Tracked) -> bool:
    shape = frame.view.shape
    apart = np.abs(outline(to_key, shape).mean(axis=0) / shape[::-1] - 0.5)
    return is_plausible(to_key, shape) and bool((apart < MOST_AREA / 2).all())
