"""Streams a clip through its windows: survey and fit each one, then separate its frames."""

import contextlib
import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.jobs.clip import Clip
from rpca_cli.jobs.memory import plan_memory
from rpca_cli.jobs.model_file import load_model
from rpca_cli.jobs.outputs import needs_background
from rpca_cli.jobs.overlap import ahead
from rpca_cli.jobs.regions import allowed_area
from rpca_cli.media.frames import Frame
from rpca_cli.media.pictures import read_frame
from rpca_cli.media.source import Faults
from rpca_cli.progress import Progress
from rpca_cli.resources import available_cores
from rpca_cli.separation.fitting import Fit, Fitter
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.masks import MaskMaker
from rpca_cli.separation.model import SceneModel
from rpca_cli.separation.rendering import Renderer, Separated
from rpca_cli.separation.windows import Window, survey
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solver
from rpca_cli.stopwatch import Stopwatch


@dataclass(frozen=True)
class Part:
    """The windows that begin at frame `first` or later, and before `stop`."""

    first: int = 0
    stop: float = math.inf


@dataclass
class SplitWindow:
    """`frames` must be read to its end before the next window is asked for."""

    first: int
    after_cut: bool
    model: SceneModel
    # None for a saved model.
    fit: Fit | None
    frames: Iterator[Separated]


class Splitter:
    """Making one checks the options against the clip, and allocates nothing large."""

    def __init__(
        self,
        clip: Clip,
        settings: Settings,
        solver: Solver,
        stopwatch: Stopwatch,
        progress: Progress,
    ) -> None:
        self._clip, self._settings, self._stopwatch, self._progress = (
            clip,
            settings,
            stopwatch,
            progress,
        )
        self.threads = settings.threads or available_cores()
        self.faults = Faults()
        with_background = needs_background(settings)
        self.plan = plan_memory(Grids(clip.format), settings, solver, self.threads, with_background)
        self._saved: SceneModel | None = None
        if settings.model is not None:
            self._saved, clip.format = load_model(Path(settings.model), clip.format)
        self._grids = grids = Grids(clip.format)
        empty_scene = (
            None
            if settings.background is None
            else read_frame(Path(settings.background), clip.format)
        )
        self._fitter = Fitter(
            grids, solver, settings.solver_settings(), stopwatch, with_background, empty_scene
        )
        original = clip.source.format
        allowed = allowed_area(settings, original, clip.format)
        shrink = math.prod(grids.shape) / (original.width * original.height)
        masks = MaskMaker(
            grids,
            settings.sensitivity,
            None if settings.min_area is None else settings.min_area * shrink,
            None if allowed is None else nearest(allowed, grids.shape),
        )
        self._renderer = Renderer(masks, allowed, with_background, stopwatch)

    def windows(self, part: Part) -> Generator[SplitWindow]:
        with contextlib.closing(self._read(self.faults, part.first)) as frames:
            if self._saved is not None:
                yield from self._with_saved_model(self._saved, frames, part)
                return
            model: SceneModel | None = None
            skipped: Window | None = None
            with contextlib.closing(self._survey(part)) as windows:
                for window in windows:
                    if window.first < part.first:
                        skipped = window
                        continue
                    if skipped is not None and window.continues:
                        model = self._fitter.fit(skipped.samples).model
                    previous, model = model if window.continues else None, None
                    fit = self._fit(window, whole=part == Part() and window.first == self._origin)
                    own = itertools.dropwhile(lambda f, w=window: f.timing.number < w.first, frames)  # type: ignore[misc]
                    separated = self._renderer.render(
                        itertools.islice(own, window.frames), fit.model, previous, window.frames
                    )
                    after_cut = not window.continues and window.first != self._origin
                    model, skipped, previous = fit.model, None, None
                    yield SplitWindow(window.first, after_cut, model, fit, separated)
                    if window.first + window.frames >= part.stop:
                        return
            # Damage at the very end shows only when the reader runs out.
            next(frames, None)

    def _with_saved_model(
        self, model: SceneModel, frames: Iterator[Frame], part: Part
    ) -> Iterator[SplitWindow]:
        own = itertools.takewhile(lambda frame: frame.timing.number < part.stop, frames)
        if (first := next(own, None)) is not None:
            separated = self._renderer.render(itertools.chain([first], own), model, None, 0)
            yield SplitWindow(first.timing.number, False, model, None, separated)

    def _read(self, faults: Faults, first: int) -> Generator[Frame]:
        return ahead(self._clip.frames(faults, first), self.plan.queue_depth)

    def _survey(self, part: Part) -> Generator[Window]:
        """A part is surveyed from two windows earlier, so that it gets a whole run's models."""
        clip, length, faults = self._clip, self._settings.window, Faults()
        lead_in = max(0, part.first - 2 * length)
        with contextlib.closing(self._read(faults, lead_in)) as frames:
            first = next(frames, None)
            if first is None:
                return
            self._origin = first.timing.number if lead_in <= clip.expected_start else -1
            reading = self._reported(itertools.chain([first], frames))
            del first
            grid = clip.expected_start
            for window in survey(
                reading, self._grids, self.plan.samples, length, grid, clip.expected_end
            ):
                self.check_faults(faults)
                if window.first >= part.stop:
                    return
                yield window

    def _reported(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """Only the first window's survey has a bar; later ones count towards the main bar's pace."""
        total = min(self._clip.expected_frames or math.inf, self._settings.window)
        for done, frame in enumerate(frames, 1):
            if done <= total:
                self._progress("surveying", done, int(total))
            yield frame

    def _fit(self, window: Window, whole: bool) -> Fit:
        rank = self._settings.rank
        ends_clip = window.first + window.frames >= (self._clip.expected_end or 0)
        if rank is not None and rank > window.frames and whole and ends_clip:
            raise UsageError(
                f"--rank {rank} is more than the clip's {window.frames} frames. Use a lower rank."
            )
        try:
            return self._fitter.fit(window.samples)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"No background fits frames {window.first} onwards ({error}). Check their values."
            ) from None

    def check_faults(self, faults: Faults) -> None:
        if self._settings.strict and faults.found:
            raise InputError(f"{' '.join(faults.messages())} Leave out --strict to use the rest.")
