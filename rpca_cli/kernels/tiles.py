"""The fused sweep over a matrix stored as runs of consecutive rows.

A tile is `values.shape[1]` consecutive rows, a whole number of vectors. Tile t is observed in the
columns `columns[starts[t]:starts[t + 1]]`, and `values` has one run for each. Residuals are formed
four runs at a time in L1 cache and never stored; a tile's last group is filled with zero runs of
an extra column whose factors are zero. Tall arrays arrive transposed and padded with
zeros to whole tiles, so that every inner loop walks contiguous memory.
"""

from typing import Any

from rpca_cli.kernels.jit import inner_loop, kernel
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
    zero_unless,
)

GROUP = 4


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
