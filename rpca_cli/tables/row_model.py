"""Reads rows against the components that the solver found: their weights, and their outliers."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import beside
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.tables.noise import (
    OUTLIER_SIGMAS,
    SIGMA_PER_MEDIAN,
    deviations,
    least_score,
    medians,
    mostly_tied,
    outlier_limits,
    significant_score,
    spreads,
)

_BLOCK_ENTRIES = 1 << 20
_MOST_PASSES = 6
# From this rank on, inverting each row's normal equations is most of the work.
_HIGH_RANK = 12
# In `suspects`: the noise's factor at each step, and the deviations at which residuals are clipped.
_FALL, _CLIP = 0.8, 1.5
# As a share of a column's deviation. It keeps the normal equations well conditioned.
LEAST_NOISE = 1e-5
# Cells with less leverage than this hardly affect each other, and are flagged together.
_SLIGHT_LEVERAGE = 0.1
# A column's noise falls by no more than this factor at once.
_LEAST_CALIBRATION = 0.25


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

    def strongest(self, rank: int) -> "RowModel":
        """With only the first components; the others become noise."""
        noise = np.hypot(self.noise, np.linalg.norm(self.loadings[:, rank:], axis=1))
        return replace(self, loadings=self.loadings[:, :rank], noise=noise)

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

    def suspects(self, table: Array, fall: float = _FALL) -> Array:
        """A first guess at the outliers, which several of them in one row do not mislead.

        Residuals are clipped at a noise that starts as wide as the data and falls to the model's.
        A weak component joins the fit only once the outliers that it could follow have no pull.
        """
        seen, centred = table == table, np.nan_to_num(table - self.centre)
        fit, least = np.zeros(table.shape), self.cell_noise()
        steps = math.ceil(math.log(np.median(least / self.spread)) / math.log(fall))
        for share in fall ** np.arange(max(steps, 0) + 2) if self.rank else ():
            noise = np.hypot(self.noise, share * self.spread)
            weighted = self.loadings / np.square(noise)[:, None]
            gain = weighted @ np.linalg.inv(np.eye(self.rank) + self.loadings.T @ weighted)
            fit += seen * np.clip(centred - fit, -_CLIP * noise, _CLIP * noise)
            fit = fit @ gain @ self.loadings.T
        far: Array = seen & (np.abs(centred - fit) > OUTLIER_SIGMAS * least)
        return far

    def predict(self, table: Array, trusted: Array) -> Prediction:
        loadings = self.loadings / self.noise[:, None]
        standard = (table - self.centre) / self.noise
        products = np.where(trusted, standard, 0) @ loadings
        rank = loadings.shape[1]
        shared = np.linalg.inv(np.eye(rank) + loadings.T @ loadings)
        weights, leverage = products @ shared, np.empty(table.shape)
        leverage[:] = np.einsum("jk,jk->j", loadings @ shared, loadings)
        absent = np.count_nonzero(~trusted, axis=1)
        if rank >= _HIGH_RANK and len(table) > 2 * table.shape[1]:
            _without_few(weights, leverage, loadings, shared, trusted, absent)
            absent[absent < rank] = 0
        partial = np.flatnonzero(absent)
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

    def calibrated(self, table: Array, suspects: Array) -> "RowModel":
        """With the noise that most of these rows' cells show. A long tail lies beyond its limit."""
        found = self.predict(table, (table == table) & ~suspects)
        ratios = SIGMA_PER_MEDIAN * medians(np.abs(found.residuals / found.noise))
        calibration = self.calibration * np.maximum(ratios, _least_calibration(table))
        return replace(self, calibration=calibration, least_limit=least_score(len(table)))

    def with_tails(self, table: Array, suspects: Array, most: float = math.inf) -> "RowModel":
        """With a long tail taken for noise, and the limit, up to `most`, that it calls for."""
        found = self.predict(table, (table == table) & ~suspects)
        scores = found.residuals / found.noise * self.calibration
        ratios = np.maximum(deviations(scores), _least_calibration(table))
        limit = min(most, significant_score(scores / ratios))
        return replace(self, calibration=ratios, limit=limit, least_limit=least_score(len(table)))

    def screen(
        self,
        table: Array,
        suspects: Array | None = None,
        flags: bool = True,
        passes: int | None = None,
    ) -> Screened:
        """Each row's weights and outliers. The worst cell is dropped first: it skews the fit."""
        rows, columns = table.shape
        outliers = (self.suspects(table) if suspects is None else suspects) & flags
        weights, (scores, residuals) = np.empty((rows, self.rank)), np.empty((2, rows, columns))
        for active in np.array_split(np.arange(rows), 1 + rows * columns * 8 // _BLOCK_ENTRIES):
            for remaining in reversed(range(passes or _MOST_PASSES)):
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


def _without_few(
    weights: Array, leverage: Array, loadings: Array, shared: Array, trusted: Array, absent: Array
) -> None:
    """Corrects the complete rows' fit for rows that lack fewer cells than the rank (Woodbury)."""
    gains = loadings @ shared
    hat = gains @ loadings.T
    for count in np.unique(absent[(absent > 0) & (absent < len(shared))]):
        alike = np.flatnonzero(absent == count)
        for rows in np.array_split(alike, 1 + alike.size * count * len(hat) // _BLOCK_ENTRIES):
            cells = np.nonzero(~trusted[rows])[1].reshape(len(rows), count)
            inverse = np.linalg.inv(np.eye(count) - hat[cells[:, :, None], cells[:, None, :]])
            fills = inverse @ (loadings[cells] @ weights[rows, :, None])
            weights[rows] += (fills.transpose(0, 2, 1) @ gains[cells])[:, 0]
            lines = hat[cells]
            leverage[rows] += np.einsum("ikj,ikj->ij", inverse @ lines, lines)


def _least_calibration(table: Array) -> Array:
    """Where most cells tie, as in counts and flags, their small residuals do not show the noise."""
    return np.where(mostly_tied(table, 0.5), 1.0, _LEAST_CALIBRATION)


def model_of(factors: Factors, noise: Array) -> RowModel:
    """The model of rows that are spread as those of L are, with this noise in each column."""
    left, right = factors
    mean = left.mean(axis=0)
    _, values, turn = np.linalg.svd((left - mean) / np.sqrt(len(left)), full_matrices=False)
    centre, loadings = right @ mean, right @ turn.T * values
    spread = np.sqrt(np.square(loadings).sum(axis=1) + np.square(noise))
    spread = _spread_or_rounding(spread, centre)
    return RowModel(centre, loadings, np.maximum(noise, LEAST_NOISE * spread), spread)


def plain_model(table: Array, factors: Factors, units: Array) -> RowModel:
    """The papers' model of these rows: no centre but what L spans, and one noise in all `units`."""
    sizes = np.abs(table - factors.left @ factors.right.T) / units
    # A fit can match as many cells as it has numbers, and those say nothing of the noise.
    free = min(0.9, factors.rank * sum(table.shape) / np.count_nonzero(sizes == sizes))
    noise = SIGMA_PER_MEDIAN * np.nanquantile(sizes, (1 + free) / 2)
    suspects = sizes > OUTLIER_SIGMAS * noise
    spread = centre_and_spread(table)[1]
    return replace(model_of(factors, noise * units), spread=spread).calibrated(table, suspects)


def centre_and_spread(table: Array) -> tuple[Array, Array]:
    centre = medians(table)
    return centre, _spread_or_rounding(spreads(table - centre), centre)


def _spread_or_rounding(spread: Array, centre: Array) -> Array:
    """A constant column has no deviation, and any change in it beyond rounding stands out."""
    rounding = 1e-9 * np.where(centre != 0, np.abs(centre), 1e-3 * (spread.max() or 1.0))
    return np.where(spread > rounding * (centre != 0), spread, 1e3 * rounding)
