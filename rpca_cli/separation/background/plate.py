"""Finds the clean plate among coarse frames: under clutter, and behind what stands still.

The stillest look of each region is proposed first. The plain median and then each frame challenge
it, region by region, and one score decides: how many frames agree, and which picture has the seam.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image, Indices, Mask
from rpca_cli.separation.background.samples import SampleMatrix, stretches
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.images import DARK, detail, log_luma, order_statistic, spread_out
from rpca_cli.separation.morphology import boxes_of, disc
from rpca_cli.separation.occlusion import (
    DIFFERENT,
    brightening,
    distance,
    gains,
    inpainted,
    objects_in,
    occluded_cells,
)
from rpca_cli.solvers.base import Array

_MOST_SUPPORTERS = 48
_MOST_CANDIDATES = 16
# Motion is pooled over this share of the frame's height: the inside of a moving object is still.
_MOTION_REACH = 0.25
# A change of log luma under this is no motion.
_LEAST_MOTION = 0.003
# A frame under this share of the brightest ones' gain is too noisy to be brightened.
_DARKEST = 0.3
# A frame is in another light if that changes this share of it. A light needs this share of the
# frames for the plate to be in it.
_OTHER_LIGHT, _LEAST_FRAMES = 0.1, 0.15
# A frame in motion still counts this much, against 1 more for one that is as still as any.
_MOVING_WEIGHT = 0.3
# A seam that is plain to see, with a mean vote of 0.4, outweighs a hundred times the frames. Its
# length is in cells: a short one is mostly chance, as around a lane mark that a car has covered.
_SEAM_WEIGHT, _SHORT_SEAM = 12.0, 40.0
# In the score's units: the lead that a challenger needs.
_MARGIN_OF_VICTORY = 0.3
_LEAST_GHOST_CELLS = 10
# In log luma: a step of an outline that has a full vote.
_FULL_STEP = 0.3


class Plate(NamedTuple):
    picture: Image
    # Each pixel's usual distance from the picture while nothing passes.
    deviation: Image


def clean_plate(frames: Image, motion: Image, numbers: Indices) -> Plate:
    """The empty scene, in one light.

    Args:
        frames: Of shape (frames, channels, rows, columns), in grey levels above black.
        motion: For each frame, a thumbnail of how much changed around it, in log luma.
        numbers: The frames' places in time.
    """
    chosen, stillness = _supporters(motion, numbers, frames.shape[2:])
    frames = frames[chosen]
    gain = np.maximum(gains(frames, _median(frames)), 1e-3)
    lit = gain > _DARKEST * np.quantile(gain, 0.9)
    frames = frames[lit] * (np.median(gain[lit]) / gain[lit])[:, None, None, None]
    # The light with the fewest shadows shows the scene's own texture best.
    few = frames[spread_out(len(frames), _MOST_CANDIDATES)]
    # The very flattest frames may be fog on the lens, or a fade.
    flattest = few[
        np.argsort([np.abs(detail(log_luma(each[0]))).mean() for each in few])[len(few) // 4]
    ]
    alike = np.array([_relit(frame, flattest)[0] is frame for frame in frames])
    alike |= alike.mean() < _LEAST_FRAMES
    boost = brightening(flattest[0].max())
    frames, others, stillness = boost * frames[alike], boost * frames[~alike], stillness[lit][alike]
    stillness /= stillness.max(axis=0)

    plate = _mean_of_alike(_mode(frames, stillness), frames, stillness)
    weights = stillness + np.float32(_MOVING_WEIGHT)
    # The second turn is for slivers, which an object that has shifted a little leaves of its ghost.
    stillest = frames[stillness.sum(axis=(1, 2)).argmax()]
    everyone = [stillest, _median(frames), *frames, *others]
    for candidates, thinnest in ((everyone, 1), (frames[::3], 0)):
        for candidate in candidates:
            relit, differs = _relit(candidate, plate)
            differs = cv2.morphologyEx(differs, cv2.MORPH_OPEN, disc(thinnest))
            _challenge(plate, relit, differs, frames, weights)
    plate = _mean_of_alike(plate, frames, stillness)
    return Plate(plate / boost, _deviation(distance(frames, plate), stillness) / boost)


def _median(frames: Image) -> Image:
    few = frames[spread_out(len(frames), _MOST_CANDIDATES - 1)]
    return order_statistic(few, len(few) // 2).copy()


def _relit(frame: Image, plate: Image) -> tuple[Image, Mask]:
    """The frame in the plate's light, and where the two show different objects."""
    differs = _differs(frame, plate)
    if differs.mean() < _OTHER_LIGHT:
        return frame, differs
    objects = objects_in(frame, plate, differs.view(bool))
    if (differs > objects).mean() < _OTHER_LIGHT:
        return frame, differs
    light = log_luma(frame[0]) - log_luma(plate[0])
    relit = frame * np.exp(-inpainted(light, (~objects).astype(np.float32)))
    return relit, _differs(relit, plate) & objects


