"""The table treatment: the solver gets centred columns, each in units of its own noise.

The outliers stay in, for the method's sparse term to resist. The units depend on the fit, so
solves alternate with readings of the rows against the components found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from rpca_cli.solvers.algebra import beside, factored_svd
from rpca_cli.solvers.base import Array, Factors, Solution
from rpca_cli.tables.evidence import Errors, Fold, beats
from rpca_cli.tables.noise import least_score, medians, some_rows
from rpca_cli.tables.row_model import LEAST_NOISE, RowModel, Screened, centre_and_spread

# With fewer rows for each component, the components can follow one row into its outliers.
_ROWS_PER_COMPONENT = 5
# Ranks double until this many in a row have predicted no better.
_PATIENCE = 2
# A round is repeated if its noise was too high by this factor.
_INFLATED, _MOST_ROUNDS = 1.1, 4
_ROUGH_PASSES = 3
# A tail that raises the other cells' median error by this factor is no noise, but a source of its
# own, such as a voice in a spectrogram.
_SPOILED = 1.25
# Even Student's t with two degrees of freedom has a smaller share beyond 4 robust deviations.
_LARGEST_TAIL = 0.1
# As a share of a column's deviation, so that copies of one column do not take over the solve.
_LEAST_UNIT = 0.05


class Solve(Protocol):
    """The chosen method. A `rough` solve takes a few steps."""

    def __call__(self, matrix: Array, start: Factors, rough: bool) -> Solution: ...


class Tools(NamedTuple):
    solve: Solve
    generator: np.random.Generator
    # Whether any cell may be an outlier, and the score beyond which one always is.
    flags: bool
    most_score: float


class TableFit(NamedTuple):
    table: Array
    model: RowModel
    screened: Screened
    solution: Solution | None = None

    @classmethod
    def without_components(cls, table: Array, flags: bool) -> "TableFit":
        centre, spread = centre_and_spread(table)
        model = RowModel(centre, np.zeros((len(centre), 0)), spread, spread)
        model = replace(model, least_limit=least_score(len(table)))
        return cls(table, model, model.screen(table, flags=flags))

    def on(self, table: Array, flags: bool) -> "TableFit":
        return TableFit(table, self.model, self.model.screen(table, flags=flags))

    def solved(self, rank: int, tools: Tools, rough: bool = True) -> "TableFit":
        """One more round. The solver goes on from the last components, and random new ones."""
        table, last, read = self.table, self.model, self.screened
        seen = table == table
        trusted, expected = seen & ~read.outliers, last.expected(read.weights)
        cleaned = np.where(trusted, table, expected)
        centre = cleaned.mean(axis=0)
        units = np.clip(last.cell_noise(), _LEAST_UNIT * last.spread, last.spread)
        standard = (cleaned - centre) / units
        drawn = tools.generator.normal(size=(table.shape[1], max(0, max(rank, 1) - last.rank)))
        right = np.linalg.qr(beside(last.loadings[:, :rank] / units[:, None], drawn))[0]
        solution = tools.solve(
            (np.where(seen, table, expected) - centre) / units,
            Factors(standard @ right, right),
            rough,
        )
        found = solution.factors
        directions = factored_svd(found)[2][:, :rank] if found.rank else found.right
        loadings, noise = _loadings_and_noise(standard, trusted, directions)
        noise = np.maximum(noise * units, LEAST_NOISE * last.spread)
        model = RowModel(centre, loadings * units[:, None], noise, last.spread)
        rows = some_rows(table.shape)
        model = model.calibrated(table[rows], read.outliers[rows])
        screened = model.screen(table, read.outliers, tools.flags, _ROUGH_PASSES if rough else None)
        return TableFit(table, model, screened, solution)

    def judged(self, rows: Array, flags: bool, most_score: float) -> "TableFit":
        """With the limit that the sample `rows` call for, which a long tail raises.

        A small tail goes back into the rows' fits. One that spoils their other cells stays in S.
        """
        table, strict = self.table, self.screened
        # A long tail's deviation takes more rows to read than the noise does.
        spread = centre_and_spread(table[some_rows(table.shape, 4 * len(rows))])[1]
        model = replace(self.model, spread=spread).with_tails(
            table[rows], strict.outliers[rows], most_score
        )
        scores = strict.scores * (self.model.calibration / model.calibration)
        read = Screened(*map(np.copy, strict._replace(scores=scores)))
        odd = np.flatnonzero((strict.outliers & ~(scores > model.limit)).any(axis=1))
        for whole, part in zip(
            read, model.screen(table[odd], strict.outliers[odd], flags), strict=True
        ):
            whole[odd] = part
        others = (table[rows] == table[rows]) & ~strict.outliers[rows]
        without, within = (np.abs(x.residuals[rows] / model.spread)[others] for x in (strict, read))
        if others.any() and np.median(within) > _SPOILED * np.median(without):
            return self
        if np.count_nonzero(strict.outliers) > _LARGEST_TAIL * np.count_nonzero(table == table):
            read = read._replace(weights=strict.weights)
        return TableFit(table, model, read, self.solution)

    def settled(self, rank: int, tools: Tools) -> "TableFit":
        """Rounds at one rank, while the outliers that each uncovers had inflated the noise."""
        fit = self
        for _ in range(_MOST_ROUNDS):
            before, fit = fit.screened.outliers, fit.solved(rank, tools)
            squares = np.square(np.nan_to_num(fit.screened.scores))
            old, new = (
                np.sum(squares * ~out, axis=0) + 1 for out in (before, fit.screened.outliers)
            )
            if np.log(old / new).mean() < 2 * np.log(_INFLATED):
                break
        return fit


def _loadings_and_noise(standard: Array, trusted: Array, directions: Array) -> tuple[Array, Array]:
    (rows, columns), rank = standard.shape, directions.shape[1]
    weights = standard @ directions
    variances, turn = np.linalg.eigh(weights.T @ weights / rows)
    residuals = np.where(trusted, standard - weights @ directions.T, 0)
    variances, directions = np.maximum(variances[::-1], 0), directions @ turn[:, ::-1]
    left_over = np.einsum("ij,ij->j", residuals, residuals) / np.maximum(trusted.sum(axis=0), 1)
    left_over *= rows / max(1, rows - rank - 1)
    # Each component also holds its share of the noise, which goes back to the columns.
    noise = np.minimum(variances, left_over.sum() / max(1, columns - rank))
    own = np.sqrt(left_over + np.square(directions) @ noise)
    return directions * np.sqrt(variances - noise), own


def held_back_errors(
    models: Sequence[RowModel], table: Array, folds: Sequence[Fold], spread: Array, flags: bool
) -> Errors:
    """Each held-back cell is predicted from the rest of its row, by its fold's model."""
    # A constant matches a column's ties, and would win by calling all its other cells outliers.
    units = np.where((table == 0) | (table == medians(table)), np.nan, spread)
    return Errors.of(
        model.screen(table[fold.held], None, flags, _ROUGH_PASSES).residuals / units[fold.held]
        for model, fold in zip(models, folds, strict=True)
    )


