"""The sweep over a matrix stored as runs of consecutive rows, and its exact outlier limits.

A tile is `values.shape[1]` consecutive rows, a whole number of vectors. Tile t is observed in the
columns `columns[starts[t]:starts[t + 1]]`, and `values` has one run for each. Residuals are formed
four runs at a time in L1 cache and never stored; a tile's last group is filled with zero runs of
an extra column whose factors are zero. Tall arrays arrive transposed and padded with
zeros to whole tiles, so that every inner loop walks contiguous memory.
"""

import math
from typing import Any

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import (
    VECTOR_BYTES,
    if_greater,
    load,
    magnitude,
    prefetch,
    splat,
    store,
    tallied,
    tally,
    total,
    zero_unless,
)

GROUP = 4
_MOST_STEPS = 64
# Up to this many comparisons, a partial selection sort of a row is quicker than bisection.
_FEW_SWAPS = 800
# A column's runs lie far apart, so they are fetched this many ahead.
_RUNS_AHEAD = 3


@inner_loop
def _threshold(
    residual: Any, row: Any, column: Any, row_count: Any, column_count: Any, zero: Any, clip: bool
) -> tuple[Any, Any, Any]:
    size = magnitude(residual)
    if clip:
        limit = if_greater(row, column, row, column)
        kept = if_greater(limit, residual, residual, limit)
        kept = if_greater(kept, zero - limit, kept, zero - limit)
    else:
        kept = if_greater(size, row, if_greater(size, column, zero, residual), residual)
    return kept, tally(row_count, size, row), tally(column_count, size, column)


@kernel
def sweep_tiles(
    values: Any,
    present: Any,
    starts: Any,
    columns: Any,
    first_tile: int,
    last_tile: int,
    left: Any,
    right: Any,
    row_limits: Any,
    column_limits: Any,
    clip: bool,
    left_probe: Any,
    right_probe: Any,
    row_sums: Any,
    column_sums: Any,
    runs: Any,
) -> float:
    """With D the thresholded residual, add D @ right_probe and D.T @ left_probe to the sums.

    An entry beyond both of its limits becomes zero or, with `clip`, the larger limit with its
    sign. After the products, the sums hold each line's count beyond its own limit. `runs` is
    scratch space for GROUP runs. `present` has a bit for each value, clear where it is missing,
    or is None. Returns |D|^2.
    """
    length, stride, lanes = values.shape[1], row_limits.size, VECTOR_BYTES // left.itemsize
    zero = splat(left.dtype.type(0))
    at1, at2, at3 = length, 2 * length, 3 * length
    rank, width, energy = left.shape[0], right_probe.shape[1], 0.0
    for tile in range(first_tile, last_tile):
        low = tile * length
        for run in range(starts[tile], starts[tile + 1], GROUP):
            j0, j1, j2, j3 = columns[run], columns[run + 1], columns[run + 2], columns[run + 3]
            limit0, limit1 = splat(column_limits[j0]), splat(column_limits[j1])
            limit2, limit3 = splat(column_limits[j2]), splat(column_limits[j3])
            beyond0 = beyond1 = beyond2 = beyond3 = squares = zero
            for i in range(0, length, lanes):
                at, row = run * length + i, low + i
                r0, r1 = load(values, at, zero), load(values, at + at1, zero)
                r2, r3 = load(values, at + at2, zero), load(values, at + at3, zero)
                for k in range(rank):
                    u = load(left, k * stride + row, zero)
                    r0, r1 = r0 - u * splat(right[j0, k]), r1 - u * splat(right[j1, k])
                    r2, r3 = r2 - u * splat(right[j2, k]), r3 - u * splat(right[j3, k])
                if present is not None:
                    r0, r1 = zero_unless(present, at, r0), zero_unless(present, at + at1, r1)
                    r2, r3 = zero_unless(present, at + at2, r2), zero_unless(present, at + at3, r3)
                own = load(row_limits, row, zero)
                r0, beyond, beyond0 = _threshold(r0, own, limit0, zero, beyond0, zero, clip)
                r1, beyond, beyond1 = _threshold(r1, own, limit1, beyond, beyond1, zero, clip)
                r2, beyond, beyond2 = _threshold(r2, own, limit2, beyond, beyond2, zero, clip)
                r3, beyond, beyond3 = _threshold(r3, own, limit3, beyond, beyond3, zero, clip)
                at = width * stride + row
                store(row_sums, at, load(row_sums, at, zero) + tallied(beyond))
                squares = squares + (r0 * r0 + r1 * r1 + r2 * r2 + r3 * r3)
                store(runs, i, r0)
                store(runs, at1 + i, r1)
                store(runs, at2 + i, r2)
                store(runs, at3 + i, r3)
            energy += total(squares)
            last = left_probe.shape[0]
            column_sums[j0, last] += total(tallied(beyond0))
            column_sums[j1, last] += total(tallied(beyond1))
            column_sums[j2, last] += total(tallied(beyond2))
            column_sums[j3, last] += total(tallied(beyond3))

            for k in range(width):
                w0, w1 = splat(right_probe[j0, k]), splat(right_probe[j1, k])
                w2, w3 = splat(right_probe[j2, k]), splat(right_probe[j3, k])
                s0 = s1 = s2 = s3 = zero
                for i in range(0, length, lanes):
                    r0, r1 = load(runs, i, zero), load(runs, at1 + i, zero)
                    r2, r3 = load(runs, at2 + i, zero), load(runs, at3 + i, zero)
                    at = k * stride + low + i
                    store(
                        row_sums,
                        at,
                        load(row_sums, at, zero) + w0 * r0 + w1 * r1 + w2 * r2 + w3 * r3,
                    )
                    u = load(left_probe, at, zero)
                    s0, s1, s2, s3 = s0 + u * r0, s1 + u * r1, s2 + u * r2, s3 + u * r3
                column_sums[j0, k] += total(s0)
                column_sums[j1, k] += total(s1)
                column_sums[j2, k] += total(s2)
                column_sums[j3, k] += total(s3)
    return energy


