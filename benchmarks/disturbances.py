"""What footage suffers in the wild, each applied to frames of 8-bit RGB and their truth."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np

Pair = tuple[Any, Any]


class Disturbance(NamedTuple):
    # Given a frame, its truth, its number and the clip's length. None drops the frame.
    change: Callable[[Any, Any, int, int], Pair | None] = lambda frame, truth, *_: (frame, truth)
    crf: int = 16

    def applied(self, pairs: Iterable[Pair], length: int) -> Iterator[Pair]:
        changed = (self.change(*pair, number, length) for number, pair in enumerate(pairs))
        return (pair for pair in changed if pair is not None)


def _fog(frame: Any, truth: Any, *_: int) -> Pair:
    return cv2.convertScaleAbs(frame, alpha=0.2, beta=140), truth


def _noise(frame: Any, truth: Any, number: int, _: int) -> Pair:
    noise = 8 * np.random.default_rng(number).standard_normal(frame.shape, np.float32)
    return (frame + noise).round().clip(0, 255).astype(np.uint8), truth


def _grey(frame: Any, truth: Any, *_: int) -> Pair:
    return cv2.merge([cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY)] * 3), truth


def _knock(frame: Any, truth: Any, number: int, length: int) -> Pair:
    view = np.s_[:-4, :-6] if number < 0.6 * length else np.s_[4:, 6:]
    return frame[view], truth[view]


def _clock(frame: Any, truth: Any, number: int, _: int) -> Pair:
    frame, seconds, height = frame.copy(), 45 + number // 10, len(frame)
    text = f"2026-03-01 21:{14 + seconds // 60 % 40}:{seconds % 60:02}"
    for colour, thickness in (((0, 0, 0), 3), ((255, 255, 255), 1)):
        cv2.putText(frame, text, (4, height // 12), 0, height / 500, colour, thickness)
    return frame, truth


def _lamp(frame: Any, truth: Any, number: int, length: int) -> Pair:
    if not 0.3 <= number / length < 0.55:
        return frame, truth
    down, across = np.indices(truth.shape, np.float32) / len(truth)
    light = 1 + 0.6 * np.exp(-((down - 0.55) ** 2 + (across - 0.5) ** 2) / 0.06)
    return (frame * light[..., None]).clip(0, 255).astype(np.uint8), truth


def _in_4k(frame: Any, truth: Any, *_: int) -> Pair:
    borders = (900, 1260 - len(frame), 1500, 2340 - frame.shape[1], cv2.BORDER_CONSTANT)
    return cv2.copyMakeBorder(frame, *borders, value=(110,) * 3), cv2.copyMakeBorder(
        truth, *borders
    )


DISTURBANCES = {
    "none": Disturbance(),
    "fog: a fifth of the contrast": Disturbance(_fog),
    "noise of 8 levels": Disturbance(_noise),
    "grey": Disturbance(_grey),
    "heavy compression: CRF 35": Disturbance(crf=35),
    "a knock of 7 pixels": Disturbance(_knock),
    "a burned-in clock": Disturbance(_clock),
    "a lamp": Disturbance(_lamp),
    "a third of the frame rate": Disturbance(lambda f, t, n, _: None if n % 3 else (f, t)),
    "a small part of a 4K frame": Disturbance(_in_4k),
}
