"""Reads rows against the components that the solver found: their weights, and their outliers."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import beside
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.tables.noise import (
    OUTLIER_SIGMAS,
    deviations,
    least_score,
    outlier_limits,
    significant_score,
    some_rows,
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
    residuals: Array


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

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    def cell_noise(self) -> Array:
        """The deviation of a cell from what the rest of a complete row predicts."""
        row = self.centre[None]
        noise: Array = self.predict(row, row == row).noise[0]
        return noise

    def within_rank(self, rank: int) -> "RowModel":
        """The nearest model whose rows, with their centre, span no more than `rank` directions."""
        if self.rank < rank:
            return self
        standard = beside(self.centre[:, None], self.loadings) / self.noise[:, None]
        basis = np.linalg.svd(standard, full_matrices=False)[0][:, :rank]
        inside = basis @ (basis.T @ standard) * self.noise[:, None]
        return replace(self, centre=inside[:, 0], loadings=inside[:, 1:])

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
        weights, (scores, residuals) = np.empty((rows, self.rank)), np.empty((2, rows, columns))
        for active in np.array_split(np.arange(rows), 1 + rows * columns * 8 // _BLOCK_ENTRIES):
            for remaining in reversed(range(_MOST_PASSES)):
                block, before = table[active], outliers[active]
                found = self.predict(block, (block == block) & ~before)
                sizes = np.abs(found.residuals)
                weights[active], scores[active] = found.weights, sizes / found.noise
                residuals[active] = found.residuals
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
        return Screened(weights, outliers, scores, residuals)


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
