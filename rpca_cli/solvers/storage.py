"""How the observed entries of a matrix are stored for a solve, and how a subsample is drawn.

`observe` chooses among dense tiles, tiles with a bit for each missing entry, and scattered lines.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.kernels.lanes import VECTOR_BYTES
from rpca_cli.kernels.threads import in_parallel, mapped, thread_count
from rpca_cli.kernels.tiles import GROUP, select_in_columns, select_in_rows, sweep_tiles
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import gram, orthonormal, times
from rpca_cli.solvers.base import Array, Factors, with_nan
from rpca_cli.solvers.lines import Lines
from rpca_cli.solvers.observations import (
    Limits,
    Observations,
    Sweep,
    aligned_array,
    per_entry,
    pick,
)
from rpca_cli.solvers.scattered import ScatteredObservations as ScatteredObservations

# With a smaller share of its entries observed, a matrix is stored as a sparse one.
_LEAST_DENSE_SHARE = 0.5
_RUN_BYTES = 2048
_SHORTEST_RUN = 32
_RUNS_PER_COLUMN = 16
# Regularises a line's normal equations: this share of the fully observed ones is added.
RIDGE = 0.1
# Column sums are added up by part and not by thread, so the thread count changes no digit.
_MOST_PARTS = 16
_ENTRIES_PER_PART = 1 << 21
# Each line's normal equations hold r (r + 1) / 2 numbers. Beyond this rank, and with entries
# missing at random, they cost more than the iterations that they save.
_MOST_NORMAL_RANK = 8
# A further ridge on all but the leading component, which grows with a line's missing share.
LESSER_RIDGE = 0.2
# Normal equations are formed again once a factor's column space has turned by this sine.
_STALE_TURN = 0.2


def observed_share(matrix: Any) -> float:
    if not isinstance(matrix, np.ndarray):
        return float(matrix.nnz / (matrix.shape[0] * matrix.shape[1]))
    if matrix.dtype.kind != "f" or not np.isnan(matrix.min()):
        return 1.0
    return 1 - float(np.isnan(matrix).mean())


class SharedMatrix(np.ma.MaskedArray[Any, Any]):
    """A matrix that several solves use. The first stores its sample here, so it must not change."""

    packed: Observations | None = None


def observe(matrix: Any, settings: SolverSettings) -> Observations:
    if not isinstance(matrix, SharedMatrix):
        return _packed(matrix, settings)
    matrix.packed = matrix.packed or _packed(matrix, settings)
    return matrix.packed


def _packed(matrix: Any, settings: SolverSettings) -> Observations:
    fraction = settings.subsample or 1.0
    generator = np.random.default_rng(settings.seed)
    if isinstance(matrix, np.ndarray):
        masked, tuned = np.ma.isMaskedArray(matrix), settings.variant == "tuned"
        # The papers draw each entry on its own.
        runs_will_do = tuned and (fraction == 1 or run_length(len(matrix), fraction, 4))
        share = None if masked else observed_share(matrix)
        if share == 1 and (fraction == 1 or runs_will_do):
            return TiledObservations(matrix, fraction, generator, settings.threads)
        if tuned and runs_will_do and (share is None or share >= _LEAST_DENSE_SHARE):
            return MaskedObservations(matrix, fraction, generator, settings.threads)
        if masked:
            matrix = with_nan(matrix)
        rows = Lines.drawn(matrix, fraction, generator, settings.threads)
    else:
        rows = Lines.of_sparse(observed_entries(matrix, fraction, generator))
    if not rows.counts.any():
        raise InputError("No entry is observed. Give more data, or raise --subsample.")
    return ScatteredObservations(rows, settings.threads)


def observed_entries(matrix: Any, fraction: float, generator: np.random.Generator) -> Any:
    """Each observed entry with probability `fraction`, as a sparse matrix."""
    import scipy.sparse

    if isinstance(matrix, np.ndarray):
        return Lines.drawn(matrix, fraction, generator).to_sparse()
    if fraction == 1:
        return matrix
    entries = matrix.tocoo()
    kept = generator.random(entries.nnz, np.float32) < fraction
    return scipy.sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape
    )


def run_length(rows: int, fraction: float, itemsize: int) -> int | None:
    """The longest run that leaves every column enough runs; None if vector lanes would idle."""
    longest = _RUN_BYTES // itemsize
    if fraction == 1:
        return min(longest, -(-rows // _SHORTEST_RUN) * _SHORTEST_RUN)
    fitting = int(rows * fraction / _RUNS_PER_COLUMN) // _SHORTEST_RUN * _SHORTEST_RUN
    return min(longest, fitting) or None


class TiledObservations(Observations):
    """A dense matrix in its own number type, laid out as `kernels.tiles` describes.

    A subsample keeps whole runs: the rows of a tile are all observed in the same columns.
    """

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
        # Padding by an odd multiple keeps the factors' columns in different sets of the CPU cache.
        self._stride = tiles * length + 9 * VECTOR_BYTES
        chosen = _choose_columns(tiles, columns, fraction, generator or np.random.default_rng(0))
        self._chosen, self._seen = chosen, chosen.shape[1]
        filled = np.pad(chosen, ((0, 0), (0, -self._seen % GROUP)), constant_values=columns)
        self._columns = filled.ravel().astype(np.uint32)
        self._starts = np.arange(tiles + 1) * filled.shape[1]
        stored = np.uint8 if matrix.dtype == np.uint8 else self.dtype
        self._values = aligned_array((filled.size, length), np.dtype(stored))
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
        row_sums = aligned_array((width + 1, self._stride), self.dtype)
        column_sums = np.zeros((self._parts, columns + 1, width + 1), self.dtype)
        left, row_limits = self._padded(factors.left.T), self._padded(limits.rows[None])
        left_probe = left if probes.left is factors.left else self._padded(probes.left.T)
        right, right_probe, column_limits = (
            self._with_extra_column(array)
            for array in (factors.right, probes.right, limits.columns)
        )

        def sweep_part(part: int) -> float:
            return sweep_tiles(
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
                aligned_array((GROUP, self._length), self.dtype),
            )

        energy = np.sum(mapped(sweep_part, range(self._parts), self._threads))
        return Sweep.from_sums(row_sums.T[:rows], column_sums.sum(axis=0)[:columns], energy)

    def _completed_rows(self, products: Array, right: Array) -> Array:
        """Corrects for the subsample by normal equations, which all rows of a tile share.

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
        padded = aligned_array((len(wide), self._stride), self.dtype, np.empty)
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
            sizes = aligned_array((self._starts[1], lanes), self.dtype)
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
                aligned_array((1, self._stride), self.dtype, np.empty)[0],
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


