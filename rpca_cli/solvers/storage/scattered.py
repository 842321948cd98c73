"""Observed entries at any positions, stored once by row and once by column."""

from typing import Any

import numpy as np

from rpca_cli.kernels.entries import line_residuals, select_in_lines, sweep_lines
from rpca_cli.kernels.threads import in_parallel, thread_count
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.storage.observations import Limits, Observations, Sweep, pick


class ScatteredObservations(Observations):
    """`matrix` is a SciPy sparse matrix whose stored entries, zeros too, are the observed ones."""

    def __init__(self, matrix: Any, threads: int | None = None) -> None:
        self.shape = matrix.shape
        self.dtype = np.result_type(matrix.dtype, np.float32)
        self._by_row = matrix.tocsr().astype(self.dtype, copy=False)
        self._by_column = self._by_row.T.tocsr()
        self.row_counts = np.diff(self._by_row.indptr)
        self.column_counts = np.diff(self._by_column.indptr)
        self._threads = thread_count(threads, 8 * self._by_row.nnz)

    def sweep(self, factors: Factors, limits: Limits, probes: Factors, clip: bool = False) -> Sweep:
        left, right = self._contiguous(factors)
        left_probe, right_probe = (
            (left, right)
            if probes.left is factors.left and probes.right is factors.right
            else self._contiguous(probes)
        )
        energies = np.zeros(max(self.shape))

        def side(lines: Any, own: Array, other: Array, bounds: Limits, probe: Array) -> Array:
            sums = np.zeros((len(own), probe.shape[1] + 1), self.dtype)
            stored = lines.data, lines.indptr, lines.indices
            in_parallel(
                lambda first, last: sweep_lines(
                    *stored, first, last, own, other, *bounds, clip, probe, sums, energies
                ),
                len(own),
                self._threads,
            )
            return sums

        rows = side(self._by_row, left, right, limits, right_probe)
        columns = side(
            self._by_column, right, left, Limits(limits.columns, limits.rows), left_probe
        )
        return Sweep.from_sums(rows, columns, energies[: len(columns)].sum())

    def exact_limits(self, factors: Factors, levels: tuple[float, float]) -> Limits:
        def side(lines: Any, oriented: Factors, level: float) -> Array:
            sizes = np.abs(self._residuals(lines, oriented))
            limits = np.zeros(lines.shape[0], self.dtype)
            in_parallel(
                lambda first, last: select_in_lines(
                    sizes, lines.indptr, first, last, float(level), limits
                ),
                len(limits),
                self._threads,
            )
            return limits + self.resolution

        return Limits(
            side(self._by_row, factors, levels[0]),
            side(self._by_column, factors.transposed(), levels[1]),
        )

    def residual_matrix(self, factors: Factors) -> Any:
        """Y - L on the observed entries, as a sparse matrix."""
        residuals = self._by_row.copy()
        residuals.data = self._residuals(self._by_row, factors)
        return residuals

    def pick_entries(self, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        entries = pick(self.count, generator)
        rows = np.searchsorted(self._by_row.indptr, entries, side="right") - 1
        return rows, self._by_row.indices[entries], self._by_row.data[entries]

    def _residuals(self, lines: Any, factors: Factors) -> Array:
        own, other = self._contiguous(factors)
        out = np.empty(lines.nnz, self.dtype)
        stored = lines.data, lines.indptr, lines.indices
        in_parallel(
            lambda first, last: line_residuals(*stored, first, last, own, other, out),
            len(own),
            self._threads,
        )
        return out

    def _contiguous(self, factors: Factors) -> Factors:
        return Factors(*(np.ascontiguousarray(factor, self.dtype) for factor in factors))