@inner_loop
def _count_beyond(sizes: Any, end: int, lanes: int, bound: Any, zero: Any) -> Any:
    """How many sizes exceed `bound`, in each lane. Four counters let the CPU overlap the sums."""
    first = second = third = fourth = zero
    for at in range(0, end, 4 * lanes):
        first = tally(first, load(sizes, at, zero), bound)
        second = tally(second, load(sizes, at + lanes, zero), bound)
        third = tally(third, load(sizes, at + 2 * lanes, zero), bound)
        fourth = tally(fourth, load(sizes, at + 3 * lanes, zero), bound)
    return tallied(first) + tallied(second) + tallied(third) + tallied(fourth)


@inner_loop
def _largest_within(sizes: Any, end: int, lanes: int, bound: Any, zero: Any) -> Any:
    first = second = zero
    for at in range(0, end, 2 * lanes):
        one, other = load(sizes, at, zero), load(sizes, at + lanes, zero)
        one, other = if_greater(one, bound, zero, one), if_greater(other, bound, zero, other)
        first, second = if_greater(one, first, one, first), if_greater(other, second, other, second)
    return if_greater(first, second, first, second)


@inner_loop
def _after_largest(sizes: Any, count: int, lanes: int, zero: Any) -> Any:
    """For each lane, the largest size once `count` are taken out. Reorders the sizes."""
    top = zero
    for turn in range(count + 1):
        top = load(sizes, turn * lanes, zero)
        for at in range((turn + 1) * lanes, sizes.size, lanes):
            other = load(sizes, at, zero)
            store(sizes, at, if_greater(other, top, top, other))
            top = if_greater(top, other, top, other)
    return top


