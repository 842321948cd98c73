"""A user's matrix, checked and put in a form in which units and orientation don't matter."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from rpca_cli.errors import InputError, UsageError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, factored_svd, no_factors
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, Solver, StopReason

# As a share of the largest singular value.
_LEAST_SINGULAR_VALUE = 1e-10
# Squares of entries must not overflow.
_WIDEST_RANGE = 1e100
# Typical sizes are read from this many rows.
_SAMPLE_ROWS = 512
# Columns whose typical entries differ by more than this factor are in different units. The
# columns of a random low-rank matrix differ too, so a few small ones do not count.
_OTHER_UNITS = 30.0
_LARGEST_SVD = 500
# Fewer samples than this cannot tell each variable's noise.
_LEAST_SAMPLES = 10
# Candidates are compared on a sample of the rows, and a wide matrix is all sample.
_LARGEST_WIDE = 1 << 21
# A daily cycle's steps stay this many times closer to their own means than its days do.
_OWN_LEVEL = 8.0


class Problem:
    def __init__(self, matrix: Any, name: str) -> None:
        self.is_sparse = scipy.sparse.issparse(matrix)
        self.matrix = matrix = _checked(matrix, name)
        self.shape: tuple[int, int] = matrix.shape
        if self.is_sparse:
            self.counts = np.diff(matrix.indptr), np.bincount(matrix.indices, None, self.shape[1])
        elif matrix.dtype.kind == "f" and np.isnan(matrix.min()):
            seen = ~np.isnan(matrix)
            self.counts = seen.sum(axis=1), seen.sum(axis=0)
        else:
            self.counts = np.full(*self.shape), np.full(*self.shape[::-1])
        self.observed = int(self.counts[0].sum())
        self.share = self.observed / (self.shape[0] * self.shape[1])
        for kind, counts in zip(("row", "column"), self.counts, strict=True):
            if not counts.all():
                raise InputError(
                    f"{name} has nothing observed in {kind} {np.argmin(counts) + 1} "
                    f"(counting from 1; {np.count_nonzero(counts == 0)} such in all). "
                    f"Remove the empty {kind}s."
                )
        values = matrix.data if self.is_sparse else matrix
        largest = max(float(np.nanmax(values)), -float(np.nanmin(values)))
        self.units: Array
        self.scale, self.units = _typical_sizes(matrix) if largest else (0.0, np.ones(1))
        if largest / _WIDEST_RANGE > self.scale:
            raise InputError(
                f"{name} holds {largest:g}, far beyond its other entries. Make it NaN."
            )

    def dense(self) -> Array:
        """In float64, with NaN for what is missing."""
        if not self.is_sparse:
            return np.asarray(self.matrix, float)
        entries, table = self.matrix.tocoo(), np.full(self.shape, np.nan)
        table[entries.row, entries.col] = entries.data
        return table

    def on_rows(self, rows: Array) -> "Problem":
        """The problem of these rows alone, or the whole if they are most of it or too empty."""
        if self.share < 0.5 or self.is_sparse or 2 * len(rows) > self.shape[0]:
            return self
        part = self.matrix[rows]
        if np.isnan(part).all(axis=0).any() or not np.nan_to_num(part).any():
            return self
        return Problem(part, "The matrix")

    def upright(self) -> "Problem":
        """This problem or its transpose, whichever has the variables in its columns.

        They are on the shorter side, unless only the longer side's lines are in different units,
        or each has a level and a spread of its own. A matrix and its transpose give one answer.
        """
        is_wide = _is_wide(self.matrix)
        if self.is_sparse or min(self.shape) < _LEAST_SAMPLES or self.matrix.size > _LARGEST_WIDE:
            return self._transposed() if is_wide else self
        turned = self._transposed()
        wide, tall = (self, turned) if is_wide else (turned, self)
        if (tall.units != 1).any():
            return tall
        return wide if (wide.units != 1).any() or _has_own_levels(wide.dense()) else tall

    def _transposed(self) -> "Problem":
        turned = copy.copy(self)
        turned.matrix = self.matrix.T.tocsr() if self.is_sparse else self.matrix.T
        turned.shape, turned.counts = turned.matrix.shape, self.counts[::-1]
        turned.scale, turned.units = _typical_sizes(turned.matrix)
        return turned

    def numerical_rank(self) -> int | None:
        """The rank of the complete rows, or None if that is over two thirds of the full rank."""
        if self.is_sparse or min(self.shape) > _LARGEST_SVD:
            return None
        rows = self.matrix[self.counts[0] == self.shape[1]]
        rows = rows[:: 1 + len(rows) // (4 * _LARGEST_SVD)] / self.scale / self.units
        if min(rows.shape) < 3 or not rows.any():
            return None
        values = np.linalg.svd(rows.astype(float), compute_uv=False)
        rank = int(np.count_nonzero(values > np.finfo(np.float32).eps * values[0]))
        return rank if 3 * rank <= 2 * len(values) else None

    def corrupt_lines(self, rows: Array, columns: Array) -> list[Array]:
        """Which rows and which columns are mostly outliers, given the outliers' places."""
        pairs = zip((rows, columns), self.counts, strict=True)
        return [2 * np.bincount(at, minlength=len(counts)) > counts for at, counts in pairs]

    def check_rank(self, rank: int | None) -> None:
        if rank is not None and rank > min(self.shape):
            raise UsageError(
                f"--rank {rank} is more than a {self.shape[0]} x {self.shape[1]} "
                f"matrix can have. Use {min(self.shape)} or less."
            )

    def solve(
        self,
        solver: Solver,
        settings: SolverSettings,
        callback: Callback,
        left_out: list[Array] | None = None,
        single: bool = False,
    ) -> Solution:
        """One solve of the matrix, less the rows and columns `left_out`, whose factors are 0.

        With `single`, a dense matrix is solved in single precision.
        """
        self.check_rank(settings.rank)
        if self.scale == 0:
            return Solution(no_factors(self.shape, float), 0, StopReason.CONVERGED, (), settings)
        # The convex program and the published methods are defined on the matrix as it is.
        as_it_is = settings.method == "alm" or settings.variant == "paper" or self.is_sparse
        units = np.ones(1) if as_it_is else self.units
        scale, number = self.scale, np.float32 if single else np.float64
        if self.is_sparse:
            standard = self.matrix / scale
        elif single and self.matrix.dtype == np.uint8 and (units == 1).all():
            standard, scale = self.matrix, 1.0
        else:
            standard = np.divide(self.matrix, scale * units, np.empty_like(self.matrix, number))
        kept = [np.ones(side, bool) for side in self.shape]
        if not self.is_sparse and settings.method != "alm":
            # Lines of zeros fit any model exactly, and would pass for an exact fit of the rest.
            kept = [self.matrix.any(axis=axis) for axis in (1, 0)]
        if left_out is not None:
            kept = [lines & ~out for lines, out in zip(kept, left_out, strict=True)]
        if not all(lines.all() for lines in kept):
            standard = standard[np.flatnonzero(kept[0])][:, np.flatnonzero(kept[1])]
            settings = replace(settings, rank=settings.rank and min(settings.rank, *standard.shape))
        turned = _is_wide(standard)
        solution = solver.solve(standard.T if turned else standard, settings, None, callback)
        found = solution.factors.transposed() if turned else solution.factors
        if found.rank and solution.stop_reason is not StopReason.DIVERGED:
            u, values, v = factored_svd(Factors(*(side.astype(float) for side in found)))
            rank = np.count_nonzero(values > _LEAST_SINGULAR_VALUE * values[0])
            found = balanced(u[:, :rank], values[:rank] * scale, v[:, :rank])
        factors = Factors(*(np.zeros((side, found.rank)) for side in self.shape))
        factors.left[kept[0]], factors.right[kept[1]] = found
        return replace(solution, factors=Factors(factors.left, factors.right * units[:, None]))


