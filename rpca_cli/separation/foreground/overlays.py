"""Finds burned-in clocks and counters: lines of text in which a glyph changes all the time."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.frames import Box, Image, Mask
from rpca_cli.separation.images import order_statistic, spread_out
from rpca_cli.separation.morphology import disc

_STRETCHES, _MOST_FRAMES = 6, 49
# Shares of the scene's range of luma: the change of a glyph, and of the frame's height: a line.
_LEAST_CHANGE, _TALLEST = 0.2, 0.15
# A line is this many times as long as it is high, and has this many times the edges of the
# strips above and below it.
_LEAST_LENGTH, _LEAST_CRISPNESS = 2.5, 2.0


def find_overlays(lumas: list[Image], typical: Image | None = None) -> list[Box]:
    """The boxes of clocks, on the working grid.

    Args:
        lumas: A window's samples, in order.
        typical: Their background. A moving camera has none, but its clock outlasts a median.
    """
    if len(lumas) <= 2 * _STRETCHES:
        return []
    lumas = [lumas[index] for index in spread_out(len(lumas), _MOST_FRAMES)]
    if typical is None:
        few = lumas[::4]
        typical = order_statistic(few, len(few) // 2)
    low, high = np.quantile(typical[::2, ::2], [0.002, 0.998])
    least = _LEAST_CHANGE * max(float(high - low), 40)
    active = np.zeros(typical.shape, np.uint8)
    for stretch in np.array_split(np.arange(1, len(lumas)), _STRETCHES):
        largest = np.maximum.reduce([cv2.absdiff(lumas[n], lumas[n - 1]) for n in stretch])
        active += cv2.dilate((largest > least).view(np.uint8), disc(1)) > 0
    outlines = cv2.findContours((active >= _STRETCHES).view(np.uint8), cv2.RETR_EXTERNAL, 2)[0]
    edges = cv2.morphologyEx(typical, cv2.MORPH_GRADIENT, np.ones((1, 3), np.uint8)) > least
    boxes: list[Box] = []
    for x, y, width, height in map(cv2.boundingRect, outlines):
        known = any(
            bx <= x + width // 2 < bx + w and by <= y + height // 2 < by + h
            for bx, by, w, h in boxes
        )
        if known or not 5 <= height <= _TALLEST * len(typical):
            continue
        glyph = np.stack([luma[y : y + height, x : x + width] for luma in lumas])
        if _repeats(glyph, least) and (line := _line(edges, (x, y, width, height))):
            boxes.append(line)
    return boxes


def without_overlays(cells: Mask, overlays: Sequence[Box]) -> Mask:
    """The very same mask, if there are none."""
    cells = cells.copy() if overlays else cells
    for x, y, width, height in overlays:
        cells[y : y + height, x : x + width] = 0
    return cells


def _repeats(glyphs: Image, least: float) -> bool:
    """A digit has many looks, and each comes back exactly: unlike leaves, water or passers-by."""
    width = max(3, glyphs.shape[1] // 2)
    for left in range(0, glyphs.shape[2], width):
        flat = glyphs[:, :, left : left + width].reshape(len(glyphs), -1)
        gaps = (np.maximum(flat[:, None], flat) - flat).max(axis=2)
        gaps = np.maximum(gaps, gaps.T)
        alike = np.count_nonzero(gaps < max(least / 2, np.median(gaps) / 4), axis=1)
        if (
            np.median(gaps) > 1.5 * least
            and np.mean(alike > 1) >= 0.9
            and alike.max() <= len(flat) / 4
        ):
            return True
    return False


def _line(edges: Image, glyph: Box) -> Box | None:
    """The glyph's box, drawn out over the upright strokes on either side of it."""
    x, y, width, height = glyph
    band = edges[y : y + height].mean(axis=0)
    beside = [edges[max(0, y - height // 2) : y], edges[y + height : y + height + height // 2]]
    around = np.concatenate(beside).mean(axis=0)
    inked = cv2.blur(band - _LEAST_CRISPNESS * around, (1, 3)).ravel() > 0.15
    inked[x : x + width] = True
    joined = cv2.morphologyEx(
        inked.view(np.uint8)[None], cv2.MORPH_CLOSE, np.ones((1, 2 * height + 1))
    )
    labels = cv2.connectedComponents(joined)[1][0]
    columns = np.flatnonzero(labels == labels[x])
    if len(columns) < _LEAST_LENGTH * height or inked[columns].mean() < 0.3:
        return None
    margin = height // 3 + 1
    left, top = max(0, int(columns[0]) - margin), max(0, y - margin)
    right = min(edges.shape[1], int(columns[-1]) + 1 + margin)
    return left, top, right - left, min(len(edges), y + height + margin) - top
