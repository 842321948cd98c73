"""A frame's background from its factors."""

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
