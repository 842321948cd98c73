"""The entrywise half of an augmented Lagrangian iteration."""

from typing import Any

from rpca_cli.kernels.compiling import kernel


@kernel
def shrink_and_update(data: Any, low_rank: Any, state: Any, carry: float, limit: float) -> float:
    """Update S and the multiplier Y, both held in `state` = M - S + Y / mu. NaN is missing.

    `carry` is the old mu over the new, and `limit` is lambda / mu. Returns |M - L - S|^2.
    """
    misfit = 0.0
    for i in range(data.size):
        multiplier = (state[i] - low_rank[i]) * carry
        target = data[i] - low_rank[i] + multiplier
        clipped = limit if target > limit else (-limit if target < -limit else target)
        clipped = clipped if target == target else 0.0
        state[i] = low_rank[i] + clipped
        misfit += (clipped - multiplier) ** 2
    return misfit
