"""Per-frame passes for masks: changes, noise and evidence.

A frame is its planes of luma, Cb and Cr, the last two at half size. Its sides are even.
"""

import math
from typing import Any

import numpy as np

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import reflected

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
def local_means(change: Any, rows: Any, smooth: Any, pooled: Any) -> None:
    """The mean over 5 x 5, and the square of that over 3 x 3, with the borders reflected.

    `rows` is scratch space for two rows, each four longer than those of `change`.
    """
    f = np.float32
    height, width = change.shape
    threes, fives = rows[0], rows[1]
    inner_threes, inner_fives = threes[2:], fives[2:]
    for y in range(height):
        up, down = change[reflected(y - 1, height)], change[reflected(y + 1, height)]
        top, bottom = change[reflected(y - 2, height)], change[reflected(y + 2, height)]
        middle, means, squares = change[y], smooth[y], pooled[y]
        for x in range(width):
            inner_threes[x] = up[x] + middle[x] + down[x]
        for x in range(width):
            inner_fives[x] = inner_threes[x] + top[x] + bottom[x]
        for x in (-2, -1, width, width + 1):
            threes[x + 2] = inner_threes[reflected(x, width)]
            fives[x + 2] = inner_fives[reflected(x, width)]
        for x in range(width):
            means[x] = (fives[x] + fives[x + 1] + fives[x + 2] + fives[x + 3] + fives[x + 4]) * f(
                1 / 25
            )
        for x in range(width):
            mean = (threes[x + 1] + threes[x + 2] + threes[x + 3]) * f(1 / 9)
            squares[x] = mean * mean


@inner_loop
def _tint(change: Any) -> Any:
    f, tints = np.float32, DARKENINGS[1]
    step = change * f(1 / _TINT_STEP) + f(tints / 2)
    step = step if step > 0 else f(0)
    return np.floor(step if step < f(tints - 1) else f(tints - 1))


@kernel
def darkening_bins(
    frame: Any, background: Any, halves: Any, dark: Any, neutral: Any, out: Any
) -> None:
    """Which bin of DARKENINGS each pixel is in; the one after the last if it is not darker."""
    f, (depths, tints, _) = np.float32, DARKENINGS
    for y in range(out.shape[0]):
        lumas, changes, bins = halves[0, y], halves[1, y], out[y]
        blues, reds = frame[1][y], frame[2][y]
        usual_blues, usual_reds = background[1][y], background[2][y]
        for x in range(lumas.size):
            seen = lumas[x] + dark
            inverse = f(1) / (seen - changes[x])
            ratio, depth = seen * inverse, f(0)
            # Counting steps vectorises, and a logarithm does not.
            for step in range(1, depths):
                depth += f(ratio <= f(_LIGHTEST_SHADOW * math.exp(-_DEPTH_STEP * step)))
            blue = f(blues[x]) - neutral - ratio * (f(usual_blues[x]) - neutral)
            red = f(reds[x]) - neutral - ratio * (f(usual_reds[x]) - neutral)
            place = (depth * f(tints) + _tint(blue * inverse)) * f(tints) + _tint(red * inverse)
            is_darker = (ratio < f(_LIGHTEST_SHADOW)) & (ratio > 0) & (seen > 0)
            bins[x] = np.int32(place if is_darker else f(depths * tints * tints))


@inner_loop
def _doubled(half: Any, whole: Any) -> None:
    for x in range(half.size):
        whole[2 * x] = whole[2 * x + 1] = half[x]


@kernel
def total_evidence(
    frame: Any,
    background: Any,
    halves: Any,
    variances: Any,
    bins: Any,
    bin_gains: Any,
    rows: Any,
    out: Any,
) -> None:
    """Each pixel's z-score of change, times the gain of its darkening bin, capped at 255.

    `halves` are at half size, like `bins`: the squared change of colour, and the local means.
    `variances` are of a rise, a fall, detail, colour and the pooled change. `rows` is scratch
    space for four rows.
    """
    f = np.float32
    smooth, coarse, gains, half = rows[0], rows[1], rows[2], rows[3][: bins.shape[1]]
    for y in range(out.shape[0]):
        if y % 2 == 0:
            colours, pooled, own_bins = halves[0][y // 2], halves[2][y // 2], bins[y // 2]
            colour_noise, pooled_noise = variances[3][y // 2], variances[4][y // 2]
            for x in range(half.size):
                half[x] = colours[x] / colour_noise[x] + pooled[x] / pooled_noise[x]
            _doubled(half, coarse)
            for x in range(half.size):
                half[x] = bin_gains[own_bins[x]]
            _doubled(half, gains)
            _doubled(halves[1][y // 2], smooth)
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
def add_changes(
    frame: Any,
    background: Any,
    halves: Any,
    cover: Any,
    top: int,
    bottom: int,
    row: Any,
    sums: Any,
    half_sums: Any,
) -> None:
    """Accumulates noise statistics where `cover` is zero, in rows `top` (even) to `bottom`.

    `sums` holds the count of rises, their squares, the count of all changes, their squares, and
    the squares of their fine detail. `half_sums` holds a count, and the sums of the colour change
    and the pooled change in `halves`, which is as in `total_evidence`.
    """
    f = np.float32
    for y in range(top, min(bottom, len(frame))):
        seen, usual, covered = frame[y], background[y], cover[y]
        if y % 2 == 0:
            _doubled(halves[1][y // 2], row)
            for k in range(3):
                values, total = halves[2 * (k // 2)][y // 2], half_sums[k, y // 2]
                for x in range(total.size):
                    value = values[x]
                    total[x] += f(0) if covered[2 * x] else value if k else f(1)
        rises, rise_squares, counts = sums[0, y], sums[1, y], sums[2, y]
        squares, details = sums[3, y], sums[4, y]
        for x in range(row.size):
            level = f(seen[x]) - f(usual[x])
            rise = f((covered[x] == 0) & (level > 0))
            rises[x] += rise
            rise_squares[x] += rise * level * level
        for x in range(row.size):
            level, weight = f(seen[x]) - f(usual[x]), f(covered[x] == 0)
            squared, detail = level * level, (level - row[x]) * (level - row[x])
            counts[x] += weight
            squares[x] += weight * squared
            details[x] += weight * (detail if detail < squared else squared)
