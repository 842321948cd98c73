"""Passes over whole frames: a background from its factors, its texture, cut-outs and distances."""

from typing import Any

import numpy as np

from rpca_cli.kernels.jit import kernel


@kernel
def combine(basis: Any, coefficients: Any, peak: Any, block: Any, out: Any) -> None:
    """out = coefficients @ basis; if `peak` is not zero, rounded and clipped to 0..peak."""
    half = np.float32(0.5 if peak else 0)
    low_end, high_end = np.float32(0 if peak else -np.inf), np.float32(peak if peak else np.inf)
    for low in range(0, out.size, block.size):
        target = out[low : low + block.size]
        for i in range(target.size):
            block[i] = half
        for k in range(coefficients.size):
            part, weight = basis[k, low : low + block.size], coefficients[k]
            for i in range(target.size):
                block[i] += weight * part[i]
        for i in range(target.size):
            value = block[i] if block[i] > low_end else low_end
            target[i] = value if value < high_end else high_end


@kernel
def add_texture(
    plane: Any,
    known: Any,
    offset: Any,
    weights: Any,
    shows: Any,
    rows: Any,
    columns: Any,
    scratch: Any,
    sums: Any,
    squares: Any,
) -> None:
    """Add `plane - known - offset` to `sums`, times `weights`; and its square where it `shows`.

    `weights` and `shows` are on a coarser grid, into which `rows` and `columns` map each pixel.
    The squares go to `squares`, unless that is empty.
    """
    weight, shown = scratch[0], scratch[1]
    for y in range(len(plane)):
        if y == 0 or rows[y] != rows[y - 1]:
            cell_weights, cell_shows = weights[rows[y]], shows[rows[y]]
            for x in range(weight.size):
                weight[x] = cell_weights[np.uintp(columns[x])]
                shown[x] = cell_shows[np.uintp(columns[x])]
        seen, usual, total = plane[y], known[y], sums[y]
        for x in range(total.size):
            total[x] += weight[x] * (np.float32(seen[x]) - usual[x] - offset)
        if len(squares):
            total = squares[y]
            for x in range(total.size):
                lost = np.float32(seen[x]) - usual[x] - offset
                total[x] += shown[x] * lost * lost


@kernel
def choose(inside: Any, outside: Any, mask: Any, out: Any) -> None:
    """out = `inside` where `mask` is set, else `outside`. The mask may be twice as large."""
    down = 1 if len(mask) == len(out) else 2
    for y in range(len(out)):
        one, other, marks, target = inside[y], outside[y], mask[down * y], out[y]
        if marks.size == target.size:
            for x in range(target.size):
                first, second = one[x], other[x]
                target[x] = first if marks[x] else second
        else:
            for x in range(target.size):
                first, second = one[x], other[x]
                target[x] = first if marks[2 * x] else second


@kernel
def add_distances(frames: Any, other: Any, out: Any) -> None:
    """Adds to `out` each pixel's L1 distance, over channels, from each of `frames` to `other`."""
    for index in range(len(frames)):
        sums = out[index]
        for channel in range(len(other)):
            own, its = frames[index, channel], other[channel]
            for at in range(sums.size):
                sums[at] += abs(own[at] - its[at])


@kernel
def means_of_picks(plane: Any, rows: Any, columns: Any, out: Any) -> None:
    """out[y, x] is the mean of `plane` over the rows `rows[y]` and the columns `columns[x]`."""
    share = np.float32(1 / (rows.shape[1] * columns.shape[1]))
    for y in range(len(rows)):
        for x in range(len(columns)):
            total = np.float32(0)
            for down in range(rows.shape[1]):
                for across in range(columns.shape[1]):
                    total += np.float32(plane[rows[y, down], columns[x, across]])
            out[y, x] = share * total


@kernel
def quarter(samples: Any, stride: int, sums: Any, fours: Any, out: Any) -> None:
    """Means of 4 x 4 bytes in rows that are `stride` apart.

    `sums` is a scratch row of 16 bits, and `fours` is the same memory in words of 64.
    """
    u = np.uint64
    for y in range(len(out)):
        first, second = samples[4 * y * stride :], samples[(4 * y + 1) * stride :]
        third, fourth = samples[(4 * y + 2) * stride :], samples[(4 * y + 3) * stride :]
        for x in range(sums.size):
            sums[x] = first[x] + second[x] + third[x] + fourth[x]
        means = out[y]
        for x in range(means.size):
            pairs = np.uint32(fours[x] + (fours[x] >> u(32)))
            means[x] = np.uint16(pairs + (pairs >> u(16)) + u(8)) >> u(4)
