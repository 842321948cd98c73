"""Tells from key frames, and from the sizes of the packets between them, where something moved."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask, Pixels
from rpca_cli.separation.foreground.changes import TILE
from rpca_cli.separation.foreground.network import prominence
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.morphology import Regions, dilated

# In seconds: packets are averaged over this long, which holds every kind of frame of a codec.
_BURST = 0.5
# A burst this many times as large as usual is motion. A night camera's noise reaches 1.2.
_COSTLY = 4 / 3
# As a share of the frame's diagonal: the square root of the area of the largest insect.
_SPECK = 0.035


class _Difference(NamedTuple):
    # Ones on the tiles that changed, and each tile's mean change of luma.
    changed: Mask
    luma: Image


def differing(
    keys: Sequence[Pixels], grids: Grids, deviations: Image, watched: Mask, sensitivity: float
) -> list[bool]:
    """For each working frame but the last: whether the next differs by more than an insect.

    `deviations` are a model's noise, and only `watched` blocks count.
    """
    # A difference has the noise of both frames, in either direction.
    either = np.hypot(deviations[0], deviations[1])
    noise = np.stack([either, either, deviations[2] * np.float32(2**0.5)])
    differences = []
    for before, after in itertools.pairwise(keys):
        change = Residual.of(after, before, grids)
        scores = prominence(change.blocks, noise, change.exposure[0], TILE, watched)
        luma = cv2.resize(change.blocks[0], scores.shape[::-1], interpolation=cv2.INTER_AREA)
        differences.append(_Difference((scores > 1 / sensitivity).view(np.uint8), luma))
    if not differences:
        return []
    none = np.zeros_like(differences[0].changed)
    specks = [none, *itertools.starmap(_specks, itertools.pairwise(differences)), none]
    # What is in two key frames running has stayed longer than an insect does.
    around = zip([none, *specks], specks, [*specks[1:], none], strict=False)
    insects = [none if before.any() or after.any() else own for before, own, after in around]
    return [
        bool((each.changed > (first | second)).any())
        for each, (first, second) in zip(differences, itertools.pairwise(insects), strict=True)
    ]


def _specks(coming: _Difference, going: _Difference) -> Mask:
    """Ones around the small, bright things that are in one frame and in neither neighbour."""
    lone = coming.changed & going.changed
    if lone.any():
        regions, rise, near = Regions(lone), coming.luma - going.luma, np.ones((3, 3), np.uint8)
        # A tile on the rim holds only noise, so the strongest change nearby gives the sign.
        rises = cv2.dilate(rise, near) > -cv2.erode(rise, near)
        is_bright = 2 * regions.count(rises.view(np.uint8)) > regions.area
        is_small = regions.area < (_SPECK * math.hypot(*lone.shape)) ** 2
        regions.paint(~(is_bright & is_small), 0, lone)
    return dilated(lone, 1)


def costly(sizes: Sequence[Sequence[int]], rate: float) -> list[bool]:
    """For each stretch's packets, key frames aside: whether they hold more than is usual."""
    frames = max(1, round(_BURST * rate))
    peaks = np.array(
        [
            np.convolve(each, np.ones(frames), "valid").max() if len(each) >= frames else np.nan
            for each in sizes
        ]
    )
    known = peaks[~np.isnan(peaks)]
    return list((peaks > _COSTLY * np.median(known) if known.size else peaks > 0).tolist())
