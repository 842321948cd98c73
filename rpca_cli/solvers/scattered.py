"""Sweeps and exact limits for a matrix whose observed entries are scattered.

A sweep visits the entries once, by row, and adds up both gradients. Only the columns' exact limits
need the entries by column, so that second copy is made when they are first asked for.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.kernels.groups import SHORT_VECTOR_BYTES
from rpca_cli.kernels.scattered import line_residuals, select_in_lines, sweep_lines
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
# A band is widened until a typical line has this many entries in it.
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
        margin = 0.0 if row_level is None else self.resolution
        allowed = _allowed(self._rows, row_level or 0.0)

        def sweep_part(chunks: list[slice]) -> tuple[Array, Array, float]:
            column_sums = aligned_array((columns + 1, right_probe.shape[1]), self.dtype)
            columns_beyond = np.zeros(columns + 1, self.dtype)
            energy = 0.0
            for chunk, starts, residuals in _residuals(self._rows, padded, chunks):
                if row_level is not None:
                    exact = self._guesses.rows[chunk]
                    select_in_lines(residuals, starts, allowed[chunk], exact)
                    np.maximum(row_limits[chunk], exact + margin, out=row_limits[chunk])
                energy += sweep_lines(
                    residuals,
                    self._rows.indices,
                    starts,
                    row_limits[chunk],
                    column_limits,
                    clip,
                    left_probe[chunk],
                    right_probe,
                    row_sums[chunk],
                    column_sums,
                    rows_beyond[chunk],
                    columns_beyond,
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

        def select(chunks: list[slice]) -> None:
            for chunk, starts, residuals in _residuals(lines, padded, chunks):
                select_in_lines(residuals, starts, allowed[chunk], guesses[chunk])

        mapped(select, _parts(lines), self._threads)
        # Residuals that differ from a limit by rounding alone tie with it.
        return guesses + self.resolution

    def residual_matrix(self, factors: Factors) -> Any:
        """Y - L on the observed entries, as a sparse matrix in compressed rows."""
        padded = self._padded(factors)
        values = np.empty(self._rows.values.size, self.dtype)

        def fill(chunks: list[slice]) -> None:
            for _, starts, residuals in _residuals(self._rows, padded, chunks):
                values[starts[0] : starts[-1]] = residuals

        mapped(fill, self._row_parts, self._threads)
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


def _parts(lines: Lines) -> list[list[slice]]:
    """Ranges of lines with about equal numbers of entries: the chunks of each part."""
    entries = int(lines.starts[-1])
    least = max(_LEAST_PART_ENTRIES, _LEAST_PART_ENTRIES_PER_COLUMN * lines.length)
    # A power of two divides evenly among the usual numbers of threads.
    parts = 2 ** int(math.log2(min(max(entries // least, 1), _MOST_PARTS)))
    per_part = entries // (parts * _CHUNK_ENTRIES) + 1
    edges = np.searchsorted(lines.starts, np.linspace(0, entries, parts * per_part + 1))
    edges[-1] = len(lines.counts)
    chunks = [slice(first, last) for first, last in itertools.pairwise(edges.tolist())]
    return [chunks[first : first + per_part] for first in range(0, len(chunks), per_part)]


def _residuals(
    lines: Lines, padded: Factors, chunks: list[slice]
) -> Iterator[tuple[slice, Array, Array]]:
    """Each chunk, with its lines' starts and their residuals. The lines' factor is the left."""
    own, other = padded
    places_per_entry = len(lines.counts) * lines.length // max(lines.values.size, 1)
    band = max(_BAND_BYTES // max(other[0].nbytes, 1), _LEAST_BAND_ENTRIES * places_per_entry, 1)
    for chunk in chunks:
        starts = lines.starts[chunk.start : chunk.stop + 1]
        residuals = aligned_array((1, starts[-1] - starts[0]), own.dtype, np.empty)[0]
        line_residuals(
            lines.values, lines.indices, starts, own[chunk], other, band, starts.copy(), residuals
        )
        yield chunk, starts, residuals


def _allowed(lines: Lines, level: float) -> Array:
    """How many of each line's entries may exceed its limit, if the fraction `level` may."""
    return (level * lines.counts).astype(np.int64)
