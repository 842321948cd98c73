"""A window's samples as the matrix that the chosen method takes, and what it makes of them."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.colour import quantise
from rpca_cli.media.frames import Homography, Image, Indices, Mask, Pixels
from rpca_cli.separation.camera.alignment import (
    Aligner,
    Location,
    is_blank,
    reach,
    tracking_view,
    warp,
    warp_plane,
)
from rpca_cli.separation.grids import Grids, Sample, nearest
from rpca_cli.separation.images import log_luma, order_statistic, spread_out, structure
from rpca_cli.solvers.base import Array

# In working pixels. A picture of the empty scene that is off by less would only be blurred.
_LEAST_MISPLACEMENT = 0.3
# Its exposure is matched if it has the footage's texture in this share of the frame.
_LEAST_ALIKE = 0.02


class SampleMatrix(NamedTuple):
    """The samples, all steadied, with a row for each."""

    numbers: Indices
    matrix: Array
    full: dict[int, Pixels]
    motion: Pixels
    # On the coarse grid: what a displaced camera did not see.
    outside: Mask
    # By frame number: the motion that was undone.
    shakes: dict[int, Homography | None]
    # Whether the scene has the texture by which a frame that does not show it can be told.
    is_recognisable: bool = False


def gather(
    samples: list[Sample], grids: Grids, aligner: Aligner | None, threads: int
) -> SampleMatrix:
    """Steadies the samples, and leaves out those that do not show the scene.

    Takes them out of the list, so that each is held once.
    """
    layout = grids.working
    views = (tracking_view(layout.planes(sample.working)[0]) for sample in samples)

    found = (
        mapped(aligner.locate, views, threads) if aligner else [Location(None, 1.0)] * len(samples)
    )
    shown = [each.shown for each in found if not each.is_blank]
    # On a blank ground, the few frames that the reference was made from share its noise.
    has_texture = aligner is None or not is_blank(aligner.reference)
    is_recognisable = has_texture and bool(shown) and statistics.median(shown) > 1 / 2
    rows = [row for row, each in enumerate(found) if each.is_view(is_recognisable) or not shown]
    waiting = dict(enumerate((samples[row], found[row].shake) for row in rows))
    sampled = SampleMatrix(
        np.array([sample.number for sample, _ in waiting.values()]),
        np.empty((len(waiting), layout.size), layout.dtype),
        {},
        np.stack([sample.motion for sample, _ in waiting.values()]),
        np.zeros((len(waiting), *grids.coarse_shape), bool),
        # An empty scene comes last, under a real frame's number.
        {sample.number: shake for sample, shake in reversed(waiting.values())},
        is_recognisable,
    )
    samples.clear()

    def take(row: int) -> None:
        (_, working, whole, *_), shake = waiting.pop(row)
        if shake is not None:
            undo = np.linalg.inv(shake)
            working = warp(working, layout, undo)
            whole = None if whole is None else warp(whole, grids.full, undo)
            sampled.outside[row] = (
                warp_plane(np.zeros(grids.coarse_shape, np.uint8), undo, 255) > 64
            )
        sampled.matrix[row] = working
        if whole is not None:
            sampled.full[row] = whole

    mapped(take, range(len(waiting)), threads)
    return sampled._replace(full=dict(sorted(sampled.full.items())))


def stretches(numbers: Indices, most: int) -> list[Pixels]:
    """The places of these frame numbers, in up to `most` groups that last equally long."""
    if len(numbers) <= most:
        return list(np.arange(len(numbers))[:, None])
    groups = (numbers - numbers.min()) * most // (np.ptp(numbers) + 1)
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def matched_to_footage(
    picture: Pixels, samples: list[Sample], aligner: Aligner | None, grids: Grids
) -> Pixels:
    """A full-size picture of the empty scene, moved to where the camera looks and exposed as it is.

    Only the places in which the two have the same texture are compared, since the footage may hold
    an object that never leaves.
    """
    full, layout = grids.full, grids.working
    whole = [each.full for each in samples if each.full is not None] or [
        each.working for each in samples
    ]
    if aligner is None or whole[0].size != full.size:
        return picture
    few = [whole[index] for index in spread_out(len(whole), 5)]
    footage = order_statistic(few, len(few) // 2)
    motion = aligner.measure(tracking_view(layout.planes(grids.to_working(picture))[0]))
    undo = np.eye(3)
    if motion is not None and reach(motion) * math.hypot(*grids.shape) > _LEAST_MISPLACEMENT:
        undo = np.linalg.inv(motion)
        picture = warp(picture, full, undo)
    own, known = (
        structure(log_luma(layout.planes(grids.to_working(each))[0].astype(np.float32)))
        for each in (picture, footage)
    )
    shared, total = (cv2.blur(each, (9, 9)) for each in (2 * own * known, own**2 + known**2))
    alike = (shared > total / 2 + 1e-3).view(np.uint8)
    matched = full.empty()
    for target, plane, wanted, (zero, span) in zip(
        *map(full.planes, (matched, picture, footage)), full.plane_scales, strict=True
    ):
        where = nearest(alike, plane.shape) > 0
        values, aims = (
            ((each[where] - np.float32(zero)) / span)[:: 1 + plane.size // 20_000]
            for each in (plane, wanted)
        )
        target[:] = plane
        if len(values) > _LEAST_ALIKE * min(plane.size, 20_000):
            curve = _tone_curve(values, aims)
            target[:] = quantise(zero + span * curve((plane - np.float32(zero)) / span), full)
        # What the picture does not reach comes from the footage.
        np.copyto(target, wanted, where=warp_plane(np.zeros(plane.shape, np.uint8), undo, 255) > 0)
    return matched


def _tone_curve(values: Array, aims: Array) -> Callable[[Image], Image]:
    """A robust parabola, for levels from 0 to 1. It keeps levels of which they say little."""
    powers, weights = np.vander(values.astype(float), 3), np.ones(len(values))
    for _ in range(4):
        weighted = powers.T * weights / weights.sum()
        change = np.linalg.solve(weighted @ powers + 1e-5 * np.eye(3), weighted @ (aims - values))
        misses = values + powers @ change - aims
        weights = 1 / (1 + np.square(misses / (2 * np.median(np.abs(misses)) + 1e-4)))
    square, slope, offset = change.astype(np.float32)
    return lambda levels: (square * levels + 1 + slope) * levels + offset
