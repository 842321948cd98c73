"""Follows the camera from frame to frame, and notes what moves on its own."""

from collections import deque
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from rpca_cli.media.frames import Frame, Pixels, Timing
from rpca_cli.separation.camera.registration import corners_of, match
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.moving.motion import own_motion

# Flow is measured over this many frames each way: one frame's is lost in the noise.
_FLOW_FRAMES = 2
# The scene is no plane, as in driving forward, if fewer corners agree, or if this share of the
# diagonal a frame is left unexplained in most of the view.
_LEAST_AGREEING, _MOST_UNEXPLAINED = 0.4, 0.002


@dataclass
class Tracked:
    timing: Timing
    # Dropped once the frame has been separated.
    pixels: Pixels | None
    working: Pixels
    view: Pixels
    # From this frame's working pixels to the last one's. None where the camera was lost.
    to_last: Pixels | None
    is_sure: bool
    # The evidence of motion, 0 to 255; and ones on things, as far as they are known yet.
    motion: Pixels = field(init=False)
    things: Pixels = field(init=False)


def track(frames: Iterable[Frame], grids: Grids) -> Generator[Tracked]:
    recent: deque[Tracked] = deque(maxlen=2 * _FLOW_FRAMES + 1)
    for frame in frames:
        working = grids.to_working(frame.pixels)
        view = cv2.convertScaleAbs(grids.working.planes(working)[0])
        found = match(view, corners_of(view), recent[-1].view) if recent else None
        is_sure = found is None or found.agreeing >= _LEAST_AGREEING
        to_last = None if found is None else found.homography
        recent.append(Tracked(frame.timing, frame.pixels, working, view, to_last, is_sure))
        if len(recent) > _FLOW_FRAMES:
            yield _with_motion(recent, len(recent) - 1 - _FLOW_FRAMES)
    for index in range(max(0, len(recent) - _FLOW_FRAMES), len(recent)):
        yield _with_motion(recent, index)


def between(frames: Sequence[Tracked], source: int, target: int) -> Pixels | None:
    """The chained homography from one frame to another, unless the camera was lost on the way."""
    chained: Pixels = np.eye(3)
    for index in range(max(source, target), min(source, target), -1):
        if (step := frames[index].to_last) is None:
            return None
        chained = step @ chained
    chained = chained if source > target else np.linalg.inv(chained)
    normalised: Pixels = chained / chained[2, 2]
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
    frame.things = (frame.motion > 110).view(np.uint8)
    return frame
