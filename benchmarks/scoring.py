"""Scores one clip: by the command itself, or more quickly on a sample of its frames."""

import contextlib
import copy
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cv2
import numpy as np

from rpca_cli import Settings, Solution, StopReason, evaluate, separate
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.media.colour import to_picture
from rpca_cli.media.opening import open_source
from rpca_cli.pipeline.windows import SamplePlan, first_pass
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.background import fitting
from rpca_cli.separation.background.fixed import FixedBackground
from rpca_cli.separation.background.projection import background
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.separation.foreground.segmenter import Segmenter
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.registry import find_solver

_SCORED_FRAMES = 30
_BACKGROUND = "rpca_cli.separation.background"


class Score(NamedTuple):
    f: float
    error_pixels: float | None
    seconds: float


class ReturnsItsStart:
    name, summary, accepts, handles_missing = "start", "", frozenset({"rank", "corruption"}), True
    reads_masked_arrays = True

    def solve(
        self, matrix: Any, settings: Any, start: Any = None, callback: Any = None
    ) -> Solution:
        return Solution(start, 0, StopReason.CONVERGED, (), settings)


_NAMES = ("riemannian", "double-threshold", "altproj", "alm")
METHODS: dict[str, dict[str, Any]] = {
    "`gd`": {},
    "`gd --subsample 0.2`, which is `gd-partial`": {"subsample": 0.2},
    "a solver that returns its start": {"method": "start"},
    **{f"`{name}`": {"method": name} for name in _NAMES},
    **{
        f"`{n}`, as published": {"method": n, "variant": "paper"}
        for n in ("gd", "gd-partial", *_NAMES)
    },
}
STAGES: dict[str, dict[str, Any]] = {
    "everything": {},
    "without undoing shake": {"patch": (f"{_BACKGROUND}.fitting.reference_aligner", None)},
    "with one component": {"rank": 1},
    "without earlier frames": {"history": 0},
}


def error_pixels(found: Any, clip: Path) -> float | None:
    """The percentage of the RGB picture's pixels that are off by over 20 grey levels."""
    if not (clip / "background.png").exists():
        return None
    true = cv2.imread(str(clip / "background.png"), cv2.IMREAD_UNCHANGED)
    greys = cv2.cvtColor(found, cv2.COLOR_RGB2GRAY), cv2.cvtColor(true, cv2.COLOR_BGRA2GRAY)
    return 100 * float((cv2.absdiff(*greys) > 20)[true[..., 3] > 0].mean())


def by_command(clip: Path, **options: Any) -> Score:
    has_truth = (clip / "background.png").exists()
    outputs = "mask,background" if has_truth else "mask"
    with tempfile.TemporaryDirectory() as folder:
        report = separate(clip / "video.mp4", folder, outputs=outputs, threads=1, **options).report
        found = cv2.imread(f"{folder}/background.png")[..., ::-1] if has_truth else None
        f = evaluate(folder, clip / "truth.mkv")["f_measure"]
    return Score(f, error_pixels(found, clip), report["timings"]["solve"])


def by_sample(clip: Path, runs: list[dict[str, Any]]) -> list[Score]:
    """Each run fits the whole clip, and masks a sample of the scored frames."""
    cv2.setNumThreads(0)
    source = open_source(clip / "video.mp4")
    frames, grids = list(source.frames()), Grids(source.format)
    labels = [frame.pixels for frame in open_source(clip / "truth.mkv").frames()]
    scored = [n for n, each in enumerate(labels) if (each != 128).any()]
    scored = scored[:: -(-len(scored) // _SCORED_FRAMES)]

    @functools.cache
    def surveyed(length: int) -> list[Any]:
        return list(first_pass(frames, grids, SamplePlan(160, 0), length, 0, len(frames)))

    def score(patch: Any = None, history: int = 2, **options: Any) -> Score:
        settings = Settings(threads=1, **options)
        solver: Any = (
            ReturnsItsStart() if settings.method == "start" else find_solver(settings.method)
        )
        stopwatch, hits, marked, longest = Stopwatch("solve"), 0, 0, 0
        call = SolverCall(solver, settings.solver_settings(), stopwatch)
        segmenter = Segmenter(grids)
        for window in surveyed(settings.window):
            with _patched(patch):
                fit = fitting.Fitter(grids, call, 6).fit(copy.copy(window.samples))
            if window.frames > longest:
                longest, still = (
                    window.frames,
                    background(fit.scene.basis, fit.scene.prototypes[0], grids.working),
                )
            model = FixedBackground(fit.scene, fit.summary, grids, 1, 2)
            for n in (n for n in scored if 0 <= n - window.first < window.frames):
                segmenter.forget()
                for batch in model.predict(frames[max(0, n - history) : n + 1]):
                    last = segmenter.segment(batch)[-1]
                found, truth = last.mask.ravel() > 0, labels[n]
                hits += np.count_nonzero(found & (truth == 255))
                marked += np.count_nonzero(found & (truth != 128)) + np.count_nonzero(truth == 255)
        picture = to_picture(still, grids.working)
        return Score(2 * hits / marked, error_pixels(picture, clip), stopwatch.timings()["solve"])

    with blas_threads(1):
        return [score(**run) for run in runs]


@contextlib.contextmanager
def _patched(patch: Any) -> Iterator[None]:
    with mock.patch(patch[0], return_value=patch[1]) if patch else contextlib.nullcontext():
        yield
