"""Two plug-in methods with no sparse term, which show how much of a result is the solver's."""

from typing import Any

import numpy as np

from rpca_cli import Factors, Solution, SolverSettings, StopReason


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
