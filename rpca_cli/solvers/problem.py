"""A user's matrix, checked and put in a form in which units and orientation don't matter."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rpca_cli.errors import InputError, UsageError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import balanced, factored_svd, no_factors
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, Solver, StopReason
from rpca_cli.solvers.staged_start import noise_level, outlier_limit
from rpca_cli.solvers.storage.scattered import ScatteredObservations

# As shares of a typical entry, and of the largest singular value.
_LEAST_OUTLIER = 1e-6
_LEAST_SINGULAR_VALUE = 1e-10
# Squares of entries must not overflow.
_WIDEST_RANGE = 1e100


class Outliers(NamedTuple):
    matrix: Any
    share: float
    # The standard deviation of what neither part holds.
    noise: float
    warnings: list[str]


class Problem:
    def __init__(self, matrix: Any, name: str) -> None:
        self._is_sparse = scipy.sparse.issparse(matrix)
        self._matrix = _checked(matrix, name)
        self.shape: tuple[int, int] = self._matrix.shape
        self._counts = self._per_line(None)
        self.observed = int(self._counts[0].sum())
        for kind, counts in zip(("row", "column"), self._counts, strict=True):
            if not counts.all():
                raise InputError(
                    f"{name} has nothing observed in {kind} {np.argmin(counts) + 1} "
                    f"(counting from 1; {np.count_nonzero(counts == 0)} such in all). "
                    f"Remove the empty {kind}s."
                )
        sizes = np.abs(self._matrix.data if self._is_sparse else self._matrix)
        sizes = sizes[sizes > 0]
        self._scale = float(np.median(sizes, overwrite_input=True)) if sizes.size else 0.0
        if sizes.size and sizes.max() / _WIDEST_RANGE > self._scale:
            raise InputError(
                f"{name} holds {sizes.max():g}, far beyond its other entries. Make it NaN."
            )

    def _per_line(self, flags: Any) -> tuple[Array, Array]:
        """How many entries of each row and of each column are flagged, or observed."""
        if self._is_sparse:
            stored = self._matrix if flags is None else flags
            return np.diff(stored.indptr), np.bincount(stored.indices, minlength=self.shape[1])
        chosen = ~np.isnan(self._matrix) if flags is None else flags != 0
        return chosen.sum(axis=1), chosen.sum(axis=0)

    def solve(self, solver: Solver, settings: SolverSettings, callback: Callback) -> Solution:
        if settings.rank is not None and settings.rank > min(self.shape):
            raise UsageError(
                f"--rank {settings.rank} is more than a {self.shape[0]} x {self.shape[1]} "
                f"matrix can have. Use {min(self.shape)} or less."
            )
        if self._scale == 0:
            return Solution(no_factors(self.shape, float), 0, StopReason.CONVERGED, (), settings)
        standard, kept = self._matrix / self._scale, [np.ones(side, bool) for side in self.shape]
        if not self._is_sparse and settings.method != "alm":
            # Lines of zeros fit any model exactly, and would pass for an exact fit of the rest.
            kept = [(standard != 0).any(axis=axis) for axis in (1, 0)]
            if not all(lines.all() for lines in kept):
                standard = standard[np.ix_(*kept)]
            settings = replace(settings, rank=settings.rank and min(settings.rank, *standard.shape))
        turned = _is_wide(standard)
        solution = solver.solve(standard.T if turned else standard, settings, None, callback)
        found = solution.factors.transposed() if turned else solution.factors
        if found.rank and solution.stop_reason is not StopReason.DIVERGED:
            u, values, v = factored_svd(found)
            rank = np.count_nonzero(values > _LEAST_SINGULAR_VALUE * values[0])
            found = balanced(u[:, :rank], values[:rank] * self._scale, v[:, :rank])
        factors = Factors(*(np.zeros((side, found.rank)) for side in self.shape))
        factors.left[kept[0]], factors.right[kept[1]] = found
        return replace(solution, factors=factors)

    def outliers(self, factors: Factors, none_expected: bool) -> Outliers:
        """The residuals that stand out of the noise."""
        if self._is_sparse:
            matrix = ScatteredObservations(self._matrix).residual_matrix(factors)
            values = matrix.data
        else:
            matrix = values = self._matrix - factors.left @ factors.right.T
        sizes = np.abs(values)
        noise = noise_level(sizes[~np.isnan(sizes)])
        limit = outlier_limit(noise, _LEAST_OUTLIER * self._scale)
        values[~(sizes > limit) | none_expected] = 0
        if self._is_sparse:
            matrix.eliminate_zeros()
        flagged = self._per_line(matrix)
        warnings = []
        for kind, bad, counts in zip(("rows", "columns"), flagged, self._counts, strict=True):
            if unsure := np.count_nonzero((counts - bad < factors.rank) | (2 * bad > counts)):
                warnings.append(
                    f"{unsure} {kind} are mostly outliers or have too few entries for rank "
                    f"{factors.rank}, so their low-rank part is unsure. "
                    "Try another --rank or --method."
                )
        return Outliers(matrix, float(flagged[0].sum()) / self.observed, noise, warnings)


def _checked(matrix: Any, name: str) -> Any:
    """A float64 array, or a compressed sparse matrix with no NaN stored."""
    is_sparse = scipy.sparse.issparse(matrix)
    try:
        matrix = matrix if is_sparse else np.asanyarray(matrix)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Fill them with NaN.") from None
    if matrix.dtype.kind not in "buif":
        raise InputError(f"{name} holds {matrix.dtype} values. Give real numbers.")
    if matrix.ndim != 2 or min(matrix.shape) < 2:
        raise InputError(
            f"{name} has shape {matrix.shape}, in which outliers cannot be told from structure. "
            "Give a matrix of at least two rows and two columns."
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
    else:
        matrix = np.asarray(np.ma.filled(matrix.astype(float, copy=False), np.nan))
    if infinite := np.count_nonzero(np.isinf(matrix.data if is_sparse else matrix)):
        raise InputError(
            f"{name} holds infinite values ({infinite}). Replace them with NaN to leave them out."
        )
    return matrix


def _is_wide(matrix: Any) -> bool:
    """One of a matrix and its transpose is wide; squares go by their first row and column."""
    if matrix.shape[0] != matrix.shape[1]:
        return bool(matrix.shape[0] < matrix.shape[1])
    row, column = matrix[[0], :], matrix[:, [0]]
    if scipy.sparse.issparse(matrix):
        row, column = row.data, column.data
    return bool(np.nansum(np.abs(row)) > np.nansum(np.abs(column)))