class Trial(NamedTuple):
    """The models of one rank, a fold each."""

    models: list[RowModel]
    errors: Errors


def best_rank(
    empty: TableFit, folds: Sequence[Fold], tools: Tools, most: int, given: int | None
) -> Trial:
    """The models of the `given` rank, or of the lowest that no higher one beats."""
    table, (rows, columns) = empty.table, empty.table.shape

    def tried(models: list[RowModel]) -> Trial:
        return Trial(
            models, held_back_errors(models, table, folds, empty.model.spread, tools.flags)
        )

    fits = [empty.on(table[fold.kept], tools.flags) for fold in folds]
    if given:
        for rank in _ranks(min(given, columns - 1, min(len(fit.table) for fit in fits)), columns):
            fits = [fit.settled(rank, tools) for fit in fits]
        return tried([fit.model.within_rank(given) for fit in fits])
    best = last = tried([fit.model for fit in fits])
    misses = 0
    for rank in _ranks(min(most, columns - 1, max(1, rows // _ROWS_PER_COMPONENT)), columns):
        fits = [fit.settled(rank, tools) for fit in fits]
        trial = tried([fit.model for fit in fits])
        best = trial if beats(trial.errors, best.errors) else best
        misses = 0 if best is trial or beats(trial.errors, last.errors) else misses + 1
        last = trial
        if misses == _PATIENCE:
            break
    # A rank may have won only by its later rounds, so the weakest components are tried without.
    beaten = 0
    while (rank := (beaten + best.models[0].rank) // 2) > beaten:
        fewer = tried([model.strongest(rank) for model in best.models])
        best, beaten = (best, rank) if beats(best.errors, fewer.errors) else (fewer, beaten)
    return best


def _ranks(most: int, columns: int) -> Iterator[int]:
    """Steps shorten near the full rank, where each component counts for more."""
    rank = 0
    while rank < most:
        yield (rank := min(most, max(1, 2 * rank), (rank + columns + 1) // 2))


def fit_table(
    table: Array, rows: Array, model: RowModel, tools: Tools, given: int | None
) -> TableFit:
    """From a fold's model: a round on the sample `rows`, then a whole solve on every row."""
    rank = model.rank
    fit = TableFit(table, model, model.screen(table, flags=tools.flags)).solved(rank, tools, False)
    model = fit.model.within_rank(given) if given else fit.model
    robust = model.screen(table, fit.screened.outliers, tools.flags) if given else fit.screened
    return TableFit(table, model, robust, fit.solution).judged(rows, tools.flags, tools.most_score)
