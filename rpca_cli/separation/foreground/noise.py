"""Measures what each pixel does when nothing passes, the objects' contrast, and what is shadow."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.foreground import DARKENINGS, add_changes
from rpca_cli.kernels.threads import mapped
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image, Mask, Pixels
from rpca_cli.separation.foreground.evidence import (
    NO_DARKENING,
    UNKNOWN,
    Changes,
    Noise,
    dimness,
    evidence,
)
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.shapes import length_unit, shapes, usual_area
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.images import detail, log_luma, order_statistic
from rpca_cli.separation.morphology import dilated, disc

_ROUNDS = 2
_PLAIN_DEVIATIONS = 6.0
# Whatever a more sensitive mask finds is left out, so that crowds do not pass for noise.
_SENSITIVITY = 1.1
# The sums of this many pixels stay in the cache while every frame is added to them.
_BAND_PIXELS = 30_000


class _Measured(NamedTuple):
    """Mean squares, in the order of the maps of `Noise`."""

    rising: Image
    falling: Image
    detail: Image
    colour: Image
    pooled: Image


def measure_noise(
    frames: Sequence[Changes],
    occluded: Sequence[Mask],
    typical: Image,
    grids: Grids,
    parameters: MaskParameters,
    threads: int,
) -> tuple[Noise, list[Image]]:
    """Start from what the solver saw of each pixel, then average what the masks leave.

    `typical` is the luma of the usual background. Returns those masks too.
    """
    edges = cv2.morphologyEx(typical, cv2.MORPH_GRADIENT, disc(1)).astype(np.float32)
    # In a window where nothing passes, a change must still be large beside the scene's own edges.
    least_contrast = float(np.quantile(edges[::2, ::2], 0.95))
    dim = dimness(typical, typical, grids.zeros[0], parameters)
    masks = list(map(cv2.bitwise_or, occluded, _plain_objects(frames, parameters.plain)))
    area, hole = math.inf, parameters.largest_hole * typical.size
    for turn in range(_ROUNDS + 1):
        measured = _mean_squares(frames, masks, 3 if turn else 5, threads)
        contrast = max(least_contrast, _contrast(frames, masks, 0.9 if turn else 0.8))
        noise = Noise(
            *_allowed(measured, edges, dim, contrast, parameters), no_shadows(), contrast, area
        )
        if turn < _ROUNDS:
            # Specks are dimmed by the lens, and a dense swarm of them must not pass for noise.
            certain = parameters.certain / _SENSITIVITY * min(1.0, length_unit(typical.size, area))
            found = mapped(partial(evidence, noise=noise, certain=certain), frames, threads)
            if turn == 0:
                # Only what is twice as certain says how large objects are: leaves make specks too.
                surer = partial(evidence, noise=noise, certain=2 * parameters.certain)
                area = usual_area(found[::2], mapped(surer, frames[::2], threads))
            unit = length_unit(typical.size, area)
            masks = mapped(
                partial(shapes, unit=unit, hole_area=hole, parameters=parameters), found, threads
            )
    solidity = learn_solidity(frames, masks, grids.zeros[0], parameters.shadow_texture)
    return noise._replace(solidity=solidity), masks


def frame_changes(frame: Pixels, background: Pixels, grids: Grids) -> Changes:
    return Changes(grids.working.planes(frame), grids.working.planes(background), grids.zeros)


def _plain_objects(frames: Sequence[Changes], share: float) -> Iterator[Image]:
    """Strong changes of pixels that are calm a third of the time, which the start may not see."""
    squares = [np.square(each.luma(np.s_[::2, ::2])) for each in frames]
    few = squares[:: -(-len(squares) // 16)]
    calm = order_statistic([cv2.blur(each, (3, 3)) for each in few], len(few) // 3)
    strongest = float(np.quantile([each.max() for each in squares], 0.75))
    least = np.maximum(_PLAIN_DEVIATIONS**2 * (calm + 1), share**2 * strongest)
    for each in squares:
        yield nearest(cv2.dilate((each > least).view(np.uint8), disc(1)), frames[0].seen[0].shape)


def _contrast(frames: Sequence[Changes], masks: Sequence[Mask], share: float) -> float:
    paired = zip(frames, masks, strict=True)
    sizes = np.concatenate(
        [each.luma(np.s_[::2, ::2])[mask[::2, ::2] > 0] for each, mask in paired]
    )
    return float(np.quantile(np.abs(sizes), share)) if sizes.size else 0.0


def _mean_squares(
    frames: Sequence[Changes], masks: Sequence[Mask], side: int, threads: int
) -> _Measured:
    sums = np.zeros((5, *frames[0].seen[0].shape), np.float32)
    halves = np.zeros((3, *frames[0].colour.shape), np.float32)
    covers = mapped(partial(dilated, radius=2), masks, threads)

    def add_band(top: int) -> None:
        row = np.empty(sums.shape[2], np.float32)
        for each, cover in zip(frames, covers, strict=True):
            means = each.colour, each.smooth, each.pooled
            add_changes(
                each.seen[0], each.expected[0], means, cover, top, top + band, row, sums, halves
            )

    band = 2 * max(1, _BAND_PIXELS // (2 * sums.shape[2]))
    mapped(add_band, range(0, sums.shape[1], band), threads)
    rises, rise_squares, count, squares, details, half_count, colour, pooled = mapped(
        lambda each: np.maximum(cv2.blur(each, (side, side)), 0), (*sums, *halves), threads
    )
    either = squares / (count + 1e-3)
    # Foam only brightens water, and leaves only darken the sky. Each direction also gets one
    # sample of the overall mean, in case it was never seen.
    return _Measured(
        (rise_squares + either) / (rises + 1),
        np.maximum(squares - rise_squares + either, 0) / (count - rises + 1),
        details / (count + 1e-3),
        colour / (half_count + 1e-3),
        pooled / (half_count + 1e-3),
    )


def _allowed(
    measured: _Measured, edges: Image, dim: Image, contrast: float, parameters: MaskParameters
) -> _Measured:
    reach, weight = parameters.dynamic_reach, parameters.noise_weight**2
    floor, fine_floor = (
        (share * contrast) ** 2 + parameters.rounding**2
        for share in (parameters.luma_floor, parameters.fine_floor)
    )
    rising, falling = (weight * _with_surroundings(each, reach) for each in measured[:2])
    # A thin trail of detail, away from the scene's own edges, was left by something faint.
    broad = cv2.morphologyEx(measured.detail, cv2.MORPH_OPEN, _square(reach + 2))
    detail = np.minimum(measured.detail, broad + np.square(edges / 2))
    floors = np.square(np.float32(parameters.luma_floor * contrast) * dim) + parameters.rounding**2
    # Pooling blurs outlines, so it counts only where noise hides more than the floor does, and
    # is fine enough to average away.
    occlusions = resize(rising + falling, measured.pooled.shape) / 2 + 1e-3
    left = weight * _with_surroundings(measured.pooled, reach // 2)
    trust = parameters.pooling * np.square(
        occlusions / (occlusions + floor) * (1 - left / occlusions).clip(0)
    )
    pooled = (floor + left) / (trust + 1e-9)
    return _Measured(
        rising + floors,
        falling + floors,
        parameters.detail_weight**2 * detail + fine_floor,
        measured.colour + fine_floor,
        pooled,
    )


def _with_surroundings(variance: Image, reach: int) -> Image:
    if reach == 0:
        return variance
    dynamic = cv2.erode(cv2.blur(variance, (3, 3)), _square(reach))
    around = cv2.blur(cv2.dilate(dynamic, _square(2 * reach + 3)), (reach + 2, reach + 2))
    widened: Image = np.maximum(variance, around)
    return widened


def _square(side: int) -> Image:
    return np.ones((side, side), np.uint8)


# In log luma: detail of this size counts in full, in the frame and in the background.
_SEEN_DETAIL, _EXPECTED_DETAIL = 0.02, 0.05
# From solid to shadow, over this range of the share that shows through.
_RAMP = 0.2


def no_shadows() -> Image:
    return np.ones(NO_DARKENING + 1, np.float32)


def learn_solidity(
    frames: Sequence[Changes], masks: Sequence[Mask], black: float, shadow_texture: float
) -> Image:
    """For each bin, 0 if it is shadow and 1 if it is an object. A bin seldom seen is an object."""
    shown, there = np.zeros((2, NO_DARKENING + 1))
    for changed, mask in zip(frames, masks, strict=True):
        inside = cv2.erode(nearest(mask, changed.colour.shape), disc(1)) > 0
        if inside.any():
            luma, bins = changed.halves[0] - np.float32(black), changed.darkening()[inside]
            seen = np.tanh(detail(log_luma(luma))[inside] / _SEEN_DETAIL)
            expected = np.tanh(
                detail(log_luma(luma - changed.halves[1]))[inside] / _EXPECTED_DETAIL
            )
            shown += np.bincount(bins, seen * expected, NO_DARKENING + 1)
            there += np.bincount(bins, expected * expected, NO_DARKENING + 1)
    share = _smoothed(shown[:-1]) / (_smoothed(there[:-1]) + 1)
    solidity = no_shadows()
    solidity[:-1] = (0.5 - (share - shadow_texture) / _RAMP).clip(0, 1)
    return solidity


def _smoothed(counts: Image) -> Image:
    cube = counts.reshape(DARKENINGS)
    for _ in DARKENINGS:
        padded = np.concatenate([cube[:1], cube, cube[-1:]])
        cube = np.moveaxis((padded[:-2] + 4 * cube + padded[2:]) / 6, 0, -1)
    return cube.ravel()


def registration_noise(changed: Changes, objects: Mask, known: Mask, grids: Grids) -> Noise:
    """The noise of one frame of a moving camera, which sees no pixel for long enough to measure it.

    Parallax shifts the background by a pixel or so, so its own edges say how far a pixel may stray.
    """
    sizes, inside = np.abs(changed.luma(np.s_[::4, ::4])), objects[::4, ::4] > 0
    usual = float(np.quantile(sizes[~inside], 0.8)) if not inside.all() else 0.0
    contrast = float(np.quantile(sizes[inside], 0.9)) if inside.any() else 0.0
    edges = cv2.morphologyEx(changed.expected[0], cv2.MORPH_GRADIENT, disc(1)).astype(np.float32)
    floor = usual**2 + (DEFAULTS.luma_floor * contrast) ** 2 + DEFAULTS.rounding**2
    variance = np.where(known > 127, np.square(edges / 2) + np.float32(floor), np.float32(UNKNOWN))
    unused = np.full_like(changed.colour, UNKNOWN)
    solidity = learn_solidity([changed], [objects], grids.zeros[0], DEFAULTS.shadow_texture)
    colour = resize(variance, unused.shape)
    return Noise(variance, variance, variance, colour, unused, solidity, contrast, math.inf)
