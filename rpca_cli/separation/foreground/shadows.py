"""Learns which darkenings are shadows in this clip: those that texture shows through."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.kernels.foreground import DARKENINGS
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.changes import NO_DARKENING, Changes
from rpca_cli.separation.grids import nearest
from rpca_cli.separation.morphology import disc
from rpca_cli.separation.texture import detail, log_luma

# In log luma: detail of this size counts in full, in the frame and in the background.
_SEEN_DETAIL, _EXPECTED_DETAIL = 0.02, 0.05
# From solid to shadow, over this range of the share that shows through.
_RAMP = 0.2


def no_shadows() -> Pixels:
    return np.ones(NO_DARKENING + 1, np.float32)


def learn_solidity(
    frames: Sequence[Changes], masks: Sequence[Pixels], black: float, shadow_texture: float
) -> Pixels:
    """For each bin, 0 if it is shadow and 1 if it is a thing. A bin seldom seen is a thing."""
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


def _smoothed(counts: Pixels) -> Pixels:
    cube = counts.reshape(DARKENINGS)
    for _ in DARKENINGS:
        padded = np.concatenate([cube[:1], cube, cube[-1:]])
        cube = np.moveaxis((padded[:-2] + 4 * cube + padded[2:]) / 6, 0, -1)
    return cube.ravel()
