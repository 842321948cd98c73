"""Solves a noisy table in rounds, each in the units of the noise that the last one left."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Array, Factors, Solution
from rpca_cli.tables import scales
from rpca_cli.tables.row_model import LEAST_NOISE, RowModel, Screened, spread_or_rounding


class Solve(Protocol):
    """The chosen method. A `rough` solve takes a few steps, and sets no outliers aside."""

    def __call__(
        self, matrix: Array, rank: int, start: Factors | None, rough: bool
    ) -> Solution: ...


_ROUNDS = 5
# The rank is chosen anew in these rounds: before anything is known, and once outliers are out.
_CHOOSING = (0, 2)
_FOLDS = 4
# Folds are tried until this many rows have been held back.
_ENOUGH_HELD_ROWS = 250
_SAMPLE_ROWS = 2000
# With fewer rows for each component, the components can follow one row into its outliers.
_ROWS_PER_COMPONENT = 5
# A lower rank is preferred while its held-back error is within this share of the least.
_RANK_TOLERANCE = 0.01
# As a share of a column's deviation, so that copies of one column do not take over the solve.
_LEAST_UNIT = 0.05


class TableFit(NamedTuple):
    model: RowModel
    screened: Screened
    solution: Solution


def fit_table(
    table: Array, solve: Solve, most_rank: int, flags: bool, seed: int, most_score: float
) -> TableFit:
    """Rank and units are settled on a sample of the rows, and the last solve has them all."""
    rows = scales.some_rows(table.shape, _SAMPLE_ROWS)
    # A column that is seldom filled in must not be missed by the sample.
    scarce = np.count_nonzero(table[rows] == table[rows], axis=0) < _SAMPLE_ROWS // 20
    if len(rows) < len(table) and scarce.any():
        rows = np.union1d(rows, np.flatnonzero(~np.isnan(table[:, scarce]).all(axis=1)))
    sample = table[rows]
    centre = scales.medians(sample)
    spread = spread_or_rounding(scales.spreads(sample - centre), centre)
    model = RowModel(centre, np.zeros((len(centre), 0)), spread, spread)
    model = replace(model, least_limit=scales.least_score(len(sample)))
    screened, units, rank = model.screen(sample, flags=flags), spread, 0
    generator = np.random.default_rng(seed)
    for turn in range(_ROUNDS):
        cleaned, trusted = _cleaned(sample, model, screened)
        if turn in _CHOOSING:
            rank = _held_back_rank(cleaned, trusted, units, spread, solve, most_rank, generator)
        components, solution = _solved(cleaned, trusted, units, solve, rank, model.loadings)
        model = components.model(rank, spread).calibrated(sample, screened.outliers, most_score)
        screened = model.screen(sample, flags=flags)
        model = model.calibrated(sample, screened.outliers, most_score)
        if turn < _ROUNDS - 1:
            usual = scales.medians(model.predict(sample, trusted).noise)
            units = np.clip(usual, _LEAST_UNIT * spread, spread)
    if len(rows) < len(table):
        screened = model.screen(table, flags=flags)
        components, solution = _solved(
            *_cleaned(table, model, screened), units, solve, rank, model.loadings
        )
        model = components.model(rank, spread).calibrated(
            sample, screened.outliers[rows], most_score
        )
    return TableFit(model, model.screen(table, screened.outliers, flags), solution)


def _cleaned(table: Array, model: RowModel, screened: Screened) -> tuple[Array, Array]:
    """With the last round's values in holes and outliers, so that no component can chase them."""
    trusted = (table == table) & ~screened.outliers
    return np.where(trusted, table, model.expected(screened.weights)), trusted


class _Components(NamedTuple):
    """A solve's directions, strongest first, and the rows that it was given."""

    centre: Array
    units: Array
    directions: Array
    standard: Array
    trusted: Array

    def model(self, rank: int, spread: Array) -> RowModel:
        directions, (rows, columns) = self.directions[:, :rank], self.standard.shape
        weights = self.standard @ directions
        residuals = np.where(self.trusted, self.standard - weights @ directions.T, 0)
        counts = np.maximum(self.trusted.sum(axis=0), 1)
        left_over = np.einsum("ij,ij->j", residuals, residuals) / counts
        left_over *= rows / max(1, rows - rank - 1)
        # Each component also holds its share of the noise, which goes back to the columns.
        variances = np.einsum("ik,ik->k", weights, weights) / rows
        noise = np.minimum(variances, left_over.sum() / max(1, columns - rank))
        own = np.sqrt(left_over + np.square(directions) @ noise) * self.units
        loadings = directions * np.sqrt(variances - noise) * self.units[:, None]
        return RowModel(self.centre, loadings, np.maximum(own, LEAST_NOISE * spread), spread)


def _solved(
    cleaned: Array,
    trusted: Array,
    units: Array,
    solve: Solve,
    rank: int,
    last: Array,
    rough: bool = False,
) -> tuple[_Components, Solution]:
    """The solver goes on from the loadings `last`, if they have the right rank."""
    centre = cleaned.mean(axis=0)
    standard, start = (cleaned - centre) / units, None
    if last.shape[1] == rank > 0:
        right = np.linalg.qr(last / units[:, None])[0]
        start = Factors(standard @ right, right)
    solution = solve(standard, max(rank, 1), start, rough)
    found = solution.factors
    directions = factored_svd(found)[2] if found.rank else found.right
    return _Components(centre, units, directions, standard, trusted), solution


def _held_back_rank(
    cleaned: Array,
    trusted: Array,
    units: Array,
    spread: Array,
    solve: Solve,
    most: int,
    generator: np.random.Generator,
) -> int:
    """The rank that best predicts each cell of rows that the solver has not seen.

    Whole rows are held back, so a component that serves one odd row earns nothing.
    """
    rows, columns = cleaned.shape
    most = min(most, columns - 1, max(1, rows // _ROWS_PER_COMPONENT))
    if rows < _FOLDS:
        return min(most, 1)
    ranks = sorted({*range(min(most, 12) + 1), *np.linspace(0, most, 13).round().astype(int)})
    errors, held_rows = np.zeros((len(ranks), columns)), 0
    for held in np.array_split(generator.permutation(rows), _FOLDS):
        kept = np.delete(np.arange(rows), held)
        # A few rows drawn at random are start enough, and far quicker than the staged one.
        drawn = cleaned[generator.choice(kept, most, replace=False)] - cleaned[kept].mean(axis=0)
        components = _solved(cleaned[kept], trusted[kept], units, solve, most, drawn.T, True)[0]
        for error, rank in zip(errors, ranks, strict=True):
            found = components.model(rank, spread).predict(cleaned[held], trusted[held])
            error += np.where(trusted[held], np.abs(found.residuals), 0).sum(axis=0)
        held_rows += len(held)
        if held_rows >= _ENOUGH_HELD_ROWS:
            break
    # On a logarithmic scale every column counts alike, whatever its units and its noise.
    losses = np.log(errors / spread + LEAST_NOISE * held_rows).mean(axis=1)
    return int(ranks[np.argmax(losses <= losses.min() + _RANK_TOLERANCE)])
