"""Times `separate --plain` on a fifth of the entries against the full solve, and compares their L.

usage: python -m benchmarks.subsampling VIDEO [CASE...]
"""

import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import Timed, in_turns, print_rows, separate
from benchmarks.solver_speed import grey_matrix
from rpca_cli.outputs.formats import Row
from rpca_cli.solvers.base import Array, Factors

SHARE = 0.2
_ROUNDS = 3
# L is compared on every this many frames.
_FRAME_STEP = 10
_CONFIGS = Path(__file__).parents[1] / "configs"
_PUBLISHED = ("--variant", "paper")
CASES: dict[str, tuple[object, ...]] = {
    "gd": ("--method", "gd"),
    "riemannian": ("--method", "riemannian"),
    "double-threshold": ("--method", "double-threshold"),
    "yi2016": ("--config", _CONFIGS / "yi2016.toml"),
    "gd-paper": ("--method", "gd", *_PUBLISHED),
    "riemannian-paper": ("--method", "riemannian", *_PUBLISHED),
    "double-threshold-paper": ("--method", "double-threshold", *_PUBLISHED),
}


class Solve(NamedTuple):
    """What one run found.

    Attributes:
        low_rank: L on the compared frames, (pixels, frames), in grey levels.
        iterations: Their number, after the start.
        iteration_seconds: The median time of one.
    """

    low_rank: Array
    iterations: int
    iteration_seconds: float


def timed_solve(video: Path, folder: Path, options: tuple[object, ...], share: float) -> Timed:
    """One run in grey at rank 10. Its time is the solver's: the draw, the start and the steps."""
    fixed = ("--plain", "--gray", "--rank", 10, "--outputs", "factors")
    report = separate(video, folder, *fixed, *options, "--subsample", share)
    if len(report["windows"]) > 1:
        sys.exit(f"{video} does not fit in memory as one matrix. Use a shorter clip.")
    with np.load(folder / "factors.npz") as arrays:
        factors = Factors(arrays["left"], arrays["right"])
    solve = Solve(
        factors.left @ factors.right[::_FRAME_STEP].T,
        report["solver"]["iterations"],
        statistics.median(np.diff([step["seconds"] for step in report["history"]])),
    )
    return Timed(report["solver"]["seconds"], solve)


def case_row(case: str, video: Path, folder: Path, median: Array) -> Row:
    """Both solves of one of CASES, in turns. `median` is each pixel's, (pixels, 1)."""
    run = partial(timed_solve, video, folder, CASES[case])
    full, sampled = in_turns(partial(run, 1), partial(run, SHARE), rounds=_ROUNDS)
    errors = [np.abs(timed.result.low_rank - median).mean() for timed in (full, sampled)]
    return {
        "case": case,
        "full seconds": full.seconds,
        "sampled seconds": sampled.seconds,
        "ratio": sampled.seconds / full.seconds,
        "iterations": f"{full.result.iterations}, {sampled.result.iterations}",
        "ratio of one iteration": sampled.result.iteration_seconds / full.result.iteration_seconds,
        "L from the median": "{:.1f}, {:.1f}".format(*errors),
        "between the two L": float(np.abs(sampled.result.low_rank - full.result.low_rank).mean()),
    }


def main(video: Path, cases: list[str]) -> None:
    if unknown := [case for case in cases if case not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from: {', '.join(CASES)}.")
    median = np.median(grey_matrix(video), axis=1, keepdims=True)
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(case_row(case, video, Path(scratch, "out"), median) for case in cases)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:] or list(CASES))
