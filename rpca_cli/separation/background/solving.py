"""The call to the chosen solver: what it is given, and how its answer is read."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rpca_cli.errors import SolverError
from rpca_cli.progress import Stopwatch
from rpca_cli.resources import available_cores
from rpca_cli.separation.background.model import MatrixSolution
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import (
    Array,
    Factors,
    Solver,
    StopReason,
    sampled_share,
    with_nan,
)
from rpca_cli.solvers.storage import SharedMatrix

# A step of this share of the background's norm is about a tenth of a grey level.
_VIDEO_TOL = 1e-3
# With this, alm's L is about a tenth of a grey level from the convex program's optimum.
_CONVEX_TOL = 1e-6
_VIDEO_MAX_ITER = 100
_VIDEO_CORRUPTION = 0.1
_SHARPENING_STEPS = 3
# How many of each pixel's entries a subsample needs, for a paper's start and for a tuned one.
_LEAST_PUBLISHED_ENTRIES = 20
_LEAST_UNAIDED_ENTRIES = 5
_TOO_FEW_ENTRIES = (
    "The subsample sees each pixel too few times for the published start, so the background "
    "will be speckled. Raise --subsample, or use --variant tuned."
)


def takes_missing(solver: Solver, settings: SolverSettings) -> bool:
    return settings.variant == "tuned" and bool(getattr(solver, "handles_missing", False))


@dataclass(frozen=True)
class SolverCall:
    solver: Solver
    settings: SolverSettings
    stopwatch: Stopwatch

    @property
    def threads(self) -> int:
        return self.settings.threads or available_cores()

    def tuned(self) -> "SolverCall":
        """For the rounds that choose the rank, which the papers take as given."""
        if self.settings.variant == "tuned":
            return self
        kept = ("method", "seed", "threads", "solver_option")
        own = {name: getattr(self.settings, name) for name in kept}
        return replace(self, settings=SolverSettings(**own))

    def __call__(self, frames: Array, missing: Array | None, start: Factors) -> MatrixSolution:
        """`frames` and `missing` have a row for each frame. The solver gets their transposes."""
        matrix, present = self._matrix(frames, missing)
        return self._solved(matrix, present, start.rank, start)

    def unaided(self, frames: Array, rank: int | None) -> MatrixSolution:
        """The method alone: on every entry of `frames`, and from a start of its own."""
        return self._solved(frames.T, 1.0, rank, None)

    def from_coarse_start(self, frames: Array, missing: Array, start: Factors) -> MatrixSolution:
        """After a few steps of plain completion, if the method goes on from its start.

        A coarse start is wrong at every edge. In a light that few frames have, a sparse term
        would take those errors for outliers, and they would stay.
        """
        matrix, present = self._matrix(frames, missing)
        if {"rank", "corruption"} <= self.solver.accepts:
            plain = replace(self.settings, corruption=0.0, max_iter=_SHARPENING_STEPS)
            found = (
                replace(self, settings=plain)._solved(matrix, present, start.rank, start).factors
            )
            start = found if found.rank == start.rank else start
        return self._solved(matrix, present, start.rank, start)

    def _matrix(self, frames: Array, missing: Array | None) -> tuple[Array, float]:
        """The matrix in the form that the solver takes, and the share of it that is not missing."""
        if missing is None or not takes_missing(self.solver, self.settings):
            return frames.T, 1.0
        matrix = SharedMatrix(frames.T, missing.T)
        present = 1 - int(np.count_nonzero(missing)) / missing.size
        if getattr(self.solver, "reads_masked_arrays", False):
            return matrix, present
        return with_nan(matrix), present

    def _solved(
        self, matrix: Array, present: float, rank: int | None, start: Factors | None
    ) -> MatrixSolution:
        given, accepts = self.settings, self.solver.accepts
        share = sampled_share(self.solver, given)
        settings = replace(
            given,
            rank=rank if "rank" in accepts else None,
            corruption=_VIDEO_CORRUPTION
            if given.corruption is None and {"rank", "corruption"} <= accepts
            else given.corruption,
            # A subsample's own error is this much larger, and finer steps would only fit that.
            tol=given.tol or _VIDEO_TOL / math.sqrt(share),
            max_iter=given.max_iter or _VIDEO_MAX_ITER,
        )
        published = given.variant == "paper"
        if start is None and "rank" not in accepts:
            # Such a method's L is defined by its optimum, so it runs until it is near that.
            tol = given.tol or (None if published else _CONVEX_TOL)
            settings = replace(settings, tol=tol, max_iter=given.max_iter)
        with self.stopwatch.solving():
            solution = self.solver.solve(matrix, settings, None if published else start)
        if solution.stop_reason is StopReason.DIVERGED:
            raise SolverError(" ".join(solution.warnings) or f"{given.method} diverged.")
        if not all(np.isfinite(factor).all() for factor in solution.factors):
            raise SolverError(f"{given.method} gave factors that are not finite. Use another.")
        rows, columns = matrix.shape
        warnings = list(solution.warnings)
        if published and given.rank and given.rank > columns:
            warnings.append(
                f"--rank {given.rank} is more than the {columns} frames, so {rank} "
                "was used, and the background may take in what moves. Use a lower rank."
            )
        if published and share < 1 and share * columns < _LEAST_PUBLISHED_ENTRIES:
            warnings.append(_TOO_FEW_ENTRIES)
        elif start is None and share < 1 and share * columns < _LEAST_UNAIDED_ENTRIES:
            warnings.append(
                f"The subsample sees a pixel in only {share * columns:.2g} of the {columns} frames "
                "on average, so L will be wrong in places. Raise --subsample."
            )
        return MatrixSolution(
            factors=solution.factors,
            iterations=solution.iterations,
            stop_reason=solution.stop_reason,
            history=solution.history,
            settings=solution.settings,
            warnings=tuple(warnings),
            rows=rows,
            columns=columns,
            observed=present * share,
            rank=solution.factors.rank,
        )


def leading_components(factors: Factors, most: int) -> tuple[Array, Array]:
    """A basis with rows of unit mean square, and the frames' coefficients in grey levels.

    A method that chooses its own rank also fits noise, so only its leading part is kept.
    """
    left, right = factors
    if factors.rank == 0:
        return np.zeros((1, len(left)), np.float32), np.zeros((len(right), 1), np.float32)
    if factors.rank > most:
        orthonormal, triangle = np.linalg.qr(right)
        turn = np.linalg.eigh(triangle @ (left.T @ left) @ triangle.T)[1][:, -most:]
        left, right = left @ (triangle.T @ turn), orthonormal @ turn
    u, values, v = factored_svd(Factors(left.astype(float), right.astype(float)))
    root = np.sqrt(len(u)) * np.where(u.sum(axis=0) < 0, -1, 1)
    return np.ascontiguousarray((u * root).T, np.float32), (v * values / root).astype(np.float32)
