"""One contender on one sequence: runs it, times it and scores it. No video is written."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cv2

from rpca_cli.clock import WORKING_CLOCK
from rpca_cli.errors import InputError, RpcaError
from rpca_cli.files import explaining_bad_paths
from rpca_cli.jobs.comparing.baselines import make_baseline
from rpca_cli.jobs.comparing.contenders import Contender
from rpca_cli.jobs.comparing.dataset import Footage
from rpca_cli.jobs.comparing.scorer import Scorer
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import Frame, Image, Pixels
from rpca_cli.media.opening import open_inputs
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.memory import reuse_freed_memory
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.results import FrameResult, Needs, WindowResult
from rpca_cli.progress import Stopwatch
from rpca_cli.resources import available_cores, peak_memory
from rpca_cli.separation.background.model import MatrixSolution
from rpca_cli.separation.background.solving import takes_missing
from rpca_cli.separation.doubts import warnings_about
from rpca_cli.solvers.base import StopReason
from rpca_cli.solvers.registry import solver_for

_MEBIBYTE = 1 << 20
_JPEG_QUALITY = 85
_NO_FRAMES = "{} has no frames between --start and --end. Start earlier."


@dataclass(frozen=True)
class Trial:
    """A unit of a comparison's work.

    Attributes:
        footage: The sequence.
        contender: What runs on it.
        shown_frame: The number of the frame to show. None leaves the choice to the `Scorer`.
    """

    footage: Footage
    contender: Contender
    shown_frame: int | None = None


@dataclass(frozen=True)
class TrialResult:
    """What a trial found.

    Attributes:
        measured: Its cells of the table, by their columns.
        shown_frame: The number of the frame in the pictures.
        pictures: JPEG files' contents: `input`, `background`, `sparse`, `mask` and perhaps `truth`.
        warnings: About the input or the solve.
    """

    measured: dict[str, Any]
    shown_frame: int
    pictures: dict[str, bytes]
    warnings: list[str]


def try_trial(trial: Trial) -> TrialResult | RpcaError:
    """`run_trial` for a worker: a failure of the `trial` is returned, and not raised."""
    reuse_freed_memory()
    try:
        with explaining_bad_paths():
            return run_trial(trial)
    except RpcaError as error:
        return error
    except MemoryError:
        return RpcaError("Out of memory. Lower --max-memory, or use --scale.")
    except Exception as error:
        # A plug-in may raise anything, and the other methods must still run.
        return RpcaError(f"{type(error).__name__}: {error}")


def run_trial(trial: Trial) -> TrialResult:
    """Run a `trial`. Only in a fresh process is the peak memory its own."""
    settings = trial.contender.settings
    started = WORKING_CLOCK.seconds()
    stopwatch = Stopwatch()
    source = open_inputs([trial.footage.path], settings.fps, settings.channel, settings.strict)
    clip = Clip(source, settings, stopwatch)
    run = _Run(trial, clip, stopwatch)
    if trial.contender.is_baseline:
        run.subtract_background()
    else:
        run.separate()
    seconds = WORKING_CLOCK.seconds() - started - run.scoring_seconds
    scorer = run.scorer
    if not scorer.frames:
        raise InputError(_NO_FRAMES.format(source.path))
    measured = {
        "frames": scorer.frames,
        "seconds": seconds,
        "solve_seconds": stopwatch.phases()["solve"],
        "solve_cpu_seconds": stopwatch.solver_cpu_seconds,
        "peak_memory_mib": peak_memory() / _MEBIBYTE,
        **run.matrix_facts(),
        **scorer.measures(is_to_the_end=settings.end is None),
    }
    shown_frame, pictures = scorer.pictures()
    jpegs = {name: _as_jpeg(picture) for name, picture in pictures.items()}
    warnings = dict.fromkeys([*source.warnings, *run.warnings, *scorer.warnings()])
    return TrialResult(measured, shown_frame, jpegs, list(warnings))


def _as_jpeg(picture: Image) -> bytes:
    quality = [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY]
    return cv2.imencode(".jpg", picture[..., ::-1], quality)[1].tobytes()


class _Run:
    """Hands a method's or a baseline's frames to the scorer, whose time is counted apart."""

    def __init__(self, trial: Trial, clip: Clip, stopwatch: Stopwatch) -> None:
        self._contender = trial.contender
        self._clip = clip
        self._stopwatch = stopwatch
        self._windows = 0
        self._solution: MatrixSolution | None = None
        self.warnings: list[str] = []
        self.scoring_seconds = 0.0
        with self._scoring():
            self.scorer = Scorer(trial.footage, clip.source.format, clip.format, trial.shown_frame)

    @contextlib.contextmanager
    def _scoring(self) -> Iterator[None]:
        started = WORKING_CLOCK.seconds()
        yield
        self.scoring_seconds += WORKING_CLOCK.seconds() - started

    def _score(self, frame: Frame, mask: Image, background: Callable[[], Pixels]) -> None:
        with self._scoring():
            self.scorer.add_frame(frame, mask, background)

    def separate(self) -> None:
        """Run the method through the loop that `separate` uses."""
        settings = self._contender.settings
        with one_thread_per_library():
            pipeline = Pipeline(self._clip, settings, Needs(pictures=True), self._stopwatch)
            with contextlib.closing(pipeline.run([self])) as results:
                for _ in results:
                    pass
        self.warnings += pipeline.source.faults.messages()

    def on_frame(self, result: FrameResult) -> None:
        self._score(result.frame, result.mask, lambda: result.background)

    def on_window(self, window: WindowResult) -> None:
        self._windows += 1
        self.warnings += window.all_warnings()
        plain = self._contender.settings.plain
        self.warnings += warnings_about(window.checker.doubtful, window.checker.ignored, plain)
        solution = window.model.summary.solution
        if solution is None:
            return
        # As in report.json: the first window's solve, or the last one that did not converge.
        if self._solution is None or solution.stop_reason is not StopReason.CONVERGED:
            self._solution = solution

    def matrix_facts(self) -> dict[str, Any]:
        """What the solver was given and how it ended. A baseline has no matrix."""
        solution = self._solution
        if solution is None:
            return {}
        settings = self._contender.settings
        return {
            "matrix_rows": solution.rows,
            "matrix_columns": solution.columns,
            "observed": solution.observed,
            "windows": self._windows,
            "takes_missing": not settings.plain and takes_missing(solver_for(settings), settings),
            "rank": solution.rank,
            "iterations": solution.iterations,
            "stop_reason": solution.stop_reason.value,
        }

    def subtract_background(self) -> None:
        """Run the baseline on the same frames, as 8-bit grey or RGB."""
        clip = self._clip
        settings = self._contender.settings
        cv2.setNumThreads(settings.threads or available_cores())
        eight_bit = clip.format.as_mask() if clip.format.channels == 1 else clip.format.as_rgb()
        allowed = allowed_area(settings, clip.source.format, clip.format)

        def picture_of(frame: Frame) -> Image:
            return cv2.merge(eight_bit.planes(convert(frame.pixels, clip.format, eight_bit)))

        def pictures() -> Iterator[Image]:
            frames = clip.frames(Faults())
            first = next(frames, None)
            if first is None:
                raise InputError(_NO_FRAMES.format(clip.source.path))
            yield picture_of(first)
            yield from map(picture_of, frames)

        baseline = make_baseline(self._contender.method, pictures, self._stopwatch)

        def background() -> Pixels:
            planes = list(cv2.split(baseline.background()))
            return convert(eight_bit.packed(planes), eight_bit, clip.format)

        faults = Faults()
        for frame in clip.frames(faults):
            mask = baseline.mask(picture_of(frame))
            if allowed is not None:
                mask = cv2.bitwise_and(mask, allowed)
            self._score(frame, mask, background)
        self.warnings += faults.messages()
