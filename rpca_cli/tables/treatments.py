"""Puts a matrix to the solver as it is, as a noisy table or as scarce entries; keeps the best."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import SolverError
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array, Callback, Factors, Solution, Solver, StopReason
from rpca_cli.solvers.factored import FactoredSolver
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.staged_start import has_lone_line, shortfall
from rpca_cli.solvers.storage import observe, observed_entries
from rpca_cli.tables import evidence
from rpca_cli.tables.completion import best_completion, complete, errors_on, held_back_entries
from rpca_cli.tables.noise import (
    LEAST_OUTLIER,
    OUTLIER_SIGMAS,
    Sample,
    are_even,
    deviations,
    find_outliers,
    some_rows,
)
from rpca_cli.tables.odd_rows import RowFindings
from rpca_cli.tables.row_model import RowModel, model_of, plain_model
from rpca_cli.tables.series import period_units
from rpca_cli.tables.split import Score, Split, of_table, spans_centre
from rpca_cli.tables.standardised import TableFit, Tools, best_rank, fit_table, held_back_errors

# A long table's plain rank is estimated on this many rows.
_TRIAL_ROWS = 2000
# The search for a table's rank goes this far, or as far as the plain solve's rank.
_MOST_RANK = 24
_ROUGH_STEPS = 12
# A row with this leverage is all but the only one that uses some component. In a series two
# holidays may share one.
_LONE_LEVERAGE = 0.8
# A row that is nearly half outliers needs its noise lowered this slowly.
_SLOW_FALL = 0.98
# A misfit under this share of L shows that the solve is in no local minimum.
_CLOSE_FIT = 0.05
# Candidates are compared on this many rows, or more of a narrow table.
_SAMPLE_ROWS = 256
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
) -> tuple[Split, RowFindings]:
    """Split a matrix by the treatment that predicts it best.

    Args:
        problem: The matrix.
        solver, settings, callback: The method, its options, and what to call at each iteration.
        is_series: Its rows are periods of a time series.
    """
    given = _Treatments(
        problem, solver, settings, callback, _EVENT_SCORE if is_series else math.inf
    )
    by_hand = settings.step or settings.gamma or settings.incoherence
    if settings.variant == "paper":
        found = given.checked(given.as_published())
    elif by_hand or "rank" not in solver.accepts or problem.scale == 0:
        found = given.checked(given.read(given.plain(problem)))
    else:
        problem.check_rank(settings.rank)
        if is_series:
            return given.in_proportion()
        found = given.upright()
    return found, RowFindings.of(problem, found.solution.factors, found.outliers)


class _Candidate(NamedTuple):
    treatment: str
    rank: int
    errors: evidence.Errors
    # Solves the whole matrix, which only the winner does.
    finish: Callable[[], Split]


class _Treatments(NamedTuple):
    problem: Problem
    solver: Solver
    settings: SolverSettings
    callback: Callback
    most_score: float

    @property
    def flags(self) -> bool:
        return self.settings.corruption != 0

    def upright(self) -> Split:
        """The best split of the matrix or of its transpose, whichever has variables for columns."""
        problem, upright = self.problem, self.problem.upright()
        found = self._replace(problem=upright).best()
        if upright is problem:
            return found
        back = found.transposed()
        if problem.is_sparse:
            return back
        # The columns as given may have a noise each, which the transpose could not see.
        sample = Sample.of(problem.matrix, back.solution.factors)
        levels = deviations(sample.residuals, True)
        if are_even(levels, sample.counts()) or not levels.all():
            return back
        if np.log(levels).std() <= np.log(found.outliers.column_noise + 1e-300).std():
            return back
        return back._replace(outliers=self.read(back.solution, "table").outliers)

    def in_proportion(self) -> tuple[Split, RowFindings]:
        """The best split of a series, with each period in units of its noise."""
        table = self.problem.dense()
        units = period_units(table)
        units /= np.median(units)
        even = Problem(table / units[:, None], "The series")
        found = self._replace(problem=even).best()
        (left, right), cells = found.solution.factors, found.outliers
        values, sizes = table[cells.rows, cells.columns], cells.sizes * units[cells.rows]
        return found._replace(
            solution=replace(found.solution, factors=Factors(left * units[:, None], right)),
            outliers=cells._replace(values=values, sizes=sizes),
            row_units=units,
        ), RowFindings.of(even, Factors(left, right), cells)

    def checked(self, found: Split) -> Split:
        """With a warning if the solve stopped far from a fit. The result stays the method's."""
        problem, (left, right) = self.problem, found.solution.factors
        if not left.size or "rank" not in self.solver.accepts or not self.flags:
            return found
        if problem.is_sparse:
            part = problem.matrix / problem.scale
        else:
            rows = some_rows(problem.shape, max(_SAMPLE_ROWS, 10 * left.shape[1]))
            part, left = problem.matrix[rows] / problem.scale, left[rows]
            part, right = part / problem.units, right / problem.units[:, None]
        start = Factors(np.asfortranarray(left), np.asfortranarray(right / problem.scale))
        with blas_threads(1):
            gap = shortfall(observe(part, SolverSettings(threads=self.settings.threads)), start)
        if not gap:
            return found
        note = (
            f"{self.settings.method} stopped {gap:.1%} away from a better fit of the same rank. "
            "Try another --method or --corruption, or the default settings."
        )
        warnings = (*found.solution.warnings, note)
        return found._replace(solution=replace(found.solution, warnings=warnings))

    def best(self) -> Split:
        problem = self.problem
        trial = problem.on_rows(some_rows(problem.shape, _TRIAL_ROWS))
        first, given = self.plain(trial), self.settings.rank
        # Nothing predicts better than an exact fit.
        if first.stop_reason is not StopReason.DIVERGED and self._is_exact(trial, first):
            return self._finished_plain(first if trial is problem else None, given)
        if given and first.history and not first.history[-1].residual < _CLOSE_FIT:
            # A search for the rank can pass through a higher one, and so round a local minimum.
            free = self.plain(trial, rank=None)
            if 0 < free.factors.rank <= given and self._is_exact(trial, free):
                return self._finished_plain(free if trial is problem else None, None)
        if not given and (rank := problem.numerical_rank()):
            exact = self.plain(problem, rank=rank, corruption=0.0)
            if self._is_exact(problem, exact) and not has_lone_line(exact.factors):
                return self.read(exact)
        size = problem.shape[0] * problem.shape[1]
        if problem.share < _LEAST_TABLE_SHARE or (problem.is_sparse and size > _LARGEST_TABLE):
            rivals = self._on_held_back_entries(first)
        else:
            try:
                rivals = self._on_held_back_rows(trial, first)
            except SolverError:
                # A rival that diverges is no reason to lose the plain solve.
                rivals = []
        if not rivals:
            return self._finished_plain(first if trial is problem else None, given)
        scores = evidence.scores([rival.errors for rival in rivals])
        found = rivals[evidence.first_of_the_best(scores)].finish()
        lines = zip(rivals, scores, strict=True)
        return found._replace(candidates=[Score(r.treatment, r.rank, score) for r, score in lines])

    def _on_held_back_rows(self, trial: Problem, first: Solution) -> list[_Candidate]:
        """The plain solve, the table, and the plain solve at the table's rank; simplest first."""
        given, whole = self.settings.rank, trial.dense()
        rows = _sample_rows(whole)
        table, generator = whole[rows], np.random.default_rng(self.settings.seed)
        tools = Tools(self._solve, generator, self.flags, self.most_score)
        folds = evidence.folds(table.shape, generator)
        empty = TableFit.without_components(table, self.flags)
        models, errors = best_rank(empty, folds, tools, max(_MOST_RANK, first.factors.rank), given)
        rank = given or models[0].rank + (not spans_centre(models[0], len(folds[0].kept)))

        def as_table() -> Split:
            everything = self.problem.dense()
            return of_table(
                fit_table(everything, _sample_rows(everything), models[0], tools, given)
            )

        def as_plain(solution: Solution) -> list[_Candidate]:
            if solution.stop_reason is StopReason.DIVERGED:
                return []
            left, right = solution.factors
            # Held-back rows cannot show the harm of a component that takes in one odd row.
            most = _LONE_LEVERAGE / (2 if self.most_score < math.inf else 1)
            if np.square(np.linalg.qr(left)[0]).sum(axis=1).max() > most:
                return []
            refits = [
                self._refitted(
                    table[f.kept], Factors(left[rows[f.kept]], right), trial.scale * trial.units
                )
                for f in folds
            ]
            found = held_back_errors(refits, table, folds, empty.model.spread, self.flags)
            ready = solution if trial is self.problem else None
            finish = partial(self._noisy_plain, ready, given or solution.factors.rank or None)
            return [_Candidate("plain", solution.factors.rank, found, finish)]

        rivals = as_plain(first)
        # The plain solve's own rank may be too high on a tie, or too low if the table does better.
        is_open = not rivals or (
            not evidence.beats(rivals[0].errors, errors)
            if rank < rivals[0].rank
            else evidence.beats(errors, rivals[0].errors)
        )
        if is_open and not given and 0 < rank != first.factors.rank:
            rivals += as_plain(self.plain(trial, rank=rank))
        rivals.sort(key=lambda rival: rival.rank)
        return [*rivals, _Candidate("table", rank, errors, as_table)]

    def _refitted(self, kept: Array, factors: Factors, units: Array) -> RowModel:
        """A plain solution's model of rows, once the solver has gone on with only these."""
        if 0 < factors.rank <= len(kept):
            filled = np.where(kept == kept, kept, factors.left @ factors.right.T) / units
            start = Factors(factors.left, factors.right / units[:, None])
            left, right = self._solve(filled, start, True).factors
            factors = Factors(left, right * units[:, None])
        return plain_model(kept, factors, units)

    def _on_held_back_entries(self, first: Solution) -> list[_Candidate]:
        problem, settings = self.problem, self.settings
        entries = observed_entries(problem.matrix, 1.0, np.random.default_rng(0)).astype(float)
        entries.data /= problem.scale * problem.units[entries.indices]
        training, testing = held_back_entries(entries, settings.seed)
        if not (training.nnz and testing.nnz):
            return []

        def solve(core: Any, rank: int) -> Solution:
            return self.solver.solve(core, replace(settings, rank=rank), None, self.callback)

        def completed(rank: int) -> Split:
            solution = _sound(complete(entries, solve, rank, self.flags))
            left, right = solution.factors
            factors = Factors(left, right * problem.scale * problem.units[:, None])
            return self.read(replace(solution, factors=factors), "completion")

        rivals, rank = [], first.factors.rank
        if rank and first.stop_reason is not StopReason.DIVERGED:
            again = solve(training, rank)
            if again.stop_reason is not StopReason.DIVERGED:
                finish = partial(self._finished_plain, first, None)
                rivals.append(_Candidate("plain", rank, errors_on(testing, again), finish))
        if best := best_completion(training, testing, solve, settings.rank, self.flags):
            rivals.append(_Candidate("completion", *best, partial(completed, best[0])))
        return rivals

    def _noisy_plain(self, solution: Solution | None, rank: int | None) -> Split:
        """With short rows, each is read against the components as the held-back ones were.

        The methods set aside much of a short row, so its fit follows the few cells that are left.
        """
        problem = self.problem
        solution = _sound(solution or self.plain(problem, rank=rank))
        left, right = solution.factors
        # A row's fit adds this share to the noise's variance, so there is no more to gain.
        leverage = solution.factors.rank * len(left) / problem.observed
        if self._is_exact(problem, solution):
            return self._finished_plain(solution, None)
        if leverage <= 2 * evidence.TIE:
            return self.checked(self._finished_plain(solution, None))
        table = problem.dense()
        rows = _sample_rows(table)
        model = plain_model(table[rows], Factors(left[rows], right), problem.scale * problem.units)
        fit = TableFit(table, model, model.screen(table, flags=self.flags), solution)
        most = self._most_score("plain") if self.settings.rank else self.most_score
        return of_table(fit.judged(rows, self.flags, most))._replace(treatment="plain")

    def _most_score(self, treatment: str) -> float:
        """In the papers' problems, video among them, the long tail is what S is meant to hold."""
        is_papers = treatment == "plain" and (self.problem.units == 1).all()
        return OUTLIER_SIGMAS if is_papers else self.most_score

    def _finished_plain(self, solution: Solution | None, rank: int | None) -> Split:
        solution = solution or self.plain(self.problem, rank=rank)
        return self._without_corrupt_lines(self.read(solution))

    def plain(self, problem: Problem, **changes: Any) -> Solution:
        settings = replace(self.settings, **changes)
        is_ours = isinstance(self.solver, FactoredSolver) and settings.variant == "tuned"
        is_large = not problem.is_sparse and problem.observed >= _LEAST_FOR_SINGLE
        if is_ours and is_large and settings.tol is None:
            solution = problem.solve(self.solver, settings, self.callback, single=True)
            # The last misfit, relative to L. Where it is noise, more digits would add nothing.
            if solution.history and solution.history[-1].residual > _NOISY:
                return solution
        return problem.solve(self.solver, settings, self.callback)

    def _solve(self, matrix: Array, start: Factors, rough: bool) -> Solution:
        settings = replace(self.settings, rank=start.rank)
        if rough:
            settings = replace(settings, max_iter=_ROUGH_STEPS)
        solution = self.solver.solve(matrix, settings, start, self.callback)
        if solution.stop_reason is StopReason.DIVERGED:
            # A start with an empty component sends the first step anywhere.
            solution = self.solver.solve(matrix, settings, None, self.callback)
        return _sound(solution)

    def read(self, solution: Solution, treatment: str = "plain") -> Split:
        floor = LEAST_OUTLIER * self.problem.scale * self.problem.units
        most = self._most_score(treatment)
        found = find_outliers(
            self.problem.matrix, _sound(solution).factors, floor, self.flags, most
        )
        return Split(solution, found, treatment)

    def _is_exact(self, problem: Problem, solution: Solution) -> bool:
        freedom = solution.factors.rank * sum(problem.shape) / problem.observed
        return Sample.of(problem.matrix, solution.factors).is_exact(freedom)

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
            model = model_of(Factors(left[~rows], right), noise)
            read = model.screen(table[rows], model.suspects(table[rows], _SLOW_FALL))
            mended = (read.scores <= model.limit) & ~read.outliers
            mended = mended.sum(axis=1) > np.maximum(again.factors.rank, table.shape[1] / 2)
            fitted = model.expected(read.weights[mended])
            left[np.flatnonzero(rows)[mended]] = fitted @ np.linalg.pinv(right).T
        return self.read(again)

    def as_published(self) -> Split:
        """The papers' corruption bounds the share of outliers in the worst row or column."""
        problem, given = self.problem, self.settings
        found = self.read(self.plain(problem))
        used = found.solution.settings
        if given.gamma or not used.corruption or self._is_exact(problem, found.solution):
            return found
        # Read as the mean share, this is what the worst of the shorter lines has by chance.
        entries = problem.observed / max(problem.shape)
        spread = math.sqrt(used.corruption / entries * 2 * math.log(max(problem.shape)))
        worst = min(0.5, used.corruption + spread)
        again = self.plain(problem, corruption=worst, rank=used.rank)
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
        return self.read(replace(again, warnings=(*again.warnings, *notes)))


def _sample_rows(table: Array) -> Array:
    """A column that is seldom filled in must not be missed by the sample."""
    rows = some_rows(table.shape, _SAMPLE_ROWS)
    scarce = np.count_nonzero(table[rows] == table[rows], axis=0) < len(rows) // 20
    if len(rows) < len(table) and scarce.any():
        rows = np.union1d(rows, np.flatnonzero(~np.isnan(table[:, scarce]).all(axis=1)))
    return rows


def _sound(solution: Solution) -> Solution:
    if solution.stop_reason is StopReason.DIVERGED:
        raise SolverError(" ".join(solution.warnings) or f"{solution.settings.method} diverged.")
    return solution
