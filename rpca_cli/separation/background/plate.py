"""Finds the empty scene among coarse frames, also where something stands for most of the clip."""

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.grids import disc

_MOST_VOTERS = 64
_MOST_CANDIDATES = 20
# Distances in grey levels, summed over channels: within the first, two pixels look the same.
ALIKE, DIFFERENT = 10.0, 16.0
_SAME_LIGHT = 0.2
_LEAST_STABLE_SHARE = 0.04
_GHOST_EDGE_RATIO = 1.3
_LEAST_GHOST_PIXELS = 10


def distance(first: Pixels, second: Pixels) -> Pixels:
    """Per pixel, between frames of shape (..., channels, rows, columns)."""
    difference = first - second
    total: Pixels = np.abs(difference, out=difference).sum(axis=-3)
    return total


def find_plate(frames: Pixels) -> Pixels:
    """Each region's steadiest appearance, unless a rarer one joins its surroundings better."""
    voters = _in_common_light(frames)
    chosen = np.linspace(0, len(voters) - 1, min(len(voters), _MOST_CANDIDATES)).round().astype(int)
    candidates = voters[chosen]
    support = np.stack([_support(candidate, voters) for candidate in candidates])
    steadiness = np.stack([cv2.GaussianBlur(share, (0, 0), 1.5) for share in support])
    plate = np.take_along_axis(candidates, steadiness.argmax(axis=0)[None, None], axis=0)[0]
    plate = _mean_of_alike(plate, voters)
    stable = support - 1 / len(voters) >= _LEAST_STABLE_SHARE
    for candidate, where in zip(candidates, stable, strict=True):
        _replace_ghosts(plate, candidate, where)
    return _mean_of_alike(plate, voters)


def _in_common_light(frames: Pixels) -> Pixels:
    """The frames in the most usual good light, scaled to one brightness."""
    brightness = np.log(np.median(frames[:, 0, ::2, ::2], axis=(1, 2)).clip(0) + 8)
    near = np.abs(brightness[:, None] - brightness) < _SAME_LIGHT
    members = np.flatnonzero(near[np.argmax(near.sum(axis=1) * np.exp(brightness))])
    lit = frames[members[:: -(-len(members) // _MOST_VOTERS)]]
    typical = np.median(lit[:: -(-len(lit) // 15)], axis=0)
    return np.stack([frame * _gain(typical, frame) for frame in lit])


def _gain(target: Pixels, frame: Pixels) -> np.float32:
    ratios = (target[0, ::2, ::2].clip(0) + 8) / (frame[0, ::2, ::2].clip(0) + 8)
    return np.float32(np.median(ratios))


def _support(candidate: Pixels, voters: Pixels) -> Pixels:
    share: Pixels = (1 - distance(voters, candidate) / ALIKE).clip(0).mean(axis=0)
    return share


def _mean_of_alike(plate: Pixels, voters: Pixels) -> Pixels:
    for _ in range(2):
        weights = (distance(voters, plate) < DIFFERENT).astype(np.float32)
        total = np.einsum("nhw,nchw->chw", weights, voters) + 0.01 * plate
        plate = total / (weights.sum(axis=0) + 0.01)
    return plate


def _replace_ghosts(plate: Pixels, candidate: Pixels, stable: Pixels) -> None:
    """Where the two differ, the one with an edge along the outline holds the object."""
    differs: Pixels = ((distance(candidate, plate) > DIFFERENT) & stable).astype(np.uint8)
    differs = cv2.morphologyEx(differs, cv2.MORPH_CLOSE, disc(1))
    differs = cv2.morphologyEx(differs, cv2.MORPH_OPEN, disc(1))
    count, labels = cv2.connectedComponents(differs)
    if count == 1:
        return
    owners = cv2.dilate(labels.astype(np.float32), disc(1)).astype(int)
    outline = cv2.morphologyEx(differs, cv2.MORPH_GRADIENT, disc(1)) > 0
    in_plate, in_candidate = (
        np.bincount(owners[outline], _edges(picture)[outline], count)
        for picture in (plate, candidate)
    )
    ghosts = in_plate > _GHOST_EDGE_RATIO * in_candidate
    ghosts &= np.bincount(labels.ravel()) >= _LEAST_GHOST_PIXELS
    ghosts[0] = False
    plate[:, ghosts[owners]] = candidate[:, ghosts[owners]]


def _edges(picture: Pixels) -> Pixels:
    """The root keeps one strong edge of the scene from outweighing a whole outline."""
    strength = sum(cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, disc(1)) for plane in picture)
    return np.sqrt(strength)
