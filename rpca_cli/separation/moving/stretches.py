"""Divides tracked frames into stretches that one canvas can hold, each with its neighbours."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.camera.registration import corners_of, is_plausible, outline, refined
from rpca_cli.separation.moving.tracking import Tracked, between

# In frames: the most that one canvas serves, and how far it looks ahead and back. Parallax and
# lens distortion spoil a longer one.
SERVED, AHEAD, _BACK = 16, 16, 64
# Every second frame is a column; further back than AHEAD, every eighth.
_NEAR_STEP, _FAR_STEP = 2, 8
# A canvas is at most this many frames' area, and a frame on it is zoomed by at most this area.
MOST_AREA, _MOST_ZOOM = 3.0, 2.0


class Placed(NamedTuple):
    frame: Tracked
    to_key: Pixels


class Stretch(NamedTuple):
    served: list[Placed]
    columns: list[Placed]
    key: Tracked
    # To the last stretch's key, unless the camera was lost in between.
    to_last_key: Pixels | None


def stretches(frames: Iterable[Tracked], served: int = SERVED) -> Iterator[Stretch]:
    """Each must be done with before the next is asked for: its masks inform the next canvas."""
    held: list[Tracked] = []
    first, last_key, frames = 0, None, iter(frames)
    while True:
        held += itertools.islice(frames, first + served + min(AHEAD, served) - len(held))
        if first == len(held):
            return
        stop = _end(held, first, served)
        key = (first + stop) // 2
        corners = corners_of(held[key].view, held[key].things ^ 1)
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
        yield Stretch(own, columns, held[key], to_last)
        dropped = max(0, stop - _BACK)
        held, first, last_key = held[dropped:], stop - dropped, key - dropped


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


def _overlaps(to_key: Pixels, frame: Tracked) -> bool:
    shape = frame.view.shape
    apart = np.abs(outline(to_key, shape).mean(axis=0) / shape[::-1] - 0.5)
    return is_plausible(to_key, shape) and bool((apart < MOST_AREA / 2).all())
