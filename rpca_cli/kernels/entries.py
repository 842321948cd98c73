"""Sweeps over scattered entries in compressed-row form. For columns, pass the transpose."""

from typing import Any

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import prefetch

_AHEAD = 16


@inner_loop
def _fetch_row(tall: Any, index: int) -> None:
    """Rows are visited at random, and a long factor outgrows the cache."""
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
