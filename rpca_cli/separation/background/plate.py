"""Finds the clean plate among coarse frames: under clutter, and behind what stands still."""

from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import add_distances
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Image, Indices, Mask
from rpca_cli.separation.background.lighting import gains
from rpca_cli.separation.background.samples import stretches
from rpca_cli.separation.images import log_luma, spread_out, structure
from rpca_cli.separation.morphology import disc, filled

_MOST_SUPPORTERS = 48
_MOST_CANDIDATES = 16
# In grey levels, summed over channels: pixels further apart than this show different objects.
DIFFERENT = 16.0
# Frames whose log gains are this close are in the same light.
_SAME_LIGHT = 0.35
# Motion is pooled over this share of the frame's height: the inside of a moving object is still.
_MOTION_REACH = 0.25
# A change of log luma under this is no motion.
_LEAST_MOTION = 0.003
# A light this many times brighter or dimmer gets a plate of its own, if it lasts so many frames,
# and the two plates' structures correlate this well.
_UNLIKE_LIGHT, _LEAST_FRAMES, _LEAST_SHARE, _SAME_SCENE = 2.0, 4, 0.02, 0.3
_ENCLOSED_WEIGHT = 1e-3
_GHOST_EDGE_RATIO = 1.3
_LEAST_GHOST_PIXELS = 10
_LEAST_SUPPORT = 2


class Plate(NamedTuple):
    picture: Image
    # Each pixel's usual distance from the picture while nothing passes.
    deviation: Image
    # Each frame's brightness over the picture's, or zero if another plate serves it.
    gains: Image


def distance(frames: Image, other: Image) -> Image:
    """Per pixel, of one frame or several from another of shape (channels, rows, columns)."""
    flat = np.ascontiguousarray(other, np.float32).reshape(len(other), -1)
    own = np.ascontiguousarray(frames, np.float32).reshape(-1, *flat.shape)
    add_distances(own, flat, total := np.zeros((len(own), flat.shape[1]), np.float32))
    return total.reshape(*frames.shape[:-3], *other.shape[1:])


def find_plates(frames: Image, motion: Image, numbers: Indices, most: int) -> list[Plate]:
    """A plate for the usual light, then one for each unlike light in which the scene is seen."""
    plates: list[Plate] = []
    unlit = np.arange(len(frames))
    while not plates or len(unlit) >= max(_LEAST_FRAMES, _LEAST_SHARE * len(frames)):
        picture, deviation = _plate(frames[unlit], motion[unlit], numbers[unlit])
        if plates and (len(plates) == most or not _same_scene(picture, plates[0].picture)):
            break
        gain = gains(frames[unlit], picture)
        alike = (gain > 1 / _UNLIKE_LIGHT) & (gain < _UNLIKE_LIGHT)
        taken = np.zeros(len(frames), np.float32)
        taken[unlit] = gain
        for earlier in plates:
            earlier.gains[unlit] = 0
        plates.append(Plate(picture, deviation, taken))
        unlit = unlit[~alike]
    return plates


def _same_scene(first: Image, second: Image) -> bool:
    one, other = (structure(log_luma(each[0])).ravel() for each in (first, second))
    return bool(one @ other > _SAME_SCENE * np.linalg.norm(one) * np.linalg.norm(other))


