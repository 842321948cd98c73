"""Where in a window the camera rests, and where it pans, zooms or is carried.

Shake and a knock count as rest, since a fixed camera's model undoes them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Homography, Image
from rpca_cli.separation.camera.alignment import (
    Aligner,
    pixels_of,
    reference_aligner,
    tracking_view,
)
from rpca_cli.separation.camera.flow import SERVED
from rpca_cli.separation.camera.registration import corners_of, match, outline, refined
from rpca_cli.separation.grids import Grids, Sample
from rpca_cli.separation.images import order_statistic, spread_out
from rpca_cli.solvers.base import Array

# A motion is the camera's if the corners that agree on it span this share of the frame, which
# those on a near object do not; and if those that rest span less.
_LEAST_SPAN = 0.45
# As shares of the frame's diagonal: the least displacement of a moving camera, and one that no
# shake reaches. Between the two, it must be several steps long.
_LEAST_DISPLACEMENT, _SURE_DISPLACEMENT, _STEPS_AWAY = 0.02, 0.1, 4.0
# A pan that no match can follow counts if the view slides by in this many frames.
_LEAST_SWEEP = 3
# A rest gets a background of its own from this many seconds and samples on.
_LEAST_REST_SECONDS, _LEAST_REST_SAMPLES = 3, 8
# The two models are compared on this many pairs of views.
_PAIRS = 9
# What the camera's path leaves unexplained, over what a fixed background does. Pans leave up to
# 0.2, breaking waves 0.45 and more. Up to the second limit, neither model is to be trusted.
_FOLLOWED, _PARTLY_FOLLOWED = 0.4, 0.7


class Shot(NamedTuple):
    """Samples in a row, by their places in the list."""

    start: int
    stop: int
    is_moving: bool
    # Set where much of the picture moves together, but not as a camera would move it.
    is_doubtful: bool = False


def shots(samples: Sequence[Sample], grids: Grids) -> list[Shot]:
    """Divide a window's samples where the camera's motion changes.

    Corners propose a path for the camera. It stands only if it explains the frames better than one
    fixed background does: drifting water has a path too, but does not keep its look along it.
    """
    whole = [Shot(0, len(samples), False)]
    if len(samples) < 4 or min(grids.shape) < 32:
        return whole
    views = [tracking_view(grids.working.planes(sample.working)[0]) for sample in samples]
    least_frames = _LEAST_REST_SECONDS * float(grids.full.rate)
    path, was_swept = _path(samples, views, least_frames)
    if not was_swept:
        if not _is_displaced(samples, path, views[0].shape, least_frames):
            return whole
        if (left := _left_by_path(samples, views, path)) > _FOLLOWED:
            return [Shot(0, len(samples), False, left < _PARTLY_FOLLOWED)]
    found: list[Shot] = []
    for start, stop in _rests(samples, views, least_frames):
        if start:
            found.append(Shot(found[-1].stop if found else 0, start, True))
        found.append(Shot(start, stop, False))
    reached = found[-1].stop if found else 0
    return [*found, Shot(reached, len(samples), True)] if reached < len(samples) else found


def _path(
    samples: Sequence[Sample], views: Sequence[Image], least_frames: float
) -> tuple[list[Homography], bool]:
    """From the first view to each, and whether the camera ever left a view too fast to follow.

    Steps add up their errors, and a near object can pass for one. So wherever the usual view can be
    found in a frame, the path goes by that.
    """
    usual, shape = reference_aligner(views) or Aligner(views[0]), views[0].shape
    to_pixels, from_usual = pixels_of(shape), None
    path: list[Homography] = []
    sweeps: list[int] = []
    swept, followed, last_found = 0, views[0], -math.inf
    for sample, before, view in zip(samples, [views[0], *views], views, strict=False):
        location, place = usual.locate(view), path[-1] if path else np.eye(3)
        is_found = location.shake is not None or (location.shown > 1 / 2 and not location.is_dark)
        if (from_usual is None or not is_found) and not Aligner(before).is_at_rest(view):
            if (found := match(before, corners_of(before), view)) is None:
                swept += sample.sweeping
                if swept >= _LEAST_SWEEP and not Aligner(followed).locate(view).is_view(True):
                    sweeps.append(sample.number)
            else:
                swept = 0
                if found.span > _LEAST_SPAN > found.resting_span:
                    place = found.homography @ place
        else:
            swept = 0
        if is_found:
            shake = np.eye(3) if location.shake is None else location.shake
            shake = to_pixels @ shake @ np.linalg.inv(to_pixels)
            from_usual = np.linalg.inv(shake) @ place if from_usual is None else from_usual
            place = shake @ from_usual
            # A jolt blurs the view away too, but it is back at once.
            if sample.number - last_found < least_frames / 4:
                sweeps = [number for number in sweeps if number < last_found]
            last_found = sample.number
        path.append(place)
        followed = followed if swept else view
    return path, bool(sweeps)


def _is_displaced(
    samples: Sequence[Sample],
    path: Sequence[Homography],
    shape: tuple[int, ...],
    least_frames: float,
) -> bool:
    """Whether the camera goes further than it shakes, and stays away for a while."""
    steps = [
        _reach(after @ np.linalg.inv(before), shape) for before, after in itertools.pairwise(path)
    ]
    least = _beyond_shake([step for step in steps if step > 1e-6] or [0])
    lasting = min(least_frames / 2, (samples[-1].number - samples[0].number) / 4)
    away = [
        (sample.number, _reach(each, shape), step)
        for sample, each, step in zip(samples, path, [0, *steps], strict=True)
    ]
    for is_away, group in itertools.groupby(away, lambda each: each[1] > least / 2):
        numbers, reaches, own_steps = zip(*group, strict=True)
        # One step may be a knock. Shake comes in gusts, so this stretch's own steps count too.
        travelled = max(reaches) - max(own_steps)
        is_far = max(reaches) > _SURE_DISPLACEMENT or travelled > max(
            least, _beyond_shake(own_steps)
        )
        if is_away and is_far and numbers[-1] - numbers[0] >= lasting:
            return True
    return False


def _beyond_shake(steps: Sequence[float]) -> float:
    return float(np.clip(_STEPS_AWAY * np.median(steps), _LEAST_DISPLACEMENT, _SURE_DISPLACEMENT))


def _left_by_path(
    samples: Sequence[Sample], views: Sequence[Image], path: Sequence[Homography]
) -> float:
    """What is left between views along the path, over what a fixed background leaves of them."""
    shape, numbers = views[0].shape, [sample.number for sample in samples]
    moved = [n for n in range(len(path) - 1) if not np.allclose(path[n], path[n + 1])]
    few = [views[index] for index in spread_out(len(views), _PAIRS)]
    fixed = cv2.GaussianBlur(order_statistic(few, len(few) // 2).astype(np.float32), (0, 0), 1)
    ratios = []
    for first in (moved[index] for index in spread_out(len(moved), _PAIRS)):
        for last in range(first + 1, len(path)):
            guess = path[first] @ np.linalg.inv(path[last])
            if (
                _reach(guess, shape) > _LEAST_DISPLACEMENT
                or numbers[last] >= numbers[first] + SERVED
            ):
                break
        back = refined(views[first], corners_of(views[first]), views[last], guess)
        seen, later = (
            cv2.GaussianBlur(views[n].astype(np.float32), (0, 0), 1) for n in (first, last)
        )
        moving = cv2.warpPerspective(later, back, shape[::-1], borderValue=(math.nan,))
        if (shared := np.isfinite(moving)).any():
            # A second frame brings noise of its own, which a median of many does not.
            ratios.append(
                _spread((seen - moving)[shared]) / math.sqrt(2) / _spread((seen - fixed)[shared])
            )
    return float(np.median(ratios or math.inf))


def _spread(residual: Array) -> float:
    """In grey levels, whatever the exposure, and no less than rounding."""
    few = residual[::7]
    return float(np.median(np.abs(few - np.median(few)))) + 0.1


def _rests(
    samples: Sequence[Sample], views: Sequence[Image], least_frames: float
) -> Iterator[tuple[int, int]]:
    """The long runs of views in which the edges stay where the first has them."""
    start = 0
    while start < len(views):
        anchor, stop = Aligner(views[start]), start + 1
        while stop < len(views) and anchor.has_stayed(views[stop]):
            stop += 1
        frames = samples[stop - 1].number - samples[start].number
        if stop - start >= _LEAST_REST_SAMPLES and frames >= least_frames:
            yield start, stop
        start = stop


def _reach(homography: Homography, shape: tuple[int, ...]) -> float:
    moves = outline(homography, shape) - outline(np.eye(3), shape)
    return float(np.linalg.norm(moves, axis=1).mean() / math.hypot(*shape))
