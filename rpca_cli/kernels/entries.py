"""The solvers' loops over single numbers: the carried outlier limits, and alm's update.

A line is a row or a column.
"""

from typing import Any

from rpca_cli.kernels.jit import kernel


@kernel
def correct_limits(
    limits: Any,
    gains: Any,
    shares: Any,
    least: Any,
    most: Any,
    slope: Any,
    trend: Any,
    pace: Any,
    floor: Any,
) -> None:
    """Move each limit towards one that between the shares `least` and `most` of its line exceed.

    `shares` are those that exceeded it in the last sweep. Within the band a limit is not corrected,
    or limits and factors would never converge. Each rise lowers the line's gain, so that a line
    with more outliers than `most` does not raise its limit above them. A line with over 75% beyond
    its limit always rises in full. `pace` scales the other corrections, and `trend` multiplies the
    limits that do not rise.
    """
    number = limits.dtype.type
    one = number(1)
    for line in range(limits.size):
        share = shares[line]
        aim = number(0.5) * (least[line] + most[line])
        gain = gains[line]
        # Approximates the ratio of the normal quantiles at `aim` and at `share`.
        rise = min((one - aim) * (one + share) / ((one + aim) * (one - share)), number(4))
        fall = slope * (aim - share) / (aim + share)
        if share > most[line]:
            full = share > number(0.75)
            ratio = rise if full else one + pace * gain * (rise - one)
            gain = number(0.6) * (one if full else gain)
        elif share < least[line]:
            ratio, gain = trend * max(one - pace * gain * fall, number(0.3)), gain * number(1.2)
        else:
            ratio = trend
        gains[line] = min(max(gain, number(1e-3)), one)
        limits[line] = max(limits[line] * ratio, floor)


@kernel
def shrink_and_update(
    data: Any, low_rank: Any, state: Any, carry: float, limits: Any, overshoot: float
) -> tuple[float, float, float]:
    """Update S and the multiplier Y, both held in `state` = M - S + Y / mu. NaN is missing.

    `carry` is the old mu over the new, and `limits` are each row's lambda / mu. The state moves
    on by `overshoot` times its step. Returns |M - L - S|^2, |Y / mu|^2 and |M - L|_1.
    """
    number = state.dtype.type
    old = number(carry)
    further = number(overshoot)
    zero = number(0)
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
