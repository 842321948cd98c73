"""Fits a noisy table in rounds, and reads rows against the components that the solver found."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Array, Factors, Solution
from rpca_cli.tables.noise import (
    OUTLIER_SIGMAS,
    deviations,
    least_score,
    medians,
    outlier_limits,
    significant_score,
    some_rows,
    spreads,
)

_BLOCK_ENTRIES = 1 << 20
_MOST_PASSES = 12
# As a share of a column's deviation. It keeps the normal equations well conditioned.
LEAST_NOISE = 1e-5
# Cells with less leverage than this hardly affect each other, and are flagged together.
_SLIGHT_LEVERAGE = 0.1


class Prediction(NamedTuple):
    weights: Array
    # Each cell less what the row's other trusted cells predict, and the deviation of that.
    residuals: Array
    noise: Array
    leverage: Array


class Screened(NamedTuple):
    weights: Array
    outliers: Array
    # Residuals in deviations of the noise; NaN where the cell is missing.
    scores: Array


@dataclass(frozen=True)
class RowModel:
    """row = centre + loadings @ weights + noise, with standard normal weights.

    This is factor analysis (Tipping and Bishop's probabilistic PCA with a noise for each column).
    The weights' prior is the ridge that keeps a row with few cells near the centre.
    """

    centre: Array
    loadings: Array
    noise: Array
    # The data's own deviation in each column.
    spread: Array
    # What the model's noise is multiplied by to match the residuals, and the score that counts.
    calibration: Array | float = 1.0
    limit: float = OUTLIER_SIGMAS
    least_limit: float = OUTLIER_SIGMAS

    def expected(self, weights: Array) -> Array:
        rows: Array = self.centre + weights @ self.loadings.T
        return rows

    def gross(self, table: Array) -> Array:
        far: Array = np.abs(table - self.centre) > OUTLIER_SIGMAS * self.spread
        return far

    def predict(self, table: Array, trusted: Array) -> Prediction:
        loadings = self.loadings / self.noise[:, None]
        standard = (table - self.centre) / self.noise
        products = np.where(trusted, standard, 0) @ loadings
        rank = loadings.shape[1]
        shared = np.linalg.inv(np.eye(rank) + loadings.T @ loadings)
        weights, leverage = products @ shared, np.empty(table.shape)
        leverage[:] = np.einsum("jk,jk->j", loadings @ shared, loadings)
        partial = np.flatnonzero(~trusted.all(axis=1))
        if rank and partial.size:
            pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
            for rows in np.array_split(partial, 1 + partial.size * rank**2 // _BLOCK_ENTRIES):
                normal = (trusted[rows] @ pairs).reshape(-1, rank, rank) + np.eye(rank)
                inverse = np.linalg.inv(normal)
                weights[rows] = np.einsum("ikl,il->ik", inverse, products[rows])
                leverage[rows] = inverse.reshape(len(rows), rank**2) @ pairs.T
        # A trusted cell has pulled the fit towards itself, which dividing by 1 - h undoes.
        pull = np.where(trusted, 1 / np.maximum(1 - leverage, 1e-12), 1.0)
        residuals = (standard - weights @ loadings.T) * pull * self.noise
        noise = np.sqrt(np.where(trusted, pull, 1 + leverage)) * (self.noise * self.calibration)
        return Prediction(weights, residuals, noise, leverage)

    def calibrated(self, table: Array, suspects: Array, most: float = math.inf) -> "RowModel":
        """With the noise and the limit that these rows' residuals show; the limit up to `most`."""
        found = self.predict(table, (table == table) & ~suspects)
        scores = found.residuals / found.noise
        ratios = deviations(scores)
        # Ties and exact cells can leave next to no residual, which is no reason to flag the rest.
        ratios = np.maximum(ratios, 0.5)
        limit = min(most, significant_score(scores / ratios))
        least = least_score(len(table))
        return replace(self, calibration=self.calibration * ratios, limit=limit, least_limit=least)

    def screen(self, table: Array, suspects: Array | None = None, flags: bool = True) -> Screened:
        """Each row's weights and outliers. The worst cell is dropped first: it skews the fit."""
        rows, columns = table.shape
        outliers = (self.gross(table) if suspects is None else suspects) & flags
        weights, scores = np.empty((rows, self.loadings.shape[1])), np.empty(table.shape)
        for active in np.array_split(np.arange(rows), 1 + rows * columns * 8 // _BLOCK_ENTRIES):
            for remaining in reversed(range(_MOST_PASSES)):
                block, before = table[active], outliers[active]
                found = self.predict(block, (block == block) & ~before)
                sizes = np.abs(found.residuals)
                weights[active], scores[active] = found.weights, sizes / found.noise
                if not (remaining and flags):
                    break
                beyond = sizes > outlier_limits(
                    found.noise, self.limit, self.spread, self.least_limit
                )
                fresh = np.where(beyond & ~before, sizes / found.noise, 0)
                worst = fresh.max(axis=1, keepdims=True)
                safe = (found.leverage < _SLIGHT_LEVERAGE) & (2 * fresh > worst)
                outliers[active] = after = beyond & (before | (fresh == worst) | safe)
                active = active[(after != before).any(axis=1)]
                if not active.size:
                    break
        return Screened(weights, outliers, scores)


def model_of(table: Array, factors: Factors, noise: Array) -> RowModel:
    """The model of rows that are spread as those of L are, with this noise in each column."""
    left, right = factors
    mean = left.mean(axis=0)
    _, values, turn = np.linalg.svd((left - mean) / np.sqrt(len(left)), full_matrices=False)
    centre, loadings = right @ mean, right @ turn.T * values
    spread = np.sqrt(np.square(loadings).sum(axis=1) + np.square(noise))
    spread = spread_or_rounding(spread, centre)
    model = RowModel(centre, loadings, np.maximum(noise, LEAST_NOISE * spread), spread)
    sample = table[some_rows(table.shape)]
    return model.calibrated(sample, model.screen(sample).outliers)


def spread_or_rounding(spread: Array, centre: Array) -> Array:
    """A constant column has no deviation, and any change in it beyond rounding stands out."""
    rounding = 1e-9 * np.where(centre != 0, np.abs(centre), 1e-3 * (spread.max() or 1.0))
    return np.where(spread > rounding * (centre != 0), spread, 1e3 * rounding)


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
    rows = some_rows(table.shape, _SAMPLE_ROWS)
    # A column that is seldom filled in must not be missed by the sample.
    scarce = np.count_nonzero(table[rows] == table[rows], axis=0) < _SAMPLE_ROWS // 20
    if len(rows) < len(table) and scarce.any():
        rows = np.union1d(rows, np.flatnonzero(~np.isnan(table[:, scarce]).all(axis=1)))
    sample = table[rows]
    centre = medians(sample)
    spread = spread_or_rounding(spreads(sample - centre), centre)
    model = RowModel(centre, np.zeros((len(centre), 0)), spread, spread)
    model = replace(model, least_limit=least_score(len(sample)))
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
            usual = medians(model.predict(sample, trusted).noise)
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
    """The table with the last fit in its holes and outliers, and which cells are its own."""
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
