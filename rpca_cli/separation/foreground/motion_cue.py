"""A moving camera's mask: own motion, change against the background, and colour, fused."""

from dataclasses import dataclass

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.grids import extent
from rpca_cli.separation.morphology import disc, filled
from rpca_cli.solvers.base import Array

_COLOURS = 16 * 32 * 32


@dataclass(frozen=True)
class MotionParameters:
    """Lengths are in pixels of the working grid. Scores run from 0 to 1."""

    # A change counts from this many grey levels, plus this many times what still parts show.
    least_change: float = 8.0
    over_usual: float = 4.0
    # The weight of change against that of motion, which has blurred outlines.
    change_weight: float = 1.6
    # The score of change where the background was never seen.
    unknown: float = 0.4
    # The weight of whether a colour is commoner in the object than around it, within this reach.
    colour_weight: float = 0.8
    colour_reach: int = 20
    # The share of motion that the last frame's object keeps, so that it lasts through a pause.
    persistence: float = 0.4
    # Scores are smoothed over this radius, but not across an edge of this many grey levels.
    smoothing: int = 2
    edge: float = 15.0
    threshold: float = 0.45
    # Motion and change must both hold over this share of an object, and over this many pixels.
    least_agreement: float = 0.25
    least_area: int = 20


def moving_objects(
    seen: list[Image],
    expected: list[Image],
    known: Mask,
    motion: Image,
    last: Image | None,
    solidity: Array,
    sensitivity: float,
    parameters: MotionParameters,
) -> Image:
    """255 on what moves. `last` is the mask of the frame before, as this one would see it."""
    moving = np.minimum(motion * np.float32(sensitivity / 255), 1)
    change = _change(seen, expected, known, moving, sensitivity, parameters) * solidity
    agreement = change * moving
    if last is not None:
        kept = last * np.float32(parameters.persistence / 255)
        moving, agreement = np.maximum(moving, kept), np.maximum(agreement, change * kept)
    # Parallax changes pixels too, so change counts only near motion.
    near_motion = np.minimum(4 * cv2.blur(moving, (15, 15)), 1)
    score = (moving + parameters.change_weight * change * near_motion) / (
        1 + parameters.change_weight
    )
    mask = np.zeros(score.shape, np.uint8)
    span = extent((score > parameters.threshold).view(np.uint8), parameters.colour_reach)
    if not mask[span].size:
        return mask
    colours = [_colours(planes, span) for planes in (seen, expected)]
    likely = _by_colour(
        score[span], seen[0][span].astype(np.float32), colours, known[span] > 127, parameters
    )
    count, labels = cv2.connectedComponents(cv2.morphologyEx(likely, cv2.MORPH_CLOSE, disc(3)))
    owners = np.asarray(labels, int)
    areas, agreeing = (
        np.bincount(owners.ravel(), w, count) for w in (None, agreement[span].ravel())
    )
    is_object = (agreeing > parameters.least_agreement * areas) & (areas > parameters.least_area)
    is_object[0] = False
    found = is_object.view(np.uint8).take(owners)
    holes = filled(found) - found
    if cv2.countNonZero(holes) < 0.01 * mask.size:
        found += holes
    mask[span] = 255 * found
    return mask


def _change(
    seen: list[Image],
    expected: list[Image],
    known: Mask,
    moving: Image,
    sensitivity: float,
    parameters: MotionParameters,
) -> Image:
    """How far a pixel is outside the range of the background around it: parallax shifts it."""
    squares = np.zeros(known.shape, np.float32)
    for index, (plane, usual) in enumerate(zip(seen, expected, strict=True)):
        plane, usual = resize(plane, known.shape), resize(usual, known.shape)
        nearest = cv2.min(cv2.max(plane, cv2.erode(usual, disc(1))), cv2.dilate(usual, disc(1)))
        squares += np.square(cv2.absdiff(plane, nearest) * np.float32(2 if index else 1))
    sizes = np.sqrt(squares)
    still = sizes[::4, ::4][moving[::4, ::4] < 0.25]
    usual_size = float(np.quantile(still, 0.8)) if still.size else parameters.least_change
    # In faint footage, the least change shrinks with the picture's deviation.
    faintness = min(1.0, cv2.meanStdDev(expected[0])[1].item() / 30 + 0.1)
    enough = (
        faintness * parameters.least_change + parameters.over_usual * usual_size
    ) / sensitivity
    change = np.minimum(sizes / np.float32(2 * enough), 1)
    return np.where(known > 127, change, np.float32(parameters.unknown))


def _colours(planes: list[Image], span: tuple[slice, slice]) -> Image:
    luma, *chroma = (
        cv2.convertScaleAbs(resize(plane, planes[0].shape)[span]).astype(int) for plane in planes
    )
    colours: Image = (
        (luma >> 4) * 1024 + (chroma[0] >> 3) * 32 + (chroma[1] >> 3) if chroma else luma >> 3
    )
    return colours


def _by_colour(
    score: Image, luma: Image, colours: list[Image], known: Mask, parameters: MotionParameters
) -> Image:
    """Learn the object's colours from its likely pixels, and look again. Returns ones on it."""
    window = (2 * parameters.smoothing + 1,) * 2
    mean = cv2.blur(luma, window)
    variance = cv2.blur(luma * luma, window) - mean * mean + parameters.edge**2

    def guided(values: Image) -> Image:
        """The guided filter of He, Sun and Tang (2010)."""
        level = cv2.blur(values, window)
        slope = (cv2.blur(luma * values, window) - mean * level) / variance
        smoothed: Image = cv2.blur(slope, window) * luma + cv2.blur(level - slope * mean, window)
        return smoothed

    seen, expected = colours
    smoothed, reach = guided(score), np.ones((2 * parameters.colour_reach + 1,) * 2, np.uint8)
    for _ in range(2):
        inside = smoothed > parameters.threshold
        near = cv2.dilate(inside.view(np.uint8), reach) > 0
        own = np.bincount(seen[inside], np.square(smoothed[inside]), _COLOURS)
        # What the object hides is known, and is scenery too.
        behind = np.bincount(expected[inside & known], minlength=_COLOURS) / 2
        around = np.bincount(seen[near & ~inside], minlength=_COLOURS) + behind
        own, around = own / (own.sum() + 1), around / (around.sum() + 1)
        leaning = ((own + 1e-4) / (own + around + 2e-4) - 0.5).astype(np.float32)
        smoothed = guided(score + parameters.colour_weight * leaning.take(seen) * near)
    return (smoothed > parameters.threshold).view(np.uint8)
