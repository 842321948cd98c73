"""A cheap and conservative test that a frame has no thing in it: it is like a sample without one.

Changes are the largest rise and the largest fall in each tile of the working grid, over luma and
colour, in grey levels.
"""

import cv2
import numpy as np

from rpca_cli.kernels.pixels import raise_to_tile_changes
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.foreground.evidence import Noise, dimness
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.foreground.small_things import speck_variance
from rpca_cli.separation.grids import Grids

_TILE = 8
# In log luma: a frame whose thumbnail moves this much is not worth the test.
CALM = 0.06
# In grey levels: two changes of this size together are harmless in any scene.
SLIGHT = 2
# Luma, its detail and colour add up in the evidence, so each must stay this far under certainty.
_MARGIN = 0.9


def tile_changes(first: Pixels, second: Pixels, kind: FrameFormat) -> Pixels:
    down, across = (-(-side // _TILE) for side in kind.plane_shapes[0])
    largest, rows = (
        np.zeros((2, down, across), first.dtype),
        np.zeros((2, across * _TILE), first.dtype),
    )
    for index, planes in enumerate(zip(kind.planes(first), kind.planes(second), strict=True)):
        raise_to_tile_changes(*planes, _TILE // 2 if index else _TILE, rows, largest)
    return largest


def harmless_changes(
    noise: Noise, typical: Pixels, grids: Grids, parameters: MaskParameters
) -> Pixels:
    """For each tile, a change too small to make a pixel certain, or a speck worth a closer look."""
    contrast = noise.contrast * dimness(typical, typical, grids.zeros[0], parameters)
    luma = np.minimum(noise.rising, noise.falling)
    speck = speck_variance(luma, contrast, grids, parameters)
    luma = np.minimum(speck, _MARGIN**2 * np.minimum(luma, noise.detail))
    least = -np.maximum(_largest(-luma, _TILE), _largest(-(_MARGIN**2) * noise.colour, _TILE // 2))
    harmless: Pixels = parameters.certain * np.sqrt(least)
    return harmless


def excuse(harmless: Pixels, box: tuple[int, int, int, int]) -> None:
    """Any change is harmless in the tiles whose middles are in `box`."""
    left, top, right, bottom = (
        round(at / _TILE) for at in (*box[:2], box[0] + box[2], box[1] + box[3])
    )
    harmless[top:bottom, left:right] = np.inf


def _largest(plane: Pixels, side: int) -> Pixels:
    return cv2.dilate(plane, np.ones((side, side), np.uint8), anchor=(0, 0))[::side, ::side]
