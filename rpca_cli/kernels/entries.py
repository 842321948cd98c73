"""The solvers' loops over single entries: sweeps of a sparse matrix, thresholds, and alm's update.

A line is a row of a matrix in compressed-row form. For columns, pass the transpose.
"""

from typing import Any

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import prefetch

_AHEAD = 16


@inner_loop
def _fetch_row(tall: Any, index: int) -> None:
    """Prefetches a row: rows are visited at random, and a long factor outgrows the cache."""
    width = tall.shape[1]
    prefetch(tall, index * width)
    prefetch(tall, index * width + width // 2)
    prefetch(tall, index * width + width - 1)


@inner_loop
def _residual(value: Any, own: Any, line: int, other: Any, index: int) -> Any:
    for k in range(own.shape[1]):
        value -= own[line, k] * other[index, k]
    return value


@kernel
def sweep_lines(
    values: Any,
    starts: Any,
    indices: Any,
    first: int,
    last: int,
    own: Any,
    other: Any,
    own_limits: Any,
    other_limits: Any,
    clip: bool,
    probe: Any,
    sums: Any,
    energies: Any,
) -> None:
    """One side of `tiles.sweep_tiles`: each line's products, count beyond its limit and energy."""
    for line in range(first, last):
        beyond, energy = 0, 0.0
        for entry in range(starts[line], starts[line + 1]):
            index, coming = indices[entry], indices[min(entry + _AHEAD, indices.size - 1)]
            _fetch_row(other, coming)
            _fetch_row(probe, coming)
            prefetch(other_limits, coming)
            kept = _residual(values[entry], own, line, other, index)
            beyond += abs(kept) > own_limits[line]
            limit = max(own_limits[line], other_limits[index])
            cut = min(max(kept, -limit), limit)
            kept = cut if clip or cut == kept else values.dtype.type(0)
            energy += kept * kept
            for k in range(probe.shape[1]):
                sums[line, k] += kept * probe[index, k]
        sums[line, -1] = beyond
        energies[line] = energy


@kernel
def line_residuals(
    values: Any, starts: Any, indices: Any, first: int, last: int, own: Any, other: Any, out: Any
) -> None:
    for line in range(first, last):
        for entry in range(starts[line], starts[line + 1]):
            out[entry] = _residual(values[entry], own, line, other, indices[entry])


@inner_loop
def _select(sizes: Any, low: int, high: int, wanted: int) -> Any:
    """Quickselect in place; numba's own np.partition takes 15 seconds to compile."""
    while low < high:
        pivot = sizes[wanted]
        up, down = low, high
        while up <= down:
            while sizes[up] < pivot:
                up += 1
            while sizes[down] > pivot:
                down -= 1
            if up <= down:
                sizes[up], sizes[down] = sizes[down], sizes[up]
                up, down = up + 1, down - 1
        if down < wanted:
            low = up
        if wanted < up:
            high = down
    return sizes[wanted]


@kernel
def select_in_lines(sizes: Any, starts: Any, first: int, last: int, level: float, out: Any) -> None:
    """The least limit that at most the fraction `level` of each line exceeds. Reorders `sizes`."""
    for line in range(first, last):
        count = starts[line + 1] - starts[line]
        rank = count - 1 - int(level * count)
        if rank >= 0:
            out[line] = _select(sizes, starts[line], starts[line + 1] - 1, starts[line] + rank)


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
        share, aim, gain = shares[line], number(0.5) * (least[line] + most[line]), gains[line]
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
