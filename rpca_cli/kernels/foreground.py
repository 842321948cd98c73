"""Per-frame passes for masks: changes, noise, evidence and edges.

A frame is its planes of luma, Cb and Cr, the last two at half size. Sides are even, except for the
full-size frames of `draw_edges`.
"""

import math
from typing import Any

import numpy as np

from rpca_cli.kernels.compiling import inner_loop, kernel

# Darkenings are binned by their depth in log luma, and by their change of Cb and of Cr over luma.
DARKENINGS = (14, 9, 9)
_LIGHTEST_SHADOW, _DEPTH_STEP, _TINT_STEP = 0.82, 0.1, 0.02


@kernel
def half_changes(frame: Any, background: Any, neutral: Any, out: Any) -> None:
    """At half size: the frame's luma, its change, and the squared change of chroma.

    Shade fades a colour as it dims it, so the background's chroma is dimmed to the frame's luma.
    """
    f = np.float32
    for y in range(out.shape[1]):
        top, bottom = frame[0][2 * y], frame[0][2 * y + 1]
        usual_top, usual_bottom = background[0][2 * y], background[0][2 * y + 1]
        lumas, changes, colours = out[0, y], out[1, y], out[2, y]
        for x in range(lumas.size):
            seen = f(top[2 * x]) + f(top[2 * x + 1]) + f(bottom[2 * x]) + f(bottom[2 * x + 1])
            lumas[x] = f(0.25) * seen
        for x in range(lumas.size):
            usual = f(usual_top[2 * x]) + f(usual_top[2 * x + 1])
            usual += f(usual_bottom[2 * x]) + f(usual_bottom[2 * x + 1])
            changes[x] = lumas[x] - f(0.25) * usual
        blues, reds = frame[1][y], frame[2][y]
        usual_blues, usual_reds = background[1][y], background[2][y]
        for x in range(lumas.size):
            dimming = (lumas[x] + f(1)) / (lumas[x] - changes[x] + f(1))
            dimming = dimming if dimming < f(1) else f(1)
            dimming = dimming if dimming > f(0.5) else f(0.5)
            blue = f(blues[x]) - neutral - dimming * (f(usual_blues[x]) - neutral)
            red = f(reds[x]) - neutral - dimming * (f(usual_reds[x]) - neutral)
            colours[x] = blue * blue + red * red


@kernel
def darkening_bins(
    frame: Any, background: Any, halves: Any, dark: Any, neutral: Any, out: Any
) -> None:
    """Where a pixel is darker, which bin of DARKENINGS it is in. Others are left as they are."""
    depths, tints, _ = DARKENINGS
    for y in range(out.shape[0]):
        lumas, changes = halves[0, y], halves[1, y]
        for x in range(lumas.size):
            seen = lumas[x] + dark
            usual = seen - changes[x]
            if seen < np.float32(_LIGHTEST_SHADOW) * usual and seen > 0:
                ratio = seen / usual
                place = min(int(-math.log(ratio / _LIGHTEST_SHADOW) / _DEPTH_STEP), depths - 1)
                blue = frame[1][y, x] - neutral - ratio * (background[1][y, x] - neutral)
                red = frame[2][y, x] - neutral - ratio * (background[2][y, x] - neutral)
                for tint in (blue / usual, red / usual):
                    step = min(max(tint / _TINT_STEP + tints / 2, 0), tints - 1)
                    place = place * tints + int(step)
                out[y, x] = place


@inner_loop
def _doubled(half: Any, whole: Any) -> None:
    for x in range(half.size):
        whole[2 * x] = whole[2 * x + 1] = half[x]