def _differs(frame: Image, plate: Image) -> Mask:
    differs = (distance(frame, plate) > DIFFERENT).view(np.uint8)
    return cv2.morphologyEx(differs, cv2.MORPH_CLOSE, disc(1))


def seam_votes(first: Image, second: Image, regions: Mask) -> tuple[Indices, Array, Array]:
    """Which of two pictures has the outline of each region in which they differ.

    An outline is where the difference grows on the way in. Light is factored out, so a soft shadow
    around an object has no say.

    Returns:
        The regions' labels, with a margin; and for each label the length of its outline, and
        the sum of the votes along it: from 1 where only `first` has the edge, to -1.
    """
    count, labels = cv2.connectedComponents(regions)
    owners = cv2.dilate(labels.astype(np.float32), disc(1)).astype(np.intp)
    inside = cv2.GaussianBlur(regions.astype(np.float32), (0, 0), 1.5)
    band = (owners > 0) & (inside < 0.98)
    band[[0, -1]] = band[:, [0, -1]] = False
    places, width = np.flatnonzero(band), regions.shape[1]
    # The cells on each side of each place: across, and then down.
    sides = places + np.array([[1, width], [-1, -width]])[..., None]

    def unlit(picture: Image) -> Array:
        luma, *chroma = picture.reshape(len(picture), -1)[:, sides]
        level = np.maximum(luma, 0) + np.float32(2 * DARK)
        return np.stack([np.log(level), *(2 * plane / level for plane in chroma)])

    one, other = unlit(first), unlit(second)
    own, rival, apart = (
        np.abs(each[:, 0] - each[:, 1]).sum(axis=(0, 1)) for each in (one, other, one - other)
    )
    growth, inwards = (
        each[0] - each[1] for each in (np.abs(one - other).sum(axis=0), inside.ravel()[sides])
    )
    rise = (growth * inwards).sum(axis=0) / (np.hypot(*inwards) + 0.05)
    weights, label = np.tanh(np.maximum(rise, 0) / _FULL_STEP), owners.ravel()[places]
    votes = weights * (own - rival) / (apart + 1e-3)
    return owners, np.bincount(label, weights, count), np.bincount(label, votes, count)


def _challenge(
    plate: Image, candidate: Image, differs: Mask, frames: Image, weights: Image
) -> None:
    """Give `candidate` each region in which it scores better.

    The score is the log of the weight of the `frames` that agree, less the seam.
    """
    if not differs.any():
        return
    owners, lengths, votes = seam_votes(plate, candidate, differs)
    seams = _SEAM_WEIGHT * votes / (lengths + _SHORT_SEAM)
    sizes = np.bincount(owners[differs > 0], minlength=len(seams))
    # Agreement alone may not put in a picture with a plainly worse seam: that is a ghost.
    # Nor may it take most of the frame: clutter of one colour agrees with itself as it moves.
    least_seam = np.where(sizes > differs.size / 2, _MARGIN_OF_VICTORY, -1)
    for label in np.flatnonzero((seams > least_seam) & (sizes >= _LEAST_GHOST_CELLS)):
        place = owners == label
        inside = place & (differs > 0)
        seen, own = frames[:, :, inside], weights[:, inside]
        held, offered = (
            (own * (np.abs(seen - each[:, inside]).sum(axis=1) < DIFFERENT)).sum(axis=0).mean()
            + weights.mean() / 2
            for each in (plate, candidate)
        )
        if seams[label] + np.log(offered / held) > _MARGIN_OF_VICTORY:
            plate[:, place] = candidate[:, place]


