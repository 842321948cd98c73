"""Streams a clip through its windows: survey and fit each one, then separate its frames."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Collection, Generator, Iterator
from pathlib import Path
from typing import Any, TypeVar

from rpca_cli.errors import UsageError
from rpca_cli.media.frames import Frame, Timing
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.cameras import CameraChoice, check_camera, choose_camera
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.empty_scene import read_empty_scene
from rpca_cli.pipeline.heap import returning_memory
from rpca_cli.pipeline.memory import MemoryPlan, plan_memory
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.passes import Passes
from rpca_cli.pipeline.queues import prefetched
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.skipping import Skipper, quiet_frames
from rpca_cli.pipeline.split_window import SplitWindow
from rpca_cli.pipeline.windows import Window
from rpca_cli.progress import Progress
from rpca_cli.resources import available_cores
from rpca_cli.results.model_file import load_model
from rpca_cli.results.outputs import needs_background, needs_every_frame, needs_outlines
from rpca_cli.separation.background.fitting import Fitter
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.separation.foreground.masks import MaskMaker
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.moving.shot import MovingShot
from rpca_cli.separation.moving.stretches import SERVED
from rpca_cli.separation.moving.tracking import track
from rpca_cli.separation.rendering import Renderer, Separated
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solver
from rpca_cli.stopwatch import Stopwatch

Item = TypeVar("Item")
# Gives a window's frames, as `Renderer` takes them, and is told which of them are quiet.
Reading = Callable[[Window, Collection[int]], Generator[Any]]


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
        self._clip, self.settings, self._progress = clip, settings, progress
        check_camera(settings, solver)
        self._solver = solver
        self.threads = settings.threads or available_cores()
        self.faults = Faults()
        # The frame after the last one separated, if the clip goes on.
        self.following: Timing | None = None
        with_background = needs_background(settings)
        self.plan = self._planned(solver)
        self._skips = not needs_every_frame(settings)
        self._saved: SceneModel | None = None
        if settings.model is not None:
            self._saved, clip.format = load_model(Path(settings.model), clip.format)
        self._grids = grids = Grids(clip.format)
        self._passes = Passes(clip, grids, self.plan, progress, settings.strict, self._skips)
        empty_scene = (
            None
            if settings.background is None
            else read_empty_scene(Path(settings.background), clip.format, settings.channel)
        )
        self._fitter = Fitter(
            grids,
            SolverCall(solver, settings.solver_settings(), stopwatch),
            self.plan.most_rank,
            empty_scene,
            keeps_every_frame=settings.fit_frames is not None,
            notes_calm=self._skips,
        )
        original = clip.source.format
        allowed = allowed_area(settings, original, clip.format)
        shrink = clip.format.width * clip.format.height / (original.width * original.height)
        least = None if settings.min_area is None else settings.min_area * shrink
        masks = MaskMaker(
            grids, settings.sensitivity, least, allowed, outlines=needs_outlines(settings)
        )
        self._new_shot = functools.partial(
            MovingShot, masks, self._fitter.solve, with_background, settings.wants_panorama()
        )
        self._renderer = Renderer(
            masks, settings.keep_overlays, with_background, stopwatch, self.threads
        )

    def _planned(self, solver: Solver) -> MemoryPlan:
        grids, frames = Grids(self._clip.format), self._clip.expected_frames
        return plan_memory(grids, self.settings, solver, self.threads, frames)

    def windows(self, part: Part) -> Generator[SplitWindow]:
        if self._saved is None and part == Part() and self._skips:
            plan = self.plan
            # A kept frame may be needed in full after all, so no thread may read past it.
            depth = 0 if plan.kept_frames else plan.queue_depth
            with (
                contextlib.closing(
                    Skipper(self._clip, self._passes.second_threads(depth))
                ) as skipper,
                contextlib.closing(
                    self._passes.first(part, self.faults, plan.kept_frames)
                ) as windows,
            ):
                yield from self._with_fitted_models(
                    windows, lambda w, quiet: prefetched(skipper.frames(w, quiet), depth), part
                )
            return
        with contextlib.closing(self._passes.second(self.faults, part.first)) as frames:
            if self._saved is not None:
                yield from self._with_saved_model(self._saved, frames, part)
                return
            with contextlib.closing(self._passes.first(part, Faults(), 0)) as windows:
                yield from self._with_fitted_models(
                    windows, lambda w, _: _frames_of(w, frames), part
                )
            # This also runs the reader out, which is when damage at the very end shows.
            self.following = next((frame.timing for frame in frames), None)

    def _with_fitted_models(
        self, windows: Iterator[Window], read: Reading, part: Part
    ) -> Iterator[SplitWindow]:
        model: SceneModel | None = None
        skipped: Window | None = None
        for index, window in enumerate(windows):
            if window.first < part.first:
                skipped = window
                continue
            if part.is_past(window.first):
                return
            if skipped is not None and window.continues and not self._camera(skipped).is_moving:
                model = self._fitter.fit(skipped.samples).model
            if index == 0:
                self._check_rank(window)
            split = self._split(window, read, model if window.continues else None)
            split.after_cut = index > 0 and not window.continues
            model, skipped = split.model, None
            with contextlib.closing(split.frames):
                yield split
            del split
            if part.is_past(window.first + window.frames):
                return

    def _camera(self, window: Window) -> CameraChoice:
        with self._fitter.solve.stopwatch.stage("survey"):
            return choose_camera(window, self._grids, self.settings, self._solver)

    def _split(self, window: Window, read: Reading, last: SceneModel | None) -> SplitWindow:
        is_moving, warning = self._camera(window)
        if is_moving:
            window.samples.clear()
            window.kept.clear()
            shot = self._new_shot()
            separated = _closing(read(window, ()), lambda frames: self._followed(shot, frames))
            return SplitWindow(window.first, False, None, None, 0, separated, shot)
        with returning_memory() if last is not None else contextlib.nullcontext():
            fit = self._fitter.fit(window.samples)
        quiet = quiet_frames(window, fit, self._grids, self.settings)
        render = functools.partial(
            self._renderer.render,
            model=fit.model,
            previous=last,
            length=window.frames,
            quiet=quiet,
            shakes=fit.shakes,
        )
        separated = _closing(read(window, quiet), render)
        return SplitWindow(
            window.first, False, fit.model, fit, window.own_samples, separated, warning=warning
        )

    def _followed(self, shot: MovingShot, frames: Iterator[Frame]) -> Generator[Separated]:
        served = max(4, min(SERVED, self.plan.samples.full or SERVED))
        tracked = prefetched(track(frames, self._grids), min(self.plan.queue_depth * 4, served))
        return _closing(tracked, lambda each: shot.separated(each, served))

    def _with_saved_model(
        self, model: SceneModel, frames: Iterator[Frame], part: Part
    ) -> Iterator[SplitWindow]:
        def own() -> Iterator[Frame]:
            for frame in frames:
                if part.is_past(frame.timing.number):
                    self.following = frame.timing
                    return
                yield frame

        separated = self._renderer.render(own(), model, None, 0)
        if (first := next(separated, None)) is not None:
            yield SplitWindow(
                first.timing.number,
                False,
                model,
                None,
                0,
                (f for f in itertools.chain([first], separated)),
            )

    def _check_rank(self, first: Window) -> None:
        rank = self.settings.rank
        is_whole_clip = first.first + first.frames >= (self._clip.expected_end or 0)
        if rank is not None and rank > first.frames and is_whole_clip:
            raise UsageError(
                f"--rank {rank} is more than the clip's {first.frames} frames. Use a lower rank."
            )

    def check_faults(self) -> None:
        self._passes.check(self.faults)


def _frames_of(window: Window, frames: Iterator[Frame]) -> Generator[Frame]:
    reached = itertools.dropwhile(lambda frame: frame.timing.number < window.first, frames)
    yield from itertools.islice(reached, window.frames)


def _closing(
    items: Generator[Item], use: Callable[[Iterator[Item]], Iterator[Separated]]
) -> Generator[Separated]:
    with contextlib.closing(items):
        yield from use(items)
