"""Per-frame passes: the background from its factors, its noise, and the evidence against it."""

import math
from typing import Any

import numpy as np

from rpca_cli.kernels.compiling import kernel

# Darkenings are binned by their depth in log luma, and by their change of Cb and of Cr over luma.
DARKENINGS = (14, 9, 9)
_LIGHTEST_SHADOW, _DEPTH_STEP, _TINT_STEP = 0.82, 0.1, 0.02


@kernel
def combine(basis: Any, coefficients: Any, peak: Any, block: Any, out: Any) -> None:
    """out = coefficients @ basis; if `peak` is not zero, rounded and clipped to 0..peak."""
    half = np.float32(0.5 if peak else 0)
    low_end, high_end = np.float32(0 if peak else -np.inf), np.float32(peak if peak else np.inf)
    for low in range(0, out.size, block.size):
        target = out[low : low + block.size]
        for i in range(target.size):
            block[i] = half
        for k in range(coefficients.size):
            part, weight = basis[k, low : low + block.size], coefficients[k]
            for i in range(target.size):
                block[i] += weight * part[i]
        for i in range(target.size):
            value = block[i] if block[i] > low_end else low_end
            target[i] = value if value < high_end else high_end


@kernel
def colour_changes(frame: Any, background: Any, neutral: Any, out: Any) -> None:
    """The squared change of chroma. Planes are luma, Cb and Cr, all one size.

    Shade fades a colour as it dims it, so the background's chroma is dimmed to the frame's luma.
    """
    one, half = np.float32(1), np.float32(0.5)
    for i in range(out.size):
        dimming = (np.float32(frame[0][i]) + one) / (np.float32(background[0][i]) + one)
        dimming = dimming if dimming < one else one
        dimming = dimming if dimming > half else half
        blue = (
            np.float32(frame[1][i]) - neutral - dimming * (np.float32(background[1][i]) - neutral)
        )
        red = np.float32(frame[2][i]) - neutral - dimming * (np.float32(background[2][i]) - neutral)
        out[i] = blue * blue + red * red


@kernel
def darkening_bins(frame: Any, background: Any, dark: Any, neutral: Any, out: Any) -> None:
    """Which bin of DARKENINGS each pixel's change is in, or their count if it is no darker."""
    depths, tints, _ = DARKENINGS
    for i in range(out.size):
        usual = max(np.float32(background[0][i]) + dark, np.float32(1))
        ratio = max(np.float32(frame[0][i]) + dark, np.float32(1)) / usual
        out[i] = depths * tints * tints
        if ratio < _LIGHTEST_SHADOW:
            place = min(int(-math.log(ratio / _LIGHTEST_SHADOW) / _DEPTH_STEP), depths - 1)
            for seen, expected in (
                (frame[1][i], background[1][i]),
                (frame[2][i], background[2][i]),
            ):
                tint = (seen - neutral - ratio * (expected - neutral)) / usual
                place = place * tints + int(min(max(tint / _TINT_STEP + tints / 2, 0), tints - 1))
            out[i] = place


@kernel
def total_evidence(
    change: Any, smooth: Any, coarse: Any, gains: Any, variances: Any, out: Any
) -> None:
    """`gains` times the deviations that a change of luma amounts to, capped at 255.

    `variances` are of a rise, of a fall and of detail: what the change has beyond `smooth`.
    `coarse` is the squared deviations that were found at half size.
    """
    rising, falling, fine = variances
    for i in range(out.size):
        level = change[i]
        squared, detail = level * level, (level - smooth[i]) * (level - smooth[i])
        detail = detail if detail < squared else squared
        total = squared / (rising[i] if level > 0 else falling[i]) + detail / fine[i] + coarse[i]
        size = gains[i] * math.sqrt(total)
        out[i] = np.int32(size if size < np.float32(255) else np.float32(255))


@kernel
def add_changes(change: Any, smooth: Any, clear: Any, sums: Any) -> None:
    """Where `clear`, add up: rises, their squares, all changes, their squares and detail's."""
    zero = np.float32(0)
    rises, rise_squares, counts, squares, details = sums[0], sums[1], sums[2], sums[3], sums[4]
    for i in range(change.size):
        level, weight = change[i], np.float32(clear[i])
        squared, detail = level * level, (level - smooth[i]) * (level - smooth[i])
        rise = weight if level > 0 else zero
        rises[i] += rise
        rise_squares[i] += rise * squared
        counts[i] += weight
        squares[i] += weight * squared
        details[i] += weight * (detail if detail < squared else squared)


@kernel
def trim_rim(
    rim: Any, peaks: Any, frame: Any, background: Any, colour_weight: Any, mask: Any
) -> None:
    """In the blocks of `mask` under the cells `rim`, clear what changed by less than `peaks`.

    `rim` holds the cells' flat places in `peaks`, which are squared and may be coarser than `mask`.
    """
    rows, columns = peaks.shape
    height, width = mask.shape
    for cell in rim:
        row, column = cell // columns, cell % columns
        for y in range(row * height // rows, (row + 1) * height // rows):
            for x in range(column * width // columns, (column + 1) * width // columns):
                luma = np.float32(frame[0][y, x]) - np.float32(background[0][y, x])
                blue = np.float32(frame[1][y >> 1, x >> 1]) - background[1][y >> 1, x >> 1]
                red = np.float32(frame[2][y >> 1, x >> 1]) - background[2][y >> 1, x >> 1]
                if luma * luma + colour_weight * (blue * blue + red * red) < peaks[row, column]:
                    mask[y, x] = 0
