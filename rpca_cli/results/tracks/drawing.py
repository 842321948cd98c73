"""Draws tracks' boxes and ids on a frame."""

import colorsys
from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.colour import colour_in
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.morphology import Box

# Steps of the golden ratio keep the hues of neighbouring ids far apart.
_HUE_STEP = 0.618
# As shares of the frame's longer side, so that they look the same in any player.
_LINE, _DIGITS = 1 / 600, 1 / 60
_LEAST_DIGIT_PIXELS = 8


def colour_of(id: int) -> tuple[float, float, float]:
    return colorsys.hsv_to_rgb((0.7 + id * _HUE_STEP) % 1, 0.85, 1.0)


def draw_tracks(pixels: Pixels, kind: FrameFormat, tracks: Sequence[tuple[int, Box]]) -> None:
    """In place."""
    side, font = max(kind.width, kind.height), cv2.FONT_HERSHEY_SIMPLEX
    line, digits = max(1, round(side * _LINE)), max(_LEAST_DIGIT_PIXELS, round(side * _DIGITS))
    size = cv2.getFontScaleFromHeight(font, digits)
    for id, (x, y, width, height) in tracks:
        # Through a stencil, because OpenCV writes text only on 8 bits.
        (across, up), down = cv2.getTextSize(str(id), font, size, line)
        stencil = np.zeros((up + down, across), np.uint8)
        cv2.putText(stencil, str(id), (0, up), font, size, (255,), line)
        rows, columns = np.nonzero(stencil > 127)
        rows = np.minimum(rows + max(0, y - len(stencil)), kind.height - 1)
        columns = np.minimum(columns + max(0, min(x, kind.width - across)), kind.width - 1)
        shifts = [(0, 0), kind.chroma_shift, kind.chroma_shift]
        colour = colour_in(kind, colour_of(id))
        for plane, value, (dx, dy) in zip(kind.planes(pixels), colour, shifts, strict=True):
            opposite = x + width - 1 >> dx, y + height - 1 >> dy
            cv2.rectangle(plane, (x >> dx, y >> dy), opposite, (value,), max(1, line >> dx))
            plane[rows >> dy, columns >> dx] = min(value, kind.peak) if kind.bits < 32 else value
