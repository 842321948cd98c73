"""A dense matrix, or runs of rows sampled from it, in its own number type."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rpca_cli.kernels.lanes import VECTOR_BYTES
from rpca_cli.kernels.selection import select_in_columns, select_in_rows
from rpca_cli.kernels.threads import in_parallel, thread_count
from rpca_cli.kernels.tiles import GROUP, sweep_tiles
from rpca_cli.solvers.algebra import gram
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.storage.observations import Limits, Observations, Sweep, pick

_RUN_BYTES = 2048
_SHORTEST_RUN = 32
_RUNS_PER_COLUMN = 16
# A line's normal equations lean on those of the whole matrix by this share.
RIDGE = 0.1
# Column sums are added up by part and not by thread, so the thread count changes no digit.
_MOST_PARTS = 16
_ENTRIES_PER_PART = 1 << 21


def run_length(rows: int, fraction: float, itemsize: int) -> int | None:
    """The longest run that leaves every column enough runs; None if vector lanes would idle."""
    longest = _RUN_BYTES // itemsize
    if fraction == 1:
        return min(longest, -(-rows // _SHORTEST_RUN) * _SHORTEST_RUN)
    fitting = int(rows * fraction / _RUNS_PER_COLUMN) // _SHORTEST_RUN * _SHORTEST_RUN
    return min(longest, fitting) or None


class TiledObservations(Observations):
    def __init__(
        self,
        matrix: Array,
        fraction: float = 1.0,
        generator: np.random.Generator | None = None,
        threads: int | None = None,
    ) -> None:
        rows, columns = self.shape = matrix.shape
        self.dtype = np.result_type(matrix.dtype, np.float32)
        matrix = np.ma.getdata(matrix)
        self._length = length = run_length(rows, fraction, self.dtype.itemsize) or _SHORTEST_RUN
        self._tiles = tiles = -(-rows // length)
        # The odd vectors keep the factors' columns out of each other's cache sets.
        self._stride = tiles * length + 9 * VECTOR_BYTES
        chosen = _choose_columns(tiles, columns, fraction, generator or np.random.default_rng(0))
        self._chosen, self._seen = chosen, chosen.shape[1]
        filled = np.pad(chosen, ((0, 0), (0, -self._seen % GROUP)), constant_values=columns)
        self._columns = filled.ravel().astype(np.uint32)
        self._starts = np.arange(tiles + 1) * filled.shape[1]
        stored = np.uint8 if matrix.dtype == np.uint8 else self.dtype
        self._values = _aligned((filled.size, length), np.dtype(stored))
        heights = np.minimum(length, rows - length * np.arange(tiles))
        self.row_counts = np.full(rows, chosen.shape[1])
        self.column_counts = np.bincount(
            chosen.ravel(), np.repeat(heights, chosen.shape[1]), columns
        )
        self._threads = thread_count(threads, self._values.size)
        wanted_parts = 2 ** math.ceil(math.log2(2 + self._values.size // _ENTRIES_PER_PART))
        self._parts = min(tiles, _MOST_PARTS, wanted_parts)

        self._present: Array | None = None
        self._pack(matrix, self._values, lambda runs: runs)

    def _pack(self, matrix: Array, target: Array, stored: Callable[[Array], Array]) -> None:
        """Put the chosen runs of `matrix` into the rows of `target`, in their `stored` form."""

        def pack(first: int, last: int) -> None:
            for tile in range(first, last):
                runs = matrix[tile * self._length : (tile + 1) * self._length].T
                runs = stored(runs if self._seen == len(runs) else runs[self._chosen[tile]])
                low = self._starts[tile]
                target[low : low + self._seen, : runs.shape[1]] = runs

        in_parallel(pack, self._tiles, self._threads)

    def sweep(self, factors: Factors, limits: Limits, probes: Factors, clip: bool = False) -> Sweep:
        rows, columns = self.shape
        width = probes.rank
        row_sums = _aligned((width + 1, self._stride), self.dtype)
        column_sums = np.zeros((self._parts, columns + 1, width + 1), self.dtype)
        energies = np.zeros(self._parts)
        left, row_limits = self._padded(factors.left.T), self._padded(limits.rows[None])
        left_probe = left if probes.left is factors.left else self._padded(probes.left.T)
        right, right_probe, column_limits = (
            self._with_extra_column(array)
            for array in (factors.right, probes.right, limits.columns)
        )

        # Threads take parts as they come free, so a core that is slowed holds up no other.
        waiting = iter(range(self._parts))

        def sweep_parts(*_: int) -> None:
            scratch = _aligned((GROUP, self._length), self.dtype)
            for part in waiting:
                energies[part] = sweep_tiles(
                    self._values,
                    self._present,
                    self._starts,
                    self._columns,
                    self._tiles * part // self._parts,
                    self._tiles * (part + 1) // self._parts,
                    left,
                    right,
                    row_limits,
                    column_limits,
                    clip,
                    left_probe,
                    right_probe,
                    row_sums,
                    column_sums[part],
                    scratch,
                )

        in_parallel(sweep_parts, self._parts, self._threads)
        return Sweep.from_sums(row_sums.T[:rows], column_sums.sum(axis=0)[:columns], energies.sum())

    def _completed_rows(self, products: Array, right: Array) -> Array:
        """The rows of a tile share their columns, so their own normal equations come cheaply.

        Scaling by 1 / p instead overshoots wherever a few columns carry a whole component.
        """
        rank, rows = right.shape[1], len(products)
        seen = right[self._chosen].astype(np.float64)
        whole = gram(right, right)
        normal = seen.transpose(0, 2, 1) @ seen + RIDGE * self.fraction * whole
        normal += np.eye(rank) * (1e-9 * np.diag(whole) + np.finfo(float).tiny)
        turns = np.linalg.solve(normal, whole).transpose(0, 2, 1).astype(self.dtype)
        completed = self._padded(products.T)
        tiles = completed[:, : self._tiles * self._length].reshape(rank, self._tiles, -1)
        tiles[:] = (turns @ tiles.transpose(1, 0, 2)).transpose(1, 0, 2)
        return completed.T[:rows]

    def _with_extra_column(self, by_column: Array) -> Array:
        extended = np.zeros((len(by_column) + 1, *by_column.shape[1:]), self.dtype)
        extended[:-1] = by_column
        return extended

    def _padded(self, wide: Array) -> Array:
        padded = _aligned((len(wide), self._stride), self.dtype, np.empty)
        padded[:, : wide.shape[1]], padded[:, wide.shape[1] :] = wide, 0
        return padded

    def exact_limits(self, factors: Factors, levels: tuple[float, float]) -> Limits:
        if self._present is not None:
            raise NotImplementedError("a masked matrix uses carried limits")
        left, right = self._padded(factors.left.T), self._with_extra_column(factors.right)
        found = (
            self._row_limits(left, right, levels[0]),
            self._column_limits(left, right, levels[1]),
        )
        # The sweep rounds its residuals differently, and must not see a tie as an excess.
        widening = 1 + 4 * np.finfo(self.dtype).eps
        return Limits(*(limits * widening + self.dtype.type(self.resolution) for limits in found))

    def _row_limits(self, left: Array, right: Array, level: float) -> Array:
        limits = np.empty(self._stride, self.dtype)
        allowed = self.dtype.type(min(int(level * self._seen), self._seen - 1))
        close = self.dtype.type(self.resolution / 2)

        def select(first: int, last: int) -> None:
            lanes = VECTOR_BYTES // self.dtype.itemsize
            sizes = _aligned((self._starts[1], lanes), self.dtype)
            select_in_rows(
                self._values,
                self._starts,
                self._columns,
                first,
                last,
                left,
                right,
                allowed,
                close,
                sizes,
                limits,
            )

        in_parallel(select, self._tiles, self._threads)
        return limits[: self.shape[0]]

    def _column_limits(self, left: Array, right: Array, level: float) -> Array:
        limits = np.zeros(self.shape[1], self.dtype)
        close = self.dtype.type(self.resolution / 2)
        allowed = np.minimum(level * self.column_counts, self.column_counts - 1).clip(0).astype(int)
        runs, edges = self._runs_by_column

        def select(first: int, last: int) -> None:
            select_in_columns(
                self._values,
                runs,
                runs // self._starts[1],
                edges[first:],
                left,
                right[first:],
                allowed[first:],
                close,
                _aligned((1, self._stride), self.dtype, np.empty)[0],
                limits[first:last],
            )

        in_parallel(select, self.shape[1], self._threads)
        return limits

    @functools.cached_property
    def _runs_by_column(self) -> tuple[Array, Array]:
        order = np.argsort(self._columns, kind="stable")
        return order, np.searchsorted(self._columns[order], np.arange(self.shape[1] + 1))

    def pick_entries(self, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        run, offset = np.divmod(pick(self._values.size, generator), self._length)
        if self._present is not None:
            there = self._present[run, offset // 8] >> offset % 8 & 1 > 0
            run, offset = run[there], offset[there]
        rows = run // self._starts[1] * self._length + offset
        real = (rows < self.shape[0]) & (self._columns[run] < self.shape[1])
        return rows[real], self._columns[run[real]], self._values[run[real], offset[real]]


def _aligned(shape: tuple[int, int], dtype: np.dtype[Any], make: Any = np.zeros) -> Array:
    """A vector that straddles two cache lines costs twice as much."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw: Array = make(size + VECTOR_BYTES, np.uint8)
    skipped = -raw.ctypes.data % VECTOR_BYTES
    return raw[skipped : skipped + size].view(dtype).reshape(shape)


def _choose_columns(
    tiles: int, columns: int, fraction: float, generator: np.random.Generator
) -> Array:
    """For each tile, one column from each of equal stretches, with every column equally used.

    Frames near in time look alike, so every pixel should see the whole clip.
    """
    if fraction == 1:
        return np.tile(np.arange(columns), (tiles, 1))
    count = max(1, round(columns * fraction))
    edges = np.arange(count + 1) * columns // count
    turns = generator.permuted(np.tile(np.arange(tiles)[:, None], (1, count)), axis=0)
    chosen: Array = edges[:-1] + turns % np.diff(edges)
    return chosen
