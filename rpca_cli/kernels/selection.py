"""Exact limits for a matrix stored as in `tiles`: order statistics of |Y - L| by row and column."""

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
)

_MOST_STEPS = 64
# Up to this many, taking out a row's largest one by one is quicker than bisecting.
_FEW_SWAPS = 800
# A column's runs lie far apart, so they are fetched this many ahead.
_RUNS_AHEAD = 3


@inner_loop
def _count_beyond(sizes: Any, end: int, lanes: int, bound: Any, zero: Any) -> Any:
    """For each lane. Four vectors are taken at a time, so that their counts overlap."""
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
    # No more than `allowed` can exceed this multiple of their sum, which has room for rounding.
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
    """One that at most `allowed` of the sizes exceed, as `high` is, with no size to spare.

    The logarithm of so large a count is nearly linear in the bound, which suits false position.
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
        # The Illinois rule: an end that stays twice running counts for half.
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
    """The same for each column, whose `runs` and their `tiles` lie between two `edges`.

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
