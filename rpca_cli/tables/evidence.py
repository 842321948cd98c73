"""Compares models by how well they predict cells that their solve has not seen."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.base import Array
from rpca_cli.tables.noise import OUTLIER_SIGMAS, deviations

# Scores within this share of each other tie: another draw of the held-back cells moves them so.
TIE = 0.01
_FOLDS = 4
# Folds are added until they hold this many cells, whose mean error is then known to about 1%.
_ENOUGH_CELLS = 4000
# As a share of a column's deviation, an error that is as good as none.
_LEAST_ERROR = 1e-9


class Fold(NamedTuple):
    kept: Array
    held: Array


def folds(shape: tuple[int, ...], generator: np.random.Generator) -> list[Fold]:
    """Whole rows are held back, so a component that serves one odd row earns nothing."""
    rows = np.arange(shape[0])
    parts = np.array_split(generator.permutation(rows), min(_FOLDS, len(rows)))
    count = -(-_ENOUGH_CELLS // (len(parts[0]) * shape[1]))
    return [Fold(np.delete(rows, held), held) for held in parts[:count]]


class Errors(NamedTuple):
    """A model's error in each held-back cell, and the cells that it does not call outliers."""

    sizes: Array
    inliers: Array

    @classmethod
    def of(cls, parts: Iterable[Array]) -> "Errors":
        """From each fold's residuals, in deviations of their columns."""
        sizes = np.abs(np.concatenate(list(parts)))
        return cls(sizes, sizes <= OUTLIER_SIGMAS * deviations(sizes) + _LEAST_ERROR)


def scores(rivals: Sequence[Errors]) -> list[float]:
    """Each model's mean error on the cells that none calls an outlier.

    Outliers that cluster can be predicted too, and a model must earn nothing by taking them into
    L. The mean over the columns is geometric, so each counts alike whatever its noise.
    """
    shared = np.logical_and.reduce([each.inliers for each in rivals])
    counts = shared.sum(axis=0)
    if not counts.any():
        return [1.0] * len(rivals)
    means = (np.where(shared, each.sizes, 0).sum(axis=0) / np.maximum(counts, 1) for each in rivals)
    return [float(np.exp(np.log(mean[counts > 0] + _LEAST_ERROR).mean())) for mean in means]


def first_of_the_best(found: Sequence[float]) -> int:
    return next(at for at, score in enumerate(found) if score <= (1 + TIE) * min(found))


def beats(challenger: Errors, holder: Errors) -> bool:
    return first_of_the_best(scores([holder, challenger])) == 1
