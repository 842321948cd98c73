"""Sweeps and exact limits for a matrix whose observed entries are scattered.

A sweep visits the entries once, by row, and adds up both gradients. Only the columns' exact limits
need the entries by column, so that second copy is made when they are first asked for.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.kernels.groups import SHORT_VECTOR_BYTES
from rpca_cli.kernels.scattered import LINE_MULTIPLE, line_residuals, select_in_lines, sweep_lines
from rpca_cli.kernels.threads import mapped, thread_count
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.lines import Lines
from rpca_cli.solvers.observations import Limits, Observations, Side, Sweep, aligned_array, pick

# Residuals are formed for about this many entries at a time, and used while they are in the cache.
_CHUNK_ENTRIES = 1 << 18
# Column sums are added up by part and not by thread, so the thread count changes no digit.
_MOST_PARTS = 16
_LEAST_PART_ENTRIES = 1 << 17
# Each part has its own column sums, which must cost little beside its entries.
_LEAST_PART_ENTRIES_PER_COLUMN = 16
# The rows of a factor that all lines of a chunk visit together fit in a second-level cache.
_BAND_BYTES = 192 << 10
# Bands are used only if a typical line has this many entries in each.
_LEAST_BAND_ENTRIES = 64
# A scattered entry takes about as long as this many dense ones.
_DENSE_ENTRIES_PER_ENTRY = 8


class ScatteredObservations(Observations):
    """Any set of entries, each stored with its index.

    Args:
        matrix: The rows' entries, or a SciPy sparse matrix whose stored entries, zeros too, are
            the observed ones.
        threads: The most threads to use. None allows one for each core.
    """

    def __init__(self, matrix: Any, threads: int | None = None) -> None:
        self._rows = matrix if isinstance(matrix, Lines) else Lines.of_sparse(matrix)
        self.shape = (len(self._rows.counts), self._rows.length)
        self.dtype = np.result_type(self._rows.values, np.float32)
        self.row_counts = self._rows.counts
        self.column_counts = self._rows.crossing_counts
        self._threads = thread_count(threads, _DENSE_ENTRIES_PER_ENTRY * self.count)
        self._row_parts = _parts(self._rows)
        # The last exact limits speed up the search for the next, and do not change its result.
        self._guesses = self.uniform_limits(0.0)

    @functools.cached_property
    def _columns(self) -> Lines:
        return self._rows.transposed()

    def sweep(self, factors: Factors, limits: Limits, probes: Factors, clip: bool = False) -> Sweep:
        return self._sweep(factors, self._padded(factors), limits, probes, clip, row_level=None)

    def exact_limits(self, factors: Factors, levels: tuple[float, float]) -> Limits:
        padded = self._padded(factors)
        return Limits(
            self._line_limits(self._rows, padded, levels[0], self._guesses.rows),
            self._column_limits(padded, levels[1]),
        )

    def exact_sweep(
        self,
        factors: Factors,
        levels: tuple[float, float],
        least_row_limit: float,
        probes: Factors,
        clip: bool = False,
    ) -> tuple[Limits, Sweep]:
        """Two passes in place of three: the rows' limits come from the sweep's own residuals."""
        padded = self._padded(factors)
        limits = Limits(
            np.full(self.shape[0], least_row_limit, self.dtype),
            self._column_limits(padded, levels[1]),
        )
        return limits, self._sweep(factors, padded, limits, probes, clip, row_level=levels[0])

    def _sweep(
        self,
        factors: Factors,
        padded: Factors,
        limits: Limits,
        probes: Factors,
        clip: bool,
        row_level: float | None,
    ) -> Sweep:
        """With `row_level`, each of `limits.rows` is first raised to the exact one, in place."""
        rows, columns = self.shape
        probes_are_factors = probes.left is factors.left and probes.right is factors.right
        left_probe, right_probe = padded if probes_are_factors else self._padded(probes)
        row_limits = np.ascontiguousarray(limits.rows, self.dtype)
        column_limits = np.append(limits.columns, 0).astype(self.dtype)
        row_sums = aligned_array((rows, left_probe.shape[1]), self.dtype)
        rows_beyond = np.empty(rows, self.dtype)
        allowed = None if row_level is None else _allowed(self._rows, row_level)
        margin = self.dtype.type(self.resolution)
        longest = int(self.row_counts.max()) + LINE_MULTIPLE

        def sweep_part(part: slice) -> tuple[Array, Array, float]:
            column_sums = aligned_array((columns + 1, right_probe.shape[1]), self.dtype)
            columns_beyond = np.zeros(columns + 1, self.dtype)
            energy = sweep_lines(
                self._rows.values,
                self._rows.indices,
                self._rows.starts[part.start : part.stop + 1],
                padded.left[part],
                padded.right,
                None if allowed is None else (allowed[part], self._guesses.rows[part], margin),
                row_limits[part],
                column_limits,
                clip,
                left_probe[part],
                right_probe,
                row_sums[part],
                column_sums,
                rows_beyond[part],
                columns_beyond,
                aligned_array((1, longest), self.dtype, np.empty)[0],
            )
            return column_sums, columns_beyond, energy

        parts = mapped(sweep_part, self._row_parts, self._threads)
        column_sums, columns_beyond, energy = parts[0]
        for part_sums, part_beyond, part_energy in parts[1:]:
            column_sums += part_sums
            columns_beyond += part_beyond
            energy += part_energy
        return Sweep(
            Side(row_sums[:, : probes.rank], rows_beyond),
            Side(column_sums[:columns, : probes.rank], columns_beyond[:columns]),
            math.sqrt(energy),
        )

    def _column_limits(self, padded: Factors, level: float) -> Array:
        return self._line_limits(self._columns, padded.transposed(), level, self._guesses.columns)

    def _line_limits(self, lines: Lines, padded: Factors, level: float, guesses: Array) -> Array:
        """The exact limit of each of `lines`, whose own factor is the left. Updates `guesses`."""
        allowed = _allowed(lines, level)

        def select(chunk: slice) -> None:
            starts, residuals = _residuals(lines, padded, chunk)
            select_in_lines(residuals, starts, allowed[chunk], guesses[chunk])

        mapped(select, _chunks(lines), self._threads)
        # Residuals that differ from a limit by rounding alone tie with it.
        return guesses + self.resolution

    def residual_matrix(self, factors: Factors) -> Any:
        """Y - L on the observed entries, as a sparse matrix in compressed rows."""
        padded = self._padded(factors)
        values = np.empty(self._rows.values.size, self.dtype)

        def fill(chunk: slice) -> None:
            starts, residuals = _residuals(self._rows, padded, chunk)
            values[starts[0] : starts[-1]] = residuals

        mapped(fill, _chunks(self._rows), self._threads)
        return replace(self._rows, values=values).to_sparse()

    def pick_entries(self, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        entries = pick(self.count, generator)
        ends = np.cumsum(self.row_counts)
        rows = np.searchsorted(ends, entries, side="right")
        places = self._rows.starts[rows] + entries - (ends[rows] - self.row_counts[rows])
        return rows, self._rows.indices[places], self._rows.values[places].astype(self.dtype)

    def _padded(self, factors: Factors) -> Factors:
        """Each factor with rows of whole short vectors, and a last row of zeros."""
        width = factors.rank + -factors.rank % (SHORT_VECTOR_BYTES // self.dtype.itemsize)
        padded = Factors(*(aligned_array((len(side) + 1, width), self.dtype) for side in factors))
        for target, side in zip(padded, factors, strict=True):
            target[:-1, : factors.rank] = side
        return padded


def _parts(lines: Lines) -> list[slice]:
    """The ranges of lines that a sweep shares out among threads."""
    least = max(_LEAST_PART_ENTRIES, _LEAST_PART_ENTRIES_PER_COLUMN * lines.length)
    most = min(max(lines.values.size // least, 1), _MOST_PARTS)
    # A power of two divides evenly among the usual numbers of threads.
    return _split(lines, 2 ** int(math.log2(most)))


def _chunks(lines: Lines) -> list[slice]:
    """The ranges of lines whose residuals are formed together."""
    return _split(lines, lines.values.size // _CHUNK_ENTRIES + 1)


def _split(lines: Lines, count: int) -> list[slice]:
    """`count` ranges of lines, with about equal numbers of entries."""
    edges = np.searchsorted(lines.starts, np.linspace(0, lines.values.size, count + 1))
    edges[-1] = len(lines.counts)
    return [slice(first, last) for first, last in itertools.pairwise(edges.tolist())]


def _residuals(lines: Lines, padded: Factors, chunk: slice) -> tuple[Array, Array]:
    """The starts and the residuals of a chunk of lines, whose own factor is the left."""
    own, other = padded
    band = max(_BAND_BYTES // max(other[0].nbytes, 1), 1)
    if band * lines.values.size < _LEAST_BAND_ENTRIES * len(lines.counts) * lines.length:
        band = len(other)
    starts = lines.starts[chunk.start : chunk.stop + 1]
    residuals = aligned_array((1, starts[-1] - starts[0]), own.dtype, np.empty)[0]
    line_residuals(
        lines.values, lines.indices, starts, own[chunk], other, band, starts.copy(), residuals
    )
    return starts, residuals


def _allowed(lines: Lines, level: float) -> Array:
    """How many of each line's entries may exceed its limit, if the fraction `level` may."""
    return (level * lines.counts).astype(np.int64)
