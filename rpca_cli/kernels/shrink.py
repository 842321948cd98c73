"""The entrywise half of an augmented Lagrangian iteration."""

from typing import Any

from rpca_cli.kernels.compiling import kernel


@kernel
def shrink_and_update(data: Any, low_rank: Any, state: Any, carry: float, limits: Any) -> float:
    """Update S and the multiplier Y, both held in `state` = M - S + Y / mu. NaN is missing.

    `carry` is the old mu over the new, and `limits` are each row's lambda / mu. Returns
    |M - L - S|^2.
    """
    misfit = 0.0
    for row in range(data.shape[0]):
        limit = limits[row]
        for i in range(data.shape[1]):
            multiplier = (state[row, i] - low_rank[row, i]) * carry
            target = data[row, i] - low_rank[row, i] + multiplier
            clipped = limit if target > limit else (-limit if target < -limit else target)
            clipped = clipped if target == target else 0.0
            state[row, i] = low_rank[row, i] + clipped
            misfit += (clipped - multiplier) ** 2
    return misfit
