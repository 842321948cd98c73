"""Exact limits for a matrix stored as in `tiles`: order statistics of |Y - L| by row and column."""

from typing import Any

from rpca_cli.kernels.compiling import kernel
from rpca_cli.kernels.lanes import (
    VECTOR_BYTES,
    if_greater,
    load,
    magnitude,
    splat,
    store,
    tallied,
    tally,
    total,
)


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
    are left. `sizes` is scratch space: a vector for each of a tile's runs.
    """
    length, stride, lanes = values.shape[1], left.shape[1], VECTOR_BYTES // left.itemsize
    number = left.dtype.type
    zero, half, one = splat(number(0)), splat(number(0.5)), splat(number(1))
    most, close = splat(allowed), splat(resolution)
    for tile in range(first_tile, last_tile):
        for i in range(0, length, lanes):
            row, low, high = tile * length + i, zero, zero
            for n in range(len(sizes)):
                run = starts[tile] + n
                size = load(values, run * length + i, zero)
                for k in range(len(left)):
                    size = size - load(left, k * stride + row, zero) * splat(right[columns[run], k])
                size = magnitude(size)
                store(sizes, n * lanes, size)
                high = if_greater(size, high, size, high)
            for _ in range(64):
                middle, beyond = half * (low + high), zero
                for n in range(len(sizes)):
                    beyond = tally(beyond, load(sizes, n * lanes, zero), middle)
                beyond = tallied(beyond)
                high = if_greater(beyond, most, high, middle)
                low = if_greater(most, beyond, low, middle)
                if total(if_greater(high - low, close, one, zero)) == 0:
                    break
            limit = zero
            for n in range(len(sizes)):
                size = load(sizes, n * lanes, zero)
                limit = if_greater(size, high, limit, if_greater(size, limit, size, limit))
            store(out, row, limit)


@kernel
def column_sizes(values: Any, runs: Any, tiles: Any, left: Any, weights: Any, out: Any) -> None:
    """|Y - L| down one column: its `runs`, which lie in those `tiles`, end to end."""
    length, stride, lanes = values.shape[1], left.shape[1], VECTOR_BYTES // left.itemsize
    zero = splat(left.dtype.type(0))
    for n in range(runs.size):
        for i in range(0, length, lanes):
            size, row = load(values, runs[n] * length + i, zero), tiles[n] * length + i
            for k in range(len(left)):
                size = size - load(left, k * stride + row, zero) * splat(weights[k])
            store(out, n * length + i, magnitude(size))