def _typical_sizes(matrix: Any) -> tuple[float, Array]:
    """The size of a typical entry that is not zero, and each column's unit as a multiple of it."""
    same = np.ones(matrix.shape[1])
    if scipy.sparse.issparse(matrix):
        return float(np.median(np.abs(matrix.data[matrix.data != 0]))), same
    step = max(1, len(matrix) // _SAMPLE_ROWS) if len(matrix) > 4 * matrix.shape[1] else 1
    sizes = np.abs(matrix[::step].astype(float))
    if not (sizes > 0).any():
        sizes = np.abs(matrix.astype(float))
    filled = sizes > 0
    scale, counts = float(np.median(sizes[filled])), filled.sum(axis=0)
    ordered = np.sort(np.where(filled, sizes, np.inf), axis=0)
    units = np.where(counts > 0, ordered[counts // 2, np.arange(len(counts))] / scale, 1.0)
    low, middle, high = np.quantile(units, [0.1, 0.5, 0.9])
    differ = high > _OTHER_UNITS * low or units.max() > _OTHER_UNITS * middle
    return scale, units if differ else same


def _has_own_levels(wide: Array) -> bool:
    """Whether each column keeps close to its own level, and some far closer than others."""
    columns, rows = (np.nanmean(np.abs(x - np.nanmean(x, axis=0)), axis=0) for x in (wide, wide.T))
    if not (columns.any() and rows.any()):
        return False
    columns, rows = np.log(columns[columns > 0]), np.log(rows[rows > 0])
    # The logarithm of a spread of n entries has a deviation of about 1 / sqrt(n) by chance.
    are_uneven = columns.std() > 2 / np.sqrt(len(wide))
    return bool(are_uneven and rows.mean() - columns.mean() > np.log(_OWN_LEVEL))


def _checked(matrix: Any, name: str) -> Any:
    """An array of float64 or bytes, or a compressed sparse matrix with no NaN stored."""
    is_sparse = scipy.sparse.issparse(matrix)
    try:
        matrix = matrix if is_sparse else np.asanyarray(matrix)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Fill them with NaN.") from None
    if matrix.dtype.kind == "c":
        raise InputError(
            f"{name} is complex, and only real numbers can be split. "
            "Give the magnitudes, or the real and imaginary parts side by side."
        )
    if matrix.dtype.kind not in "buif":
        raise InputError(f"{name} holds {matrix.dtype} values. Give real numbers.")
    if matrix.ndim != 2 or min(matrix.shape) < 2:
        raise InputError(
            f"{name} has shape {matrix.shape}, in which outliers cannot be told from structure. "
            "Give at least two rows and two columns, or fold a series with --period."
        )
    if is_sparse:
        try:
            getattr(matrix, "check_format", lambda: None)()
            entries = matrix.tocoo()
            known = ~np.isnan(entries.data)
            places = entries.row[known], entries.col[known]
            matrix = scipy.sparse.csr_array(
                (entries.data[known].astype(float), places), shape=matrix.shape
            )
        except ValueError as error:
            raise InputError(
                f"{name} is not a valid sparse matrix ({error}). Save it again."
            ) from None
    elif matrix.dtype == np.uint8 and not np.ma.isMaskedArray(matrix):
        return np.asarray(matrix)
    else:
        matrix = np.asarray(np.ma.filled(matrix.astype(float, copy=False), np.nan))
    if infinite := np.count_nonzero(np.isinf(matrix.data if is_sparse else matrix)):
        raise InputError(
            f"{name} holds infinite values ({infinite}). Replace them with NaN to leave them out."
        )
    return matrix


def _is_wide(matrix: Any) -> bool:
    """True for one of a matrix and its transpose. A square compares its first row and column."""
    if matrix.shape[0] != matrix.shape[1]:
        return bool(matrix.shape[0] < matrix.shape[1])
    row, column = matrix[[0], :], matrix[:, [0]]
    if scipy.sparse.issparse(matrix):
        row, column = row.data, column.data
    return bool(np.nansum(np.abs(row)) > np.nansum(np.abs(column)))