@kernel
def select_in_rows(
    values: Any,
    starts: Any,
    columns: Any,
    first_tile: int,
    last_tile: int,
    left: Any,
    right: Any,
    allowed: Any,
    resolution: Any,
    sizes: Any,
    out: Any,
) -> None:
    """For each row, the least size that at most `allowed` of its residuals exceed.

    A vector of rows is bisected at once, until each has that many beyond its bound or only ties
    are left; short ones are sorted. `sizes` is scratch space: a vector for each of a tile's runs.
    """
    length, stride, lanes = values.shape[1], left.shape[1], VECTOR_BYTES // left.itemsize
    number = left.dtype.type
    zero, half, one = splat(number(0)), splat(number(0.5)), splat(number(1))
    most, close = splat(allowed), splat(resolution)
    # Markov's inequality: at most `allowed` sizes exceed this share of their sum.
    share = splat(number(1.01) / (allowed + number(1)))
    for tile in range(first_tile, last_tile):
        for i in range(0, length, lanes):
            row, low, high = tile * length + i, zero, zero
            for n in range(len(sizes)):
                run = starts[tile] + n
                size = load(values, run * length + i, zero)
                for k in range(len(left)):
                    size = size - load(left, k * stride + row, zero) * splat(right[columns[run], k])
                store(sizes, n * lanes, magnitude(size))
                high = high + share * magnitude(size)
            if len(sizes) * allowed < _FEW_SWAPS:
                store(out, row, _after_largest(sizes, int(allowed), lanes, zero))
                continue
            for _ in range(_MOST_STEPS):
                middle = half * (low + high)
                beyond = _count_beyond(sizes, sizes.size, lanes, middle, zero)
                high = if_greater(beyond, most, high, middle)
                low = if_greater(most, beyond, low, middle)
                if total(if_greater(high - low, close, one, zero)) == 0:
                    break
            store(out, row, _largest_within(sizes, sizes.size, lanes, high, zero))


@inner_loop
def _least_bound(sizes: Any, end: int, allowed: int, high: float, resolution: Any) -> Any:
    """Lowers the bound `high` until `allowed` of the sizes exceed it, or as nearly as ties permit.

    It uses false position on the logarithm of the count, which is nearly linear in the bound.
    """
    number, lanes = sizes.dtype.type, VECTOR_BYTES // sizes.itemsize
    too_many = math.log((end + 1) / (allowed + 1))
    low, too_few, last = 0.0, 3 * too_many, 0.0
    for _ in range(2 * _MOST_STEPS):
        middle = number(low + (high - low) * too_many / (too_many + too_few))
        middle = middle if low < middle < high else number((low + high) / 2)
        if high - low <= resolution or not low < middle < high:
            break
        beyond = total(_count_beyond(sizes, end, lanes, splat(middle), splat(number(0))))
        excess = math.log((beyond + 1.0) / (allowed + 1.0))
        # The Illinois rule: halve the value at an end of the bracket that stayed twice running.
        fading, last = 0.5 if excess * last > 0 else 1.0, excess
        if excess >= 0:
            low, too_many, too_few = middle, excess, too_few * fading
        if excess <= 0:
            high, too_few, too_many = middle, -excess, too_many * fading
    return number(high)


@kernel
def select_in_columns(
    values: Any,
    runs: Any,
    tiles: Any,
    edges: Any,
    left: Any,
    right: Any,
    allowed: Any,
    resolution: Any,
    sizes: Any,
    out: Any,
) -> None:
    """`select_in_rows` for columns. Column j has `runs` and `tiles` from edges[j] to edges[j + 1].

    `sizes` is scratch space for a column, and four vectors more.
    """
    length, stride, lanes = values.shape[1], left.shape[1], VECTOR_BYTES // left.itemsize
    number = left.dtype.type
    zero = splat(number(0))
    for column in range(out.size):
        share, high, end = splat(number(1.01 / (allowed[column] + 1))), 0.0, 0
        for n in range(edges[column], edges[column + 1]):
            ahead, part = runs[min(n + _RUNS_AHEAD, runs.size - 1)], zero
            for i in range(0, length, lanes):
                prefetch(values, ahead * length + i)
                size, row = load(values, runs[n] * length + i, zero), tiles[n] * length + i
                for k in range(len(left)):
                    size = size - load(left, k * stride + row, zero) * splat(right[column, k])
                store(sizes, end + i, magnitude(size))
                part = part + share * magnitude(size)
            high, end = high + total(part), end + length
        for spare in range(4):
            store(sizes, end + spare * lanes, zero)
        bound = _least_bound(sizes, end, allowed[column], high, resolution)
        store(sizes, 0, _largest_within(sizes, end, lanes, splat(bound), zero))
        out[column] = 0
        for lane in range(lanes):
            out[column] = max(out[column], sizes[lane])