def _plate(frames: Image, motion: Image, numbers: Indices) -> tuple[Image, Image]:
    """Each region's usual look while it is still, unless a rarer one fits its surroundings."""
    chosen, stillness = _candidates(motion, numbers, frames.shape[2:])
    voters = frames[chosen]
    stillest = np.take_along_axis(voters, stillness.argmax(axis=0)[None, None], axis=0)[0]
    gain = np.maximum(gains(voters, stillest), 1e-3)
    near = np.abs(np.log(gain[:, None] / gain)) < _SAME_LIGHT
    lit = near[np.argmax(near @ stillness.mean(axis=(1, 2)) * gain)]
    voters = voters[lit] * (np.median(gain[lit]) / gain[lit])[:, None, None, None]
    stillness = stillness[lit] / stillness[lit].max(axis=0)

    plate = _mode(voters, stillness)
    # Where the scene itself moves, whoever stands in front of it is stiller.
    for voter, weights in zip(voters, stillness, strict=True):
        differs = cv2.morphologyEx(_differs(voter, plate), cv2.MORPH_OPEN, disc(2))
        weights[filled(differs) > differs] *= _ENCLOSED_WEIGHT
    stillness /= stillness.max(axis=0)
    plate = _mean_of_alike(_mode(voters, stillness), voters, stillness)
    plate_edges = _edges(plate)
    # Then once more for slivers, which an object that has shifted a little leaves of its ghost.
    for voter, thinnest in [(each, 1) for each in voters] + [(each, 0) for each in voters[::3]]:
        differs = cv2.morphologyEx(_differs(voter, plate), cv2.MORPH_OPEN, disc(thinnest))
        if _replace_ghosts(plate, plate_edges, voter, differs, voters):
            plate_edges = _edges(plate)
    plate = _mean_of_alike(plate, voters, stillness)
    return plate, _deviation(distance(voters, plate), stillness)


def _differs(frame: Image, plate: Image) -> Image:
    differs = (distance(frame, plate) > DIFFERENT).view(np.uint8)
    return cv2.morphologyEx(differs, cv2.MORPH_CLOSE, disc(1))


def _candidates(motion: Image, numbers: Indices, shape: tuple[int, ...]) -> tuple[Image, Image]:
    """Which frames vote, and their weight at each pixel: 1 where as still as it ever is.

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


def _mode(voters: Image, weights: Image) -> Image:
    stillest = np.take_along_axis(voters, weights.argmax(axis=0)[None, None], axis=0)
    candidates = np.concatenate([voters[spread_out(len(voters), _MOST_CANDIDATES)], stillest])
    support = [
        np.einsum("nhw,nhw->hw", weights, (DIFFERENT - distance(voters, each)).clip(0))
        for each in candidates
    ]
    best = np.argmax([cv2.GaussianBlur(each, (0, 0), 1.5) for each in support], axis=0)
    mode: Image = np.take_along_axis(candidates, best[None, None], axis=0)[0]
    return mode


def _mean_of_alike(plate: Image, voters: Image, weights: Image) -> Image:
    weights = weights * (distance(voters, plate) < DIFFERENT)
    total = np.einsum("nhw,nchw->chw", weights, voters) + 1e-4 * plate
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


def _replace_ghosts(
    plate: Image, plate_edges: Image, candidate: Image, differs: Mask, voters: Image
) -> bool:
    """Where the two differ, the one with an edge along the outline holds the object."""
    count, labels = cv2.connectedComponents(differs)
    if count == 1:
        return False
    owners = cv2.dilate(labels.astype(np.float32), disc(1)).astype(int)
    outline = cv2.morphologyEx(differs, cv2.MORPH_GRADIENT, disc(1)) > 0
    in_plate, in_candidate = (
        np.bincount(owners[outline], edges[outline], count)
        for edges in (plate_edges, _edges(candidate))
    )
    ghosts = in_plate > _GHOST_EDGE_RATIO * in_candidate
    ghosts &= np.bincount(labels.ravel()) >= _LEAST_GHOST_PIXELS
    replaced = False
    for label in np.flatnonzero(ghosts[1:]) + 1:
        place = owners == label
        alike = np.abs(voters[:, :, place] - candidate[:, place]).sum(axis=1) < DIFFERENT
        if np.count_nonzero(alike.mean(axis=1) > 0.9) >= _LEAST_SUPPORT:
            plate[:, place], replaced = candidate[:, place], True
    return replaced


def _edges(picture: Image) -> Image:
    """The root keeps one strong edge of the scene from outweighing a whole outline."""
    strength = sum(cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, disc(1)) for plane in picture)
    return np.sqrt(strength)