class MaskedObservations(TiledObservations):
    """Tiles with a bit for each entry. `matrix` is a masked array, or has NaN for missing."""

    def __init__(
        self,
        matrix: Array,
        fraction: float = 1.0,
        generator: np.random.Generator | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(matrix, fraction, generator, threads)
        self._present = np.zeros((len(self._values), self._length // 8), np.uint8)
        masked = np.ma.isMaskedArray(matrix)
        # A video comes as a masked array, and diverges without normal equations at any rank.
        self._most_normal_rank = math.inf if masked else _MOST_NORMAL_RANK
        self._pack(
            np.ma.getmaskarray(matrix) if masked else matrix,
            self._present,
            lambda runs: np.packbits(~runs if masked else runs == runs, axis=1, bitorder="little"),
        )
        counted = self._over_present(Factors(*(np.zeros((n, 0), self.dtype) for n in self.shape)))
        self.row_counts = counted.rows.beyond.astype(int)
        self.column_counts = counted.columns.beyond.astype(int)
        self._normal: tuple[_NormalEquations, _NormalEquations] | None = None

    def _over_present(self, probes: Factors) -> Sweep:
        """Sums `probes` over the observed entries, by clipping infinite residuals to one."""
        rows, columns = self.shape
        endless = Factors(np.full((rows, 1), -math.inf), np.ones((columns, 1)))
        return self.sweep(endless, self.uniform_limits(1.0), probes, clip=True)

    def as_if_complete(self, sweep: Sweep, probes: Factors) -> Factors:
        """Corrects for the missing entries by each line's own normal equations.

        An object hides a pixel for consecutive frames, so the other frames are no random sample,
        and scaling by their share would overshoot.
        """
        if probes.rank > self._most_normal_rank:
            return Observations.as_if_complete(self, sweep, probes)
        if self._normal is None or not (
            self._normal[0].serves(probes.right) and self._normal[1].serves(probes.left)
        ):
            self._normal = None
            left, right = (orthonormal(probe)[0] for probe in probes)
            sums = self._over_present(Factors(_pairs(left), _pairs(right)))
            self._normal = (
                _NormalEquations(sums.rows.products, right, self.row_counts),
                _NormalEquations(sums.columns.products, left, self.column_counts),
            )
        return Factors(
            self._normal[0].completed(sweep.rows.products, probes.right),
            self._normal[1].completed(sweep.columns.products, probes.left),
        )

    def _completed_rows(self, products: Array, right: Array) -> Array:
        """Beyond _MOST_NORMAL_RANK. A subsample needs its tiles' normal equations at any rank."""
        if self._seen < self.shape[1]:
            return super()._completed_rows(products, right)
        return per_entry(products, self.row_counts, self.shape[1])


def _pairs(tall: Array) -> Array:
    """The products of each two columns, in the order of a lower triangle's rows."""
    first, second = np.tril_indices(tall.shape[1])
    pairs = np.empty((len(first), len(tall)), tall.dtype)
    for pair, i, j in zip(pairs, first, second, strict=True):
        np.multiply(tall[:, i], tall[:, j], out=pair)
    return pairs.T


class _NormalEquations:
    """For each line, the Cholesky factor of the Gram matrix of the `basis` rows that it has.

    All lines are factored at once, an element at a time, in the place of `sums`.
    """

    def __init__(self, sums: Array, basis: Array, counts: Array) -> None:
        self._basis, rank = basis, basis.shape[1]
        places = [(i, j) for i in range(rank) for j in range(i + 1)]
        self._lower = lower = dict(zip(places, sums.T, strict=True))
        share = (np.maximum(counts, 1) / len(basis)).astype(sums.dtype)
        leading, lesser = RIDGE * share, RIDGE * share + LESSER_RIDGE * np.square(1 - share)
        for (i, j), element in lower.items():
            for k in range(j):
                element -= lower[i, k] * lower[j, k]
            if i == j:
                np.sqrt(np.maximum(element, 0) + (lesser if i else leading), out=element)
            else:
                element /= lower[j, j]

    def serves(self, probe: Array) -> bool:
        if probe.shape != self._basis.shape:
            return False
        cosines = np.linalg.svd(gram(self._basis, orthonormal(probe)[0]), compute_uv=False)
        return bool(cosines[-1] ** 2 >= 1 - _STALE_TURN**2)

    def completed(self, products: Array, probe: Array) -> Array:
        turn, lower = gram(self._basis, probe), self._lower
        solved = times(products, np.linalg.pinv(turn)).T
        for i, element in enumerate(solved):
            for k in range(i):
                element -= lower[i, k] * solved[k]
            element /= lower[i, i]
        for i in reversed(range(len(solved))):
            for k in range(i + 1, len(solved)):
                solved[i] -= lower[k, i] * solved[k]
            solved[i] /= lower[i, i]
        return times(solved.T, turn)
