"""Smaller pictures of a plane."""

from typing import Any

import numpy as np

from rpca_cli.kernels.calling import kernel

# The sum of this many rows and columns of bytes fits 16 bits.
MOST_HALVINGS = 4


@kernel
def box_means(samples: Any, stride: int, halvings: int, sums: Any, out: Any) -> None:
    """Of a plane of bytes whose rows are `stride` apart. `sums` is two scratch rows of 16 bits."""
    side, shift = 1 << halvings, np.uint16(2 * halvings)
    width, half = out.shape[1] * side, np.uint16(side * side // 2)
    for y in range(len(out)):
        held, spare, means = sums[0], sums[1], out[y]
        for x in range(width):
            held[x] = 0
        for row in range(y * side, (y + 1) * side, 2):
            upper, lower = samples[row * stride :], samples[(row + 1) * stride :]
            for x in range(width):
                held[x] += upper[x] + lower[x]
        for turn in range(1, halvings + 1):
            for x in range(width >> turn):
                spare[x] = held[2 * x] + held[2 * x + 1]
            held, spare = spare, held
        for x in range(means.size):
            means[x] = np.uint16(held[x] + half) >> shift


@kernel
def means_of_picks(plane: Any, rows: Any, columns: Any, out: Any) -> None:
    """Each cell of `out` has a row of `rows` and one of `columns`, which cross at its picks."""
    share = np.float32(1 / (rows.shape[1] * columns.shape[1]))
    for y in range(len(rows)):
        for x in range(len(columns)):
            total = np.float32(0)
            for down in range(rows.shape[1]):
                for across in range(columns.shape[1]):
                    total += np.float32(plane[rows[y, down], columns[x, across]])
            out[y, x] = share * total
