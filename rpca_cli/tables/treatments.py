"""Chooses how a matrix is put to the solver: as it is, as a noisy table, or as scarce entries."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import SolverError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import beside
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, Solver, StopReason
from rpca_cli.solvers.factored import FactoredSolver
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.staged_start import has_lone_line
from rpca_cli.solvers.storage import observed_entries
from rpca_cli.tables.completion import ENTRIES_PER_COMPONENT, complete
from rpca_cli.tables.noise import (
    LEAST_OUTLIER,
    OUTLIER_SIGMAS,
    Outliers,
    Sample,
    find_outliers,
    some_rows,
    stands_clear,
)
from rpca_cli.tables.row_model import RowModel, TableFit, fit_table, model_of

# The least error, in its columns' deviations, of most of a row that is called corrupt.
_VISIBLE = 0.25


class Split(NamedTuple):
    solution: Solution
    outliers: Outliers
    # "plain", "table" or "completion", as docs/methods.md tells.
    treatment: str
    model: RowModel | None = None
    # Rows whose cells are far from the model together, even if few of them are on their own.
    unfit_rows: Array | bool = False

    def transposed(self) -> "Split":
        found, factors = self.outliers, self.solution.factors
        noise = np.full(len(factors.left), np.median(found.column_noise))
        outliers = found._replace(rows=found.columns, columns=found.rows, column_noise=noise)
        return Split(replace(self.solution, factors=factors.transposed()), outliers, self.treatment)

    def corrupt_lines(self, problem: Problem) -> list[Array]:
        rows, columns = problem.corrupt_lines(self.outliers.rows, self.outliers.columns)
        return [rows | self.unfit_rows, columns]


def of_table(table: Array, fit: TableFit) -> Split:
    model, (weights, flagged, scores), solution = fit
    # The centre is a component of its own, unless the others span it to within the noise.
    standard = model.loadings / model.noise[:, None]
    inside = np.linalg.lstsq(standard, model.centre / model.noise)[0]
    outside = np.linalg.norm(model.centre / model.noise - standard @ inside)
    if outside * np.sqrt(len(table)) < 2 * np.sqrt(table.shape[1]) and standard.size:
        factors = Factors(weights + inside, model.loadings)
    else:
        ones = np.ones((len(table), 1))
        factors = Factors(beside(ones, weights), beside(model.centre[:, None], model.loadings))
    rows, columns = np.nonzero(flagged)
    fitted = np.einsum("ik,ik->i", factors.left[rows], factors.right[columns])
    values, noise = table[rows, columns], model.noise * model.calibration
    outliers = Outliers(rows, columns, values, values - fitted, scores[flagged], noise)
    # Where the noise is slight, a row can be many times beyond it and still be nearly right.
    limits = np.maximum(OUTLIER_SIGMAS, _VISIBLE * model.spread / noise)
    unfit = 2 * np.sum(scores > limits, axis=1) > np.sum(scores == scores, axis=1)
    return Split(replace(solution, factors=factors), outliers, "table", model, unfit)


# A long table shows on this many rows whether the papers' model holds.
_TRIAL_ROWS = 4000
# The search for a table's rank goes this far, or twice as far as the plain solve's rank.
_MOST_RANK = 24
_ROUGH_STEPS = 30
# With less of a matrix observed, values put in the holes would outweigh the data.
_LEAST_TABLE_SHARE = 0.5
_LARGEST_TABLE = 1 << 24
# A series' long tail is its events, so its outlier limit is at most twice the normal one.
_EVENT_SCORE = 2 * OUTLIER_SIGMAS
# From this many entries on, single precision is tried first. It is kept if the misfit is at
# least this share of L, which is ten thousand times its rounding.
_LEAST_FOR_SINGLE, _NOISY = 1 << 21, 1e-3


def split(
    problem: Problem,
    solver: Solver,
    settings: SolverSettings,
    callback: Callback,
    is_series: bool = False,
) -> Split:
    """Split a matrix by the treatment that suits it.

    Args:
        problem: The matrix.
        solver, settings, callback: The method, its options, and what to call at each iteration.
        is_series: Its rows are periods of a time series.
    """
    most_score = _EVENT_SCORE if is_series else math.inf
    return _Treatments(problem, solver, settings, callback, most_score).run()


class _Treatments(NamedTuple):
    problem: Problem
    solver: Solver
    settings: SolverSettings
    callback: Callback
    most_score: float

    @property
    def flags(self) -> bool:
        return self.settings.corruption != 0

    def run(self) -> Split:
        problem, settings = self.problem, self.settings
        by_hand = settings.step or settings.gamma or settings.incoherence
        if settings.variant == "paper":
            return self._as_published()
        if by_hand or "rank" not in self.solver.accepts or problem.scale == 0:
            return self._read(self._plain(problem))
        if settings.rank:
            solution = self._plain(problem)
            if problem.share == 1 or self._holds(problem, solution):
                return self._read(solution)
            return self._completed()
        trial = problem.on_rows(some_rows(problem.shape, _TRIAL_ROWS))
        solution = self._plain(trial)
        if self._holds(trial, solution):
            whole = solution if trial is problem else self._plain(problem)
            return self._without_corrupt_lines(self._read(whole))
        if rank := problem.numerical_rank():
            exact = self._plain(problem, rank=rank, corruption=0.0)
            if self._is_exact(problem, exact) and not has_lone_line(exact.factors):
                return self._read(exact)
        size = problem.shape[0] * problem.shape[1]
        if problem.share < _LEAST_TABLE_SHARE or (problem.is_sparse and size > _LARGEST_TABLE):
            return self._completed()
        most = max(_MOST_RANK, 2 * solution.factors.rank)
        turned = self.most_score == math.inf and problem.has_variables_in_rows()
        table = problem.dense().T if turned else problem.dense()
        fit = fit_table(table, self._solve, most, self.flags, settings.seed, self.most_score)
        return of_table(table, fit).transposed() if turned else of_table(table, fit)

    def _plain(self, problem: Problem, **changes: Any) -> Solution:
        settings = replace(self.settings, **changes)
        is_ours = isinstance(self.solver, FactoredSolver) and settings.variant == "tuned"
        is_large = not problem.is_sparse and problem.observed >= _LEAST_FOR_SINGLE
        if is_ours and is_large and settings.tol is None:
            solution = problem.solve(self.solver, settings, self.callback, single=True)
            # The last misfit, relative to L. Where it is noise, more digits would add nothing.
            if solution.history and solution.history[-1].residual > _NOISY:
                return solution
        return problem.solve(self.solver, settings, self.callback)

    def _solve(self, matrix: Any, rank: int, start: Factors | None, rough: bool) -> Solution:
        settings = replace(self.settings, rank=rank)
        if rough and "corruption" in self.solver.accepts:
            settings = replace(settings, corruption=0.0, max_iter=_ROUGH_STEPS)
        solution = self.solver.solve(matrix, settings, start, self.callback)
        if start is not None and solution.stop_reason is StopReason.DIVERGED:
            # A start with an empty component sends the first step anywhere.
            solution = self.solver.solve(matrix, settings, None, self.callback)
        return _sound(solution)

    def _read(self, solution: Solution, treatment: str = "plain") -> Split:
        floor = LEAST_OUTLIER * self.problem.scale * self.problem.units
        # In the papers' problems, video among them, the long tail is what S is meant to hold.
        is_papers = treatment == "plain" and (self.problem.units == 1).all()
        most = OUTLIER_SIGMAS if is_papers else self.most_score
        found = find_outliers(
            self.problem.matrix, _sound(solution).factors, floor, self.flags, most
        )
        return Split(solution, found, treatment)

    def _is_exact(self, problem: Problem, solution: Solution) -> bool:
        freedom = solution.factors.rank * sum(problem.shape) / problem.observed
        return Sample.of(problem.matrix, solution.factors).is_exact(freedom)

    def _holds(self, problem: Problem, solution: Solution) -> bool:
        """The papers' model: an exact fit, or components far above one level of noise."""
        factors = solution.factors
        if solution.stop_reason is StopReason.DIVERGED:
            return False
        if self._is_exact(problem, solution):
            return True
        sample = Sample.of(problem.matrix, factors)
        if factors.rank == 0:
            return bool(np.mean(np.abs(sample.values) > 0) < 0.25)
        fewest = min(counts.min() for counts in problem.counts)
        return (
            fewest >= ENTRIES_PER_COMPONENT * factors.rank
            and sample.has_even_noise()
            and stands_clear(factors, sample.noise(), problem.share)
        )

    def _completed(self) -> Split:
        problem, settings = self.problem, self.settings
        entries = observed_entries(problem.matrix, 1.0, np.random.default_rng(0)).astype(float)
        entries.data /= problem.scale * problem.units[entries.indices]

        def solve(core: Any, rank: int, start: Factors | None) -> Solution:
            return self.solver.solve(core, replace(settings, rank=rank), start, self.callback)

        solution = _sound(complete(entries, solve, settings.rank, self.flags, settings.seed))
        left, right = solution.factors
        factors = Factors(left, right * problem.scale * problem.units[:, None])
        return self._read(replace(solution, factors=factors), "completion")

    def _without_corrupt_lines(self, found: Split) -> Split:
        """A method sets aside only a share of each line, so a wholly corrupt one would bend L."""
        corrupt = self.problem.corrupt_lines(found.outliers.rows, found.outliers.columns)
        if not any(map(np.any, corrupt)) or max(map(np.mean, corrupt)) > 0.25:
            return found
        first = found.solution.factors
        settings = replace(self.settings, rank=first.rank or None)
        again = self.problem.solve(self.solver, settings, self.callback, corrupt)
        if again.stop_reason is StopReason.DIVERGED:
            return found
        # The lines that were left out keep their first fit, in the new factors' terms.
        left, right = again.factors
        rows, columns = corrupt
        left[rows] = first.left[rows] @ (np.linalg.pinv(right) @ first.right).T
        right[columns] = first.right[columns] @ (np.linalg.pinv(left) @ first.left).T
        if rows.any() and again.factors.rank and not self.problem.is_sparse:
            # One large outlier can drag a short row off, so that all of it looks corrupt.
            table, noise = self.problem.dense(), found.outliers.column_noise
            model = model_of(table[~rows], Factors(left[~rows], right), noise)
            read = model.screen(table[rows])
            mended = (read.scores <= model.limit) & ~read.outliers
            mended = mended.sum(axis=1) > np.maximum(again.factors.rank, table.shape[1] / 2)
            fitted = model.expected(read.weights[mended])
            left[np.flatnonzero(rows)[mended]] = fitted @ np.linalg.pinv(right).T
        return self._read(again)

    def _as_published(self) -> Split:
        """The papers' corruption bounds the share of outliers in the worst row or column."""
        problem, given = self.problem, self.settings
        found = self._read(self._plain(problem))
        used = found.solution.settings
        if given.gamma or not used.corruption or self._is_exact(problem, found.solution):
            return found
        # Read as the mean share, this is what the worst of the shorter lines has by chance.
        entries = problem.observed / max(problem.shape)
        spread = math.sqrt(used.corruption / entries * 2 * math.log(max(problem.shape)))
        worst = min(0.5, used.corruption + spread)
        again = self._plain(problem, corruption=worst, rank=used.rank)
        if again.stop_reason is StopReason.DIVERGED:
            return found
        before, after = (Sample.of(problem.matrix, s.factors) for s in (found.solution, again))
        if after.noise() >= before.noise() / 2:
            return found
        note = (
            f"As published, --corruption is the share of outliers in the worst row or column. "
            f"{used.corruption:.3g} was too few, so {worst:.3g} was used. Give --gamma to keep it."
        )
        notes = (note,) if given.corruption else ()
        return self._read(replace(again, warnings=(*again.warnings, *notes)))


def _sound(solution: Solution) -> Solution:
    if solution.stop_reason is StopReason.DIVERGED:
        raise SolverError(" ".join(solution.warnings) or f"{solution.settings.method} diverged.")
    return solution
