"""Principal Component Pursuit by augmented Lagrange multipliers: Candes et al. (2011).

"Robust Principal Component Analysis?": program (1.1), or (1.5) with entries missing, by
Algorithm 1. Lines are that algorithm's.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.kernels.entries import shrink_and_update
from rpca_cli.kernels.threads import blas_threads, in_parallel, thread_count
from rpca_cli.resources import default_memory_limit
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Array, Callback, Counting, Factors, Solution, StopReason, with_nan
from rpca_cli.solvers.stopping import History

_DEFAULT_TOL = 1e-9
_DEFAULT_MAX_ITER = 1000
# Singular values from the Gram matrix are rounding error under this share of the largest.
_GRAM_ROUNDING = 3e-8
# Single precision is twice as fast, and serves while the threshold is over this share of |M|.
_SINGLE_GRAM = 2e-4
_LEAST_FOR_SINGLE = 1 << 18
# With this many entries, a block of the state, of L and of M stay in the second-level cache.
_BLOCK_ENTRIES = 1 << 16
# Sums are formed in this many parts, so that the thread count changes no digit.
_PARTS = 8
# In columns. Wider matrices get their singular vectors by subspace iteration.
_WIDEST_GRAM = 450
# At this dual residual L is within about 0.5% of the optimum. It is the target at _DEFAULT_TOL, and
# grows with the _ROOT-th root of a looser tolerance, to tol / _TOL_SHARE at least.
_NEAR, _ROOT, _TOL_SHARE = 0.003, 4, 1e-3
# Iterations are quickest when lambda / mu is about this multiple of the mean of |M - L|.
_BALANCE = 1.0
# As multiples of the first mu: the largest at which it is held, and the largest of all.
_LATEST_HOLD, _LARGEST = 1e4, 1e11
# Over-relaxation while mu is held; steps of up to twice their length converge.
_OVERSHOOT = 0.8
# An L with more than this share of the full rank is no exact recovery, and gains nothing from a
# slow finish. Its mu grows by the factor _STRIDE, which meets the constraint in a few iterations.
_UNRECOVERABLE_RANK, _STRIDE = 0.3, 100.0


class AugmentedLagrangian:
    """Minimises |L|_* + lambda |S|_1 subject to L + S = M on the observed entries.

    Stops when |M - L - S| <= tol |M| near the optimum, as `Penalty` judges it. The problem is
    convex, so `start` is not needed.
    """

    name = "alm"
    summary = "Convex Principal Component Pursuit (Candes et al.). Needs no rank; the slowest."
    accepts = frozenset({"corruption", "sparsity_weight", "penalty"})
    handles_missing = reads_masked_arrays = True
    bytes_per_entry = 17

    def solve(
        self,
        matrix: Any,
        settings: SolverSettings,
        start: Factors | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        history = History(callback)
        matrix = _dense(matrix)
        wide = matrix.shape[0] < matrix.shape[1]
        with blas_threads(1):
            pursuit = _Pursuit(matrix.T if wide else matrix, settings)
            reason = pursuit.run(history, wide)
            factors = pursuit.factors()
        return history.solution(factors.transposed() if wide else factors, reason, pursuit.settings)


def _dense(matrix: Any) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = matrix.shape
    if 24 * rows * columns > default_memory_limit():
        raise InputError(
            f"alm needs dense copies of the {rows} x {columns} matrix, which do not fit in memory. "
            "Use --method gd."
        )
    entries = matrix.tocoo()
    dense = np.full(matrix.shape, np.nan)
    dense[entries.row, entries.col] = entries.data
    return dense


def _fits_single(norm: float) -> bool:
    """Squares of the entries neither overflow nor vanish."""
    return 1e-6 < norm < 1e15


class Residuals(NamedTuple):
    """|M - L - S|, |Y / mu|, and the sum of |M - L|."""

    misfit: float
    multiplier: float
    distance: float


class Penalty:
    """How the penalty mu moves, and whether the iterate is near the optimum.

    A growing mu forces L + S = M wherever L happens to be, so a small misfit proves nothing. What
    does is the dual residual: the relative difference between the multipliers that the L step and
    the S step ask for (Boyd et al. 2011, section 3.3). So mu is held until that is small.
    """

    def __init__(self, mu: float, growth: float, tol: float, completes: bool) -> None:
        self.mu = self._first = mu
        self._growth = growth
        self._near = max(_NEAR * max(1.0, tol / _DEFAULT_TOL) ** (1 / _ROOT), tol / _TOL_SHARE)
        # A fixed mu converges to the optimum by itself.
        self.is_near = growth == 1 or self._near >= 1
        self._is_held = False
        # mu may grow twice as fast at first, since the iterations at a held mu repair the error.
        # In completion, which has no sparse term, mu is held too late for that.
        self._rate = growth if self.is_near or completes else growth**2

    @property
    def overshoot(self) -> float:
        return _OVERSHOOT if self._is_held else 0.0

    def advance(self) -> float:
        """Move mu on for the next iteration. Returns the old one over the new."""
        old = self.mu
        self.mu = old if self._is_held else min(old * self._rate, self._first * _LARGEST)
        return old / self.mu

    def observe(self, found: Residuals, balanced_mu: float, rank_share: float) -> None:
        """`balanced_mu` is lambda over the mean of |M - L|."""
        if self.is_near:
            return
        if self._is_held and found.misfit <= self._near * found.multiplier:
            self.is_near, self._is_held = True, False
            exact = rank_share <= _UNRECOVERABLE_RANK or not math.isfinite(balanced_mu)
            self._rate = self._growth if exact else _STRIDE
        elif self.mu >= min(balanced_mu / _BALANCE, self._first * _LATEST_HOLD):
            self._is_held = True


class _Pursuit:
    """The iteration on a tall matrix. Its one dense array is M - S + Y / mu."""

    def __init__(self, matrix: Array, settings: SolverSettings) -> None:
        self.row_weights = np.ones(len(matrix))
        if np.ma.isMaskedArray(matrix):
            # The nuclear norm would shrink a row with few observed entries to zero, so lambda is
            # scaled to give every row the same total weight.
            counts = matrix.shape[1] - np.count_nonzero(np.ma.getmaskarray(matrix), axis=1)
            self.row_weights, matrix = counts.mean() / np.maximum(counts, 1), with_nan(matrix)
        compact = matrix.dtype in (np.uint8, np.float32)
        self.data = np.ascontiguousarray(matrix, None if compact else float)
        self.state = self.data.astype(np.float32 if matrix.dtype == np.uint8 else float)
        missing = 0 if matrix.dtype.kind != "f" else np.count_nonzero(np.isnan(self.data))
        if missing:
            np.nan_to_num(self.state, copy=False)
        self.observed = 1 - missing / matrix.size
        published = settings.variant == "paper"
        self.settings = replace(
            settings,
            sparsity_weight=settings.sparsity_weight or 1 / math.sqrt(self.observed * len(matrix)),
            penalty=settings.penalty or ("fixed" if published else "continuation"),
            tol=settings.tol or (1e-7 if published else _DEFAULT_TOL),
            max_iter=settings.max_iter or _DEFAULT_MAX_ITER,
        )
        self.threads = thread_count(settings.threads, matrix.size)
        self.generator = np.random.default_rng(settings.seed)
        # L = state @ (basis * shrinkage) @ basis.T
        self.basis = np.zeros((matrix.shape[1], 0))
        self.shrinkage = np.zeros(0)
        self.gram: Array | None = None

    def factors(self) -> Factors:
        if self.basis.size == 0:
            return no_factors(self.data.shape, float)
        with blas_threads(self.threads):
            return Factors(self.state @ (self.basis * self.shrinkage), self.basis)

    def run(self, history: History, wide: bool) -> StopReason:
        settings = self.settings
        assert settings.sparsity_weight and settings.tol and settings.max_iter
        size = float(np.linalg.norm(self.state))
        if size == 0:
            return StopReason.CONVERGED
        weight = math.inf if settings.corruption == 0 else settings.sparsity_weight
        penalty = Penalty(*self._first_penalty(), settings.tol, math.isinf(weight))
        single = not penalty.is_near and self.state.size >= _LEAST_FOR_SINGLE and _fits_single(size)
        self.state = self.state.astype(np.float32 if single else float, copy=False)
        self.state[:] = 0  # line 1
        self._update_entries(0.0, weight / penalty.mu, 0.0)
        nuclear_norm, reason = 0.0, StopReason.MAX_ITER
        watched = history.callback is not None and not isinstance(history.callback, Counting)
        for _ in range(settings.max_iter):
            # Line 3: L = D(M - S + Y / mu), by singular value thresholding.
            previous, nuclear_norm = nuclear_norm, self._shrink_spectrum(1 / penalty.mu)
            factors = self.factors() if watched else no_factors(self.data.shape, float)
            carry = penalty.advance()
            if self.state.dtype != float and penalty.mu * size * _SINGLE_GRAM > 1:
                self.state = self.state.astype(float)
            # Lines 4 and 5: S by soft thresholding, then the multiplier Y.
            found = self._update_entries(carry, weight / penalty.mu, penalty.overshoot)
            misfit = found.misfit / size
            line = history.add(misfit, abs(nuclear_norm - previous) / (nuclear_norm or 1.0))
            if not math.isfinite(misfit):
                return StopReason.DIVERGED
            if history.callback:
                history.callback(line, factors.transposed() if wide else factors)
            mean_distance = found.distance / (self.observed * self.state.size)
            rank_share = len(self.shrinkage) / self.state.shape[1]
            penalty.observe(found, weight / (mean_distance or 1e-300), rank_share)
            if misfit <= settings.tol and penalty.is_near:
                reason = StopReason.CONVERGED
                break
        self._shrink_spectrum(1 / penalty.mu)
        return reason

    def _first_penalty(self) -> tuple[float, float]:
        """mu, and what it is multiplied by after each iteration."""
        if self.settings.penalty == "fixed":
            total = sum(np.abs(row).sum(dtype=float) for row in np.array_split(self.state, 64))
            return self.observed * self.state.size / (4 * total), 1.0
        vector = np.asarray(self.generator.standard_normal(self.state.shape[1]), self.state.dtype)
        for _ in range(6):
            image = self.state @ (vector / np.linalg.norm(vector))
            vector = image @ self.state
        # Missing entries are filled in gradually, and a mu that outruns them freezes their error.
        return 1.25 / float(np.linalg.norm(image)), 1 + 0.5 * self.observed**1.5

    def _shrink_spectrum(self, threshold: float) -> float:
        """Singular value thresholding of the state. Returns L's nuclear norm."""
        with blas_threads(self.threads if self.gram is None else 1):
            found = self._few_singular_vectors(threshold) if self.gram is None else None
            if found is None:
                gram = self.state.T @ self.state if self.gram is None else self.gram
                squares, vectors = np.linalg.eigh(gram)
                found = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
        values, vectors = found
        kept = values > max(threshold, _GRAM_ROUNDING * values[0])
        self.basis = np.ascontiguousarray(vectors[:, kept])
        self.shrinkage = 1 - threshold / values[kept]
        return float((values[kept] - threshold).sum())

    def _few_singular_vectors(self, threshold: float) -> tuple[Array, Array] | None:
        """Subspace iteration from the last basis; None once too many values pass the threshold."""
        columns = self.state.shape[1]
        right = self.basis
        while (width := int(1.3 * right.shape[1]) + 12) < columns // 4:
            fresh = self.generator.standard_normal((columns, width - right.shape[1]))
            right = np.hstack([right, fresh]).astype(self.state.dtype)
            for _ in range(2):
                left = np.linalg.qr(self.state @ right)[0]
                right, values, _ = np.linalg.svd(self.state.T @ left, full_matrices=False)
            if values[-4] <= threshold:
                return values, right
        return None

    def _update_entries(self, carry: float, limit: float, overshoot: float) -> Residuals:
        """Form L, update the state and add up its Gram matrix, a cached block at a time."""
        rows, columns = self.state.shape
        narrow = columns <= _WIDEST_GRAM
        scaled = self.basis * self.shrinkage
        projector = scaled @ self.basis.T if narrow and 2 * scaled.shape[1] > columns else None
        scaled, back = scaled.astype(self.state.dtype), self.basis.T.astype(self.state.dtype)
        projector = None if projector is None else projector.astype(self.state.dtype)
        step = max(256, _BLOCK_ENTRIES // columns)
        parts = min(_PARTS, -(-rows // step))
        grams = np.zeros((parts, columns, columns) if narrow else (parts, 0, 0))
        sums = np.zeros((parts, 3))

        def update(first: int, last: int) -> None:
            for part in range(first, last):
                end, gram = rows * (part + 1) // parts, np.zeros(grams.shape[1:], self.state.dtype)
                for low in range(rows * part // parts, end, step):
                    span = slice(low, min(low + step, end))
                    block = self.state[span]
                    fit = block @ scaled @ back if projector is None else block @ projector
                    limits = limit * self.row_weights[span]
                    sums[part] += shrink_and_update(
                        self.data[span], fit, block, carry, limits, overshoot
                    )
                    if narrow:
                        gram += block.T @ block
                grams[part] = gram

        in_parallel(update, parts, self.threads)
        self.gram = grams.sum(axis=0) if narrow else None
        misfit, multiplier, distance = sums.sum(axis=0)
        return Residuals(math.sqrt(misfit), math.sqrt(multiplier), distance)