def _supporters(motion: Image, numbers: Indices, shape: tuple[int, ...]) -> tuple[Image, Image]:
    """Which frames count, and their weight at each pixel: 1 where as still as it ever is.

    Each stretch of frames sends the one that is stillest. The weights follow the idea of
    LaBGen-P (Laugraud et al. 2016).
    """
    side = round(_MOTION_REACH * motion.shape[1])
    pooled = np.stack([cv2.blur(each, (side, side)) for each in motion]) + _LEAST_MOTION
    weights = np.square(np.quantile(pooled, 0.05, axis=0, method="lower") / pooled).clip(0, 1)
    totals = weights.sum(axis=(1, 2))
    chosen = np.array(
        [each[totals[each].argmax()] for each in stretches(numbers, _MOST_SUPPORTERS)]
    )
    return chosen, np.stack([resize(each, shape) for each in weights[chosen]])


def _mode(frames: Image, weights: Image) -> Image:
    stillest = np.take_along_axis(frames, weights.argmax(axis=0)[None, None], axis=0)
    candidates = np.concatenate([frames[spread_out(len(frames), _MOST_CANDIDATES)], stillest])
    support = [
        np.einsum("nhw,nhw->hw", weights, (DIFFERENT - distance(frames, each)).clip(0))
        for each in candidates
    ]
    best = np.argmax([cv2.GaussianBlur(each, (0, 0), 1.5) for each in support], axis=0)
    mode: Image = np.take_along_axis(candidates, best[None, None], axis=0)[0]
    return mode


def _mean_of_alike(plate: Image, frames: Image, weights: Image) -> Image:
    weights = weights * (distance(frames, plate) < DIFFERENT)
    total = np.einsum("nhw,nchw->chw", weights, frames) + 1e-4 * plate
    mean: Image = total / (weights.sum(axis=0) + 1e-4)
    return mean


def _deviation(distances: Image, weights: Image) -> Image:
    """By shrinking weights, so that what stands there for long does not count."""
    deviation = np.full(distances.shape[1:], DIFFERENT / 4, np.float32)
    for _ in range(3):
        near = weights * (distances < 3 * deviation)
        total, count = (cv2.blur(each.sum(axis=0), (3, 3)) for each in (near * distances, near))
        deviation = total / (count + 1e-6)
    return deviation


# Close-ups: the same again, where objects are too small for the coarse grid to see.
# A close-up is at most this share of the frame, and has this many cells.
_LARGEST, _CELLS = 0.05, 3000
_MOST_CLOSE_UPS = 4
# Shares of the strongest change: one that marks a place as busy. In working pixels: the margin.
_BUSY, _MARGIN = 0.25, 4

Span = tuple[slice, slice]


def busy_places(largest_change: Image) -> list[Span]:
    """The largest of the small places in which strong changes happen, if most happen there."""
    busy = (largest_change > _BUSY * largest_change.max()).view(np.uint8)
    boxes = [
        box
        for box in boxes_of(cv2.dilate(busy, disc(_MARGIN)))
        if box[2] * box[3] < _LARGEST * busy.size
    ]
    if sum(cv2.countNonZero(busy[y : y + h, x : x + w]) for x, y, w, h in boxes) < busy.sum() / 2:
        return []
    boxes.sort(key=lambda box: -box[2] * box[3])
    # Even edges, for whole chroma samples.
    return [
        np.s_[y & ~1 : y + h & ~1, x & ~1 : x + w & ~1] for x, y, w, h in boxes[:_MOST_CLOSE_UPS]
    ]


def occluded_close_up(samples: SampleMatrix, span: Span, grids: Grids) -> Iterator[Image]:
    """For each sample, ones on the working pixels of `span` that something covers."""
    size = tuple(each.stop - each.start for each in span)
    zoom = min(2.0, math.sqrt(_CELLS / math.prod(size)))
    shape = tuple(max(8, round(side * zoom)) for side in size)
    spans = [span, *[tuple(slice(each.start // 2, each.stop // 2) for each in span)] * 2]
    frames = np.empty((len(samples.matrix), grids.working.channels, *shape), np.float32)
    for frame, row in zip(frames, samples.matrix, strict=True):
        for target, plane, own, zero in zip(
            frame, grids.working.planes(row), spans, grids.zeros, strict=False
        ):
            target[:] = resize(plane[own], shape) - np.float32(zero)
    luma = frames[:, 0]
    steps = np.abs(np.diff(luma, axis=0, prepend=luma[1:2], append=luma[-2:-1]))
    motion = np.minimum(steps[:-1], steps[1:]) / (luma.mean() + 8)
    plate = clean_plate(frames, motion, samples.numbers)
    expected = gains(frames, plate.picture)[:, None, None, None] * plate.picture
    for cells in occluded_cells(frames, expected, *plate):
        yield nearest(cells.view(np.uint8), size)
