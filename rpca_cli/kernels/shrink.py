"""The entrywise half of an augmented Lagrangian iteration."""

from typing import Any

from rpca_cli.kernels.jit import kernel


@kernel
def shrink_and_update(
    data: Any, low_rank: Any, state: Any, carry: float, limits: Any, overshoot: float
) -> tuple[float, float, float]:
    """Update S and the multiplier Y, both held in `state` = M - S + Y / mu. NaN is missing.

    `carry` is the old mu over the new, and `limits` are each row's lambda / mu. The state moves
    on by `overshoot` times its step. Returns |M - L - S|^2, |Y / mu|^2 and |M - L|_1.
    """
    number = state.dtype.type
    old, further, zero = number(carry), number(overshoot), number(0)
    misfit = dual = distance = 0.0
    for row in range(data.shape[0]):
        limit = number(limits[row])
        row_misfit = row_dual = row_distance = zero
        for i in range(data.shape[1]):
            multiplier = (state[row, i] - low_rank[row, i]) * old
            residual = number(data[row, i]) - low_rank[row, i]
            target = residual + multiplier
            clipped = limit if target > limit else (-limit if target < -limit else target)
            clipped = clipped if target == target else zero
            step = clipped - multiplier
            state[row, i] = low_rank[row, i] + clipped + further * step
            row_misfit += step * step
            row_dual += clipped * clipped
            row_distance += abs(residual) if target == target else zero
        misfit += row_misfit
        dual += row_dual
        distance += row_distance
    return misfit, dual, distance