@kernel
def total_evidence(
    frame: Any, background: Any, halves: Any, variances: Any, rows: Any, out: Any
) -> None:
    """The deviations that each change of luma amounts to, times a gain, capped at 255.

    `halves` are at half size: the smoothed change, the squared deviations found there, and the
    gain. `variances` are of a rise, a fall and detail. `rows` is scratch space for three rows.
    """
    f = np.float32
    smooth, coarse, gains = rows[0], rows[1], rows[2]
    for y in range(out.shape[0]):
        if y % 2 == 0:
            _doubled(halves[0][y // 2], smooth)
            _doubled(halves[1][y // 2], coarse)
            _doubled(halves[2][y // 2], gains)
        seen, usual, found = frame[y], background[y], out[y]
        rising, falling, fine = variances[0][y], variances[1][y], variances[2][y]
        for x in range(found.size):
            level, up, down = f(seen[x]) - f(usual[x]), rising[x], falling[x]
            squared, detail = level * level, (level - smooth[x]) * (level - smooth[x])
            detail = detail if detail < squared else squared
            variance = up if level > 0 else down
            total = (squared * fine[x] + detail * variance) / (variance * fine[x]) + coarse[x]
            size = gains[x] * math.sqrt(total)
            found[x] = np.int32(size if size < f(255) else f(255))


@kernel
def add_changes(frame: Any, background: Any, smooth: Any, clear: Any, row: Any, sums: Any) -> None:
    """Where `clear`, add up: rises, their squares, all changes, their squares and detail's."""
    f = np.float32
    for y in range(frame.shape[0]):
        _doubled(smooth[y // 2], row)
        seen, usual, counted = frame[y], background[y], clear[y]
        rises, rise_squares, counts = sums[0, y], sums[1, y], sums[2, y]
        squares, details = sums[3, y], sums[4, y]
        for x in range(row.size):
            level = f(seen[x]) - f(usual[x])
            rise = f(counted[x]) if level > 0 else f(0)
            rises[x] += rise
            rise_squares[x] += rise * level * level
        for x in range(row.size):
            level, weight = f(seen[x]) - f(usual[x]), f(counted[x])
            squared, detail = level * level, (level - row[x]) * (level - row[x])
            counts[x] += weight
            squares[x] += weight * squared
            details[x] += weight * (detail if detail < squared else squared)


@inner_loop
def _squared_change(frame: Any, background: Any, y: int, x: int) -> Any:
    """Chroma has about half the range of luma, so it counts twice."""
    f = np.float32
    luma = f(frame[0][y, x]) - f(background[0][y, x])
    blue = f(frame[1][y >> 1, x >> 1]) - f(background[1][y >> 1, x >> 1])
    red = f(frame[2][y >> 1, x >> 1]) - f(background[2][y >> 1, x >> 1])
    return luma * luma + f(4) * (blue * blue + red * red)


@inner_loop
def _interpolated(cells: Any, down: float, across: float) -> Any:
    down = min(max(down, 0.0), cells.shape[0] - 1.001)
    across = min(max(across, 0.0), cells.shape[1] - 1.001)
    y, x = int(down), int(across)
    top = cells[y, x] + (across - x) * (float(cells[y, x + 1]) - cells[y, x])
    bottom = cells[y + 1, x] + (across - x) * (float(cells[y + 1, x + 1]) - cells[y + 1, x])
    return top + (down - y) * (bottom - top)


@kernel
def draw_edges(cells: Any, rim: Any, working: Any, full: Any, level: Any, mask: Any) -> None:
    """Redraw the blocks of `mask` under the `rim` of `cells`, which is its rows and columns.

    A pixel is in if the smooth outline holds it, and it changed by `level` times the most that a
    cell within two of its own did. `working` and `full` each hold a frame and its background.
    """
    rows, columns = cells.shape
    height, width = mask.shape
    for index in range(rim.shape[1]):
        row, column, peak = rim[0, index], rim[1, index], np.float32(0)
        for y in range(max(0, row - 2), min(rows, row + 3)):
            reach = 2 - abs(y - row)
            for x in range(max(0, column - reach), min(columns, column + reach + 1)):
                peak = max(peak, _squared_change(working[0], working[1], y, x))
        for y in range(row * height // rows, (row + 1) * height // rows):
            for x in range(column * width // columns, (column + 1) * width // columns):
                down, across = (y + 0.5) * rows / height - 0.5, (x + 0.5) * columns / width - 0.5
                inside = _interpolated(cells, down, across) > 127
                strong = inside and _squared_change(full[0], full[1], y, x) >= level**2 * peak
                mask[y, x] = 255 if strong else 0
