"""How much of a result is the solver's: `python -m benchmarks.table_controls TABLE.csv...`

A fifth of each table's cells are spiked, for `gd` and for two plug-ins with no sparse term.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import print_rows
from rpca_cli import Factors, Solution, Solver, SolverSettings, StopReason
from rpca_cli.outputs.formats import Row
from rpca_cli.solvers.base import Counting
from rpca_cli.solvers.methods.gd import GradientDescent
from rpca_cli.solvers.problem import Problem
from rpca_cli.tables.treatments import split

_SPIKED = 0.2


class PlainSvd:
    name, summary, accepts = "svd", "The truncated SVD.", frozenset({"rank"})

    def solve(self, matrix: Any, settings: SolverSettings, *_: Any) -> Solution:
        u, values, vt = np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)
        rank = settings.rank or 1
        factors = Factors(u[:, :rank] * values[:rank], vt[:rank].T)
        return Solution(factors, 1, StopReason.CONVERGED, (), settings)


class Idle:
    name, summary, accepts = "idle", "Returns its start.", frozenset({"rank"})

    def solve(self, matrix: Any, settings: SolverSettings, start: Any = None, *_: Any) -> Solution:
        factors = start or Factors(*(np.zeros((side, 0)) for side in matrix.shape))
        return Solution(factors, 0, StopReason.CONVERGED, (), settings)


def spiked_scores(table: Any, solver: Solver, size: float) -> tuple[float, float]:
    """F of the flagged cells and the RMSE of L, with spikes of `size`; all in column deviations."""
    generator, spread = np.random.default_rng(0), np.nanstd(table, axis=0)
    spikes = ~np.isnan(table) & (generator.random(table.shape) < _SPIKED)
    spiked = table + spikes * size * spread * generator.choice([-1, 1], table.shape)
    quiet = Counting(lambda _: None)
    found = split(Problem(spiked, "The table"), solver, SolverSettings(threads=1), quiet)[0]
    (left, right), cells = found.solution.factors, found.outliers
    f_measure = 2 * spikes[cells.rows, cells.columns].sum() / (len(cells.rows) + spikes.sum())
    return float(f_measure), float(np.sqrt(np.nanmean(((left @ right.T - table) / spread) ** 2)))


def rows(paths: list[str]) -> Iterator[Row]:
    tables = [pd.read_csv(path).select_dtypes("number").to_numpy(float) for path in paths]
    for size in (8, 3):
        for solver in (GradientDescent(), PlainSvd(), Idle()):
            f_measure, error = np.mean([spiked_scores(t, solver, size) for t in tables], axis=0)
            yield {"spikes": size, "method": solver.name, "F": f_measure, "error of L": error}


if __name__ == "__main__":
    print_rows(rows(sys.argv[1:]))
