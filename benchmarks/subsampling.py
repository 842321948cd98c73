"""Times the solve of `--plain --gray --rank 10` on a fifth of the entries against the full one.

usage: python -m benchmarks.subsampling VIDEO [CASE...]
"""

import statistics
import sys
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import in_turns, print_rows
from benchmarks.solver_speed import grey_matrix
from rpca_cli import SolverSettings
from rpca_cli.outputs.formats import Row
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.background.model import MatrixSolution
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.solvers.base import Array
from rpca_cli.solvers.registry import solver_for

SHARE = 0.2
RANK = 10
_ROUNDS = 3
# L is compared on one frame in this many.
_FRAME_STEP = 10
# A solve of this many frames loads the kernels before anything is timed.
_WARM_UP_FRAMES = 30


def config_options(name: str) -> dict[str, Any]:
    """The solver's options in a file of configs/."""
    options = tomllib.loads((Path(__file__).parents[1] / "configs" / name).read_text("utf-8"))
    return {key: value for key, value in options.items() if key not in ("config_version", "plain")}


CASES: dict[str, dict[str, Any]] = {
    "gd": {"method": "gd"},
    "riemannian": {"method": "riemannian"},
    "double-threshold": {"method": "double-threshold"},
    "yi2016": config_options("yi2016.toml"),
    "gd-paper": {"method": "gd", "variant": "paper"},
    "riemannian-paper": {"method": "riemannian", "variant": "paper"},
    "double-threshold-paper": {"method": "double-threshold", "variant": "paper"},
}


def solve(matrix: Array, options: dict[str, Any], share: float) -> MatrixSolution:
    """The call that --plain makes, on `share` of a matrix of (pixels, frames)."""
    settings = SolverSettings(**options, subsample=share)
    return SolverCall(solver_for(settings), settings, Stopwatch()).unaided(matrix.T, RANK)


def iteration_seconds(solution: MatrixSolution) -> float:
    return float(statistics.median(np.diff([line.seconds for line in solution.history])))


def compared_frames(solution: MatrixSolution) -> Array:
    """L on the frames that are compared, (pixels, frames), in grey levels."""
    return solution.factors.left @ solution.factors.right[::_FRAME_STEP].T


def case_row(case: str, matrix: Array, median: Array) -> Row:
    """Both solves of one of CASES, in turns. `median` is each pixel's, (pixels, 1)."""
    options = CASES[case]
    for share in (1.0, SHARE):
        solve(matrix[:, :_WARM_UP_FRAMES], {**options, "max_iter": 2}, share)
    run = partial(solve, matrix, options)
    full, sampled = in_turns(partial(run, 1.0), partial(run, SHARE), rounds=_ROUNDS)
    low_ranks = [compared_frames(timed.result) for timed in (full, sampled)]
    errors = [np.abs(low_rank - median).mean() for low_rank in low_ranks]
    return {
        "case": case,
        "full seconds": full.seconds,
        "sampled seconds": sampled.seconds,
        "ratio": sampled.seconds / full.seconds,
        "iterations": f"{full.result.iterations}, {sampled.result.iterations}",
        "one iteration's ratio": iteration_seconds(sampled.result) / iteration_seconds(full.result),
        "L from the median": "{:.1f}, {:.1f}".format(*errors),
        "between the two L": float(np.abs(low_ranks[1] - low_ranks[0]).mean()),
    }


def main(video: Path, cases: list[str]) -> None:
    if unknown := [case for case in cases if case not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from: {', '.join(CASES)}.")
    matrix = grey_matrix(video)
    median = np.median(np.ascontiguousarray(matrix), axis=1, keepdims=True)
    print_rows(case_row(case, matrix, median) for case in cases)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:] or list(CASES))
