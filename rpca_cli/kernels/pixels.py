"""Per-frame passes: the background from its factors, and the evidence for foreground."""

import math
from typing import Any

import numpy as np

from rpca_cli.kernels.compiling import kernel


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
def colour_evidence(
    frame: Any, background: Any, variance: Any, tolerance: Any, neutral: Any, out: Any
) -> None:
    """The squared change of chroma over its variance. Planes are luma, Cb and Cr, all one size.

    Shade fades a colour as it dims it, so the background's chroma is dimmed to the frame's luma.
    """
    for i in range(out.size):
        luma = np.float32(background[0][i])
        dimming = (np.float32(frame[0][i]) + np.float32(1)) / (luma + np.float32(1))
        dimming = dimming if dimming < np.float32(1) else np.float32(1)
        dimming = dimming if dimming > np.float32(0.5) else np.float32(0.5)
        blue = (
            np.float32(frame[1][i]) - neutral - dimming * (np.float32(background[1][i]) - neutral)
        )
        red = np.float32(frame[2][i]) - neutral - dimming * (np.float32(background[2][i]) - neutral)
        slack = tolerance * luma
        out[i] = (blue * blue + red * red) / (variance[i] + slack * slack)


@kernel
def total_evidence(
    frame: Any, background: Any, variance: Any, tolerance: Any, colour: Any, gain: Any, out: Any
) -> None:
    """`gain` times the change of luma and colour in standard deviations, capped at 255."""
    for i in range(out.size):
        luma = np.float32(background[i])
        change, slack = np.float32(frame[i]) - luma, tolerance * luma
        size = gain * math.sqrt(change * change / (variance[i] + slack * slack) + colour[i])
        out[i] = np.int32(size if size < np.float32(255) else np.float32(255))
