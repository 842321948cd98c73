"""The solvers against other packages, their NumPy twins and themselves."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import RPCA, Timed, in_turns, run, separate, versus
from rpca_cli import SolverSettings, decompose, evaluate
from rpca_cli.experiments.trials import dense, relative_error
from rpca_cli.experiments.yi import ALPHA, synthetic_problem
from rpca_cli.media.colour import convert
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.formats import Row
from rpca_cli.scenes import Scene
from rpca_cli.solvers.base import Array, Solution
from rpca_cli.solvers.registry import solver_for
from tests import twins

# The quickest to 1e-6 in a search over gamma and beta. Its centring takes an eleventh component.
_BEST_FOR_RPCA = {"n_components": 11, "gamma": 0.1, "beta": 0.005, "beta_init": 0.005, "tol": 1e-6}


@dataclass(frozen=True)
class Peers:
    python: Path
    scratch: Path

    def solve(self, peer: str, matrix: Array, **options: Any) -> Timed:
        source, target = self.scratch / "matrix.npy", self.scratch / "low_rank.npy"
        np.save(source, matrix)
        script = Path(__file__).with_name("peers") / "solve.py"
        seconds = run(self.python, script, peer, source, target, json.dumps(options))
        return Timed(float(seconds), np.load(target))


def solve(matrix: Array, start: Any = None, **options: Any) -> Solution:
    settings = SolverSettings(**options)
    return solver_for(settings).solve(matrix, settings, start)


def grey_matrix(video: Path) -> Array:
    source = open_source(video)
    grey = source.format.as_mask()
    return np.stack([convert(frame.pixels, source.format, grey) for frame in source.frames()]).T


def convex(video: Path, peers: Peers) -> Iterator[Row]:
    matrix = grey_matrix(video)

    def objective(low_rank: Array) -> float:
        sparse = np.abs(matrix - low_rank).sum() / np.sqrt(max(matrix.shape))
        return float(np.linalg.norm(low_rank, "nuc") + sparse)

    source, folder = peers.scratch / "grey.npy", peers.scratch / "decomposed"
    np.save(source, matrix)
    command = RPCA, "decompose", source, "-o", folder, "--overwrite", "--quiet"

    def through_the_command() -> Timed:
        run(*command, "--method", "alm", "--tol", 1e-7)
        return Timed(json.loads((folder / "report.json").read_bytes())["timings"]["solve"], None)

    stage, process, theirs = in_turns(
        through_the_command,
        partial(run, *command, "--method", "alm", "--tol", 1e-7),
        partial(peers.solve, "pyrpca", matrix, tol=1e-7),
        rounds=3,
    )
    found, other = objective(np.load(folder / "low_rank.npy")), objective(theirs.result)
    notes = f"objective {found:,.0f} against {other:,.0f}"
    work = "the solve stage of `rpca decompose --method alm --tol 1e-7`, {:,} x {}"
    yield versus(work.format(*matrix.shape), stage, "`pyrpca`", theirs, notes)
    yield versus("the whole process, with its files", process, "`pyrpca`'s solve", theirs)


def factored(video: Path, peers: Peers) -> Iterator[Row]:
    matrix = grey_matrix(video)
    median = np.median(matrix, axis=1, keepdims=True)
    methods = ("gd", "riemannian")
    *ours, public, theirs = in_turns(
        *(partial(solve, matrix, method=method, rank=2) for method in methods),
        partial(decompose, matrix, rank=2),
        partial(peers.solve, "rpca", matrix, n_components=2),
        rounds=5,
    )
    works = [f"`{method}`, the same matrix, rank 2" for method in methods]
    for work, timed in zip(
        [*works, "`decompose()` on it, with its outliers"], [*ours, public], strict=True
    ):
        fits = dense(timed.result.factors), theirs.result
        notes = "distance to the frames {:.2f} against {:.2f}, to the median {:.2f} against {:.2f}"
        distances = [np.abs(fit - target).mean() for target in (matrix, median) for fit in fits]
        yield versus(work, timed, "`rpca`", theirs, notes.format(*distances))


def synthetic(peers: Peers) -> Iterator[Row]:
    matrix, truth = synthetic_problem(np.random.default_rng(0), 5000, 10)
    given = {"rank": 10, "corruption": ALPHA, "tol": 1e-6}
    *ours, theirs = in_turns(
        partial(solve, matrix, **given),
        partial(solve, matrix, **given, subsample=0.2),
        partial(peers.solve, "rpca", matrix, **_BEST_FOR_RPCA),
        rounds=3,
    )
    other = np.linalg.norm(theirs.result - dense(truth)) / np.linalg.norm(dense(truth))
    for name, timed in zip(("gd", "gd --subsample 0.2"), ours, strict=True):
        notes = f"error {relative_error(timed.result.factors, truth):.1e} against {other:.1e}"
        yield versus(f"`{name}`, Yi's problem, d = 5000", timed, "`rpca`, tuned", theirs, notes)


def iteration() -> Iterator[Row]:
    shots = Scene(frames=1000, dusk=0.3).shots()
    matrix = np.stack([shot.picture[..., 1].ravel() for shot in shots]).T
    given = {"rank": 3, "corruption": 0.1, "tol": 1e-12, "max_iter": 20}
    start = solve(matrix, **given).factors
    as_float = np.ascontiguousarray(matrix, np.float32)
    rate = 0.5 / float(np.linalg.norm(start.left, 2) * np.linalg.norm(start.right, 2))

    def one_iteration(entries: Array = matrix) -> Timed:
        history = solve(entries, start, **given).history
        steps = [after.seconds - before.seconds for before, after in itertools.pairwise(history)]
        return Timed(float(np.mean(steps)), None)

    ours, twin = in_turns(
        one_iteration, partial(twins.gd_step, as_float, *start, 0.15, rate), rounds=5
    )
    notes = f"{1e9 * ours.seconds / matrix.size:.2f} ns an entry, thresholds included"
    yield versus("a `gd` iteration, 76,800 x 1,000, rank 3", ours, "its NumPy twin", twin, notes)

    covered = np.zeros(matrix.shape[::-1], bool)
    for frame, row in enumerate(covered):
        row.reshape(240, 320)[60:180, frame % 250 : frame % 250 + 70] = True
    masked, complete = in_turns(
        partial(one_iteration, np.ma.MaskedArray(matrix, covered.T)), one_iteration, rounds=5
    )
    yield versus(f"the same with {covered.mean():.0%} missing", masked, "none missing", complete)

    to_the_end = partial(solve, matrix, rank=3, corruption=0.1)
    two, one = in_turns(*(partial(to_the_end, threads=count) for count in (2, 1)), rounds=5)
    notes = f"the results differ by {relative_error(two.result.factors, one.result.factors):.0e}"
    yield versus("a solve of that matrix on two threads", two, "one thread", one, notes)


def subsampled(clip: Path, scratch: Path) -> Iterator[Row]:
    video, shares = clip / "video.mp4", (0.2, 1.0)

    def solve_stage(share: float) -> Timed:
        options = ("--outputs", "mask", "--fit-frames", "all", "--subsample", share)
        report = separate(video, scratch / "out", *options)
        score = evaluate(scratch / "out", clip / "truth.mkv")["f_measure"]
        return Timed(report["timings"]["solve"], (score, report["iterations"]))

    part, whole = in_turns(*(partial(solve_stage, share) for share in shares), rounds=3)
    notes = "F {:.3f} in {} iterations against {:.3f} in {}".format(*part.result, *whole.result)
    work = f"the solve stage of `separate --fit-frames all --subsample 0.2`, {clip.name}"
    yield versus(work, part, "the full solve", whole, notes)

    matrix = grey_matrix(video)
    given = {"rank": 2, "corruption": 0.2, "tol": 1e-3}
    part, whole = in_turns(
        *(partial(solve, matrix, **given, subsample=share) for share in shares), rounds=9
    )
    misfits = [np.abs(matrix - dense(timed.result.factors)).mean() for timed in (part, whole)]
    notes = "one tolerance; mean distance to the frames {:.2f} against {:.2f}".format(*misfits)
    work = "`gd --subsample 0.2`, all of it, {:,} x {:,}, rank 2".format(*matrix.shape)
    yield versus(work, part, "the full solve", whole, notes)
