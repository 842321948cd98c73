"""The one loop: fit each window's model, segment its frames, find objects, and tell the sinks."""

import contextlib
from collections.abc import Generator, Sequence
from functools import partial
from pathlib import Path

from rpca_cli.errors import UsageError
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.pipeline.clip import Clip, read_empty_scene
from rpca_cli.pipeline.memory import plan_memory, plan_plain_memory, returning_memory
from rpca_cli.pipeline.objects import ObjectStage
from rpca_cli.pipeline.queues import prefetched
from rpca_cli.pipeline.quick import QuickWindows, why_not_quick
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.results import Consumer, FrameResult, Needs, WindowResult
from rpca_cli.pipeline.sources import (
    FileWindows,
    SampledWindow,
    StreamWindows,
    UnsampledWindow,
    WindowSource,
)
from rpca_cli.pipeline.whole import WholeWindows
from rpca_cli.pipeline.windows import Part, Window
from rpca_cli.progress import Progress, Stopwatch, no_progress
from rpca_cli.separation.background.fitting import Fitter
from rpca_cli.separation.background.fixed import FixedBackground
from rpca_cli.separation.background.model import BackgroundModel, FitSummary, SceneModel
from rpca_cli.separation.background.model_file import load_model
from rpca_cli.separation.background.moving import MovingBackground
from rpca_cli.separation.background.plain import PlainBackground
from rpca_cli.separation.background.solving import SolverCall, takes_missing
from rpca_cli.separation.camera.flow import SERVED
from rpca_cli.separation.camera.travel import Shot, shots
from rpca_cli.separation.doubts import Checker
from rpca_cli.separation.foreground.overlays import find_overlays
from rpca_cli.separation.foreground.segmenter import Segmenter
from rpca_cli.separation.foreground.threshold import ThresholdSegmenter
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.option import flag
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import solver_for


class Pipeline:
    """Wires a source of windows, the background models and the segmenter.

    Making one checks the options against the clip, and allocates nothing large.

    Args:
        clip: The input.
        settings: The job's options.
        needs: What the sinks will ask for.
        stopwatch: Gets the time of each stage.
        progress: Is told how far each stage has come, in frames.
        part: The share of the input to separate. Default: all of it.
    """

    def __init__(
        self,
        clip: Clip,
        settings: Settings,
        needs: Needs,
        stopwatch: Stopwatch,
        progress: Progress = no_progress,
        part: Part | None = None,
    ) -> None:
        self._clip, self._settings, self._needs = clip, settings, needs
        self._stopwatch, self._progress = stopwatch, progress
        self._solve = SolverCall(solver_for(settings), settings.solver_settings(), stopwatch)
        self._check_camera()
        self.threads = self._solve.threads
        self._saved: SceneModel | None = None
        source: type[WindowSource] = FileWindows if needs.frames else SampledWindow
        if settings.model is not None:
            self._saved, clip.format = load_model(Path(settings.model), clip.format)
            source = UnsampledWindow
        elif not clip.source.can_reread:
            source = StreamWindows
        if settings.plain:
            source = WholeWindows
        if settings.quick and needs.frames:
            if reason := why_not_quick(clip, needs):
                clip.source.note(f"was read in full, in spite of --quick: {reason}.")
            else:
                source = QuickWindows
        self._grids = grids = Grids(clip.format)
        planner = plan_plain_memory if settings.plain else plan_memory
        plan_for = partial(planner, grids, settings, self._solve.solver, needs)
        self.source = source(clip, settings, plan_for, part or Part(), progress)
        empty_scene = None
        if settings.background is not None:
            empty_scene = read_empty_scene(Path(settings.background), clip.format, settings.channel)
        most_rank, keeps_every_frame = self.source.plan.most_rank, settings.fit_frames is not None
        self._fitter = Fitter(
            grids,
            self._solve,
            most_rank,
            empty_scene,
            keeps_every_frame,
            self.source.plan.mask_threads,
        )
        self._segmenter = self._make_segmenter()

    def _make_segmenter(self) -> Segmenter | ThresholdSegmenter:
        settings, grids = self._settings, self._grids
        original = self._clip.source.format
        shrink = grids.full.width * grids.full.height / (original.width * original.height)
        min_area = None if settings.min_area is None else settings.min_area * shrink
        allowed = allowed_area(settings, original, grids.full)
        threads = self.source.plan.mask_threads
        if settings.plain:
            return ThresholdSegmenter(
                grids, settings.threshold, settings.sensitivity, min_area, allowed, threads
            )
        return Segmenter(
            grids, settings.sensitivity, min_area, allowed, settings.keep_overlays, threads
        )

    def run(
        self, sinks: Sequence[Consumer], objects: ObjectStage | None = None
    ) -> Generator[FrameResult]:
        """Separate the input. Each result is yielded once the sinks have had it.

        Args:
            sinks: Are shown each frame and each window.
            objects: Finds the events and the tracks. Without it, none are found.
        """
        source, done, longest = self.source, 0, 0
        self._stopwatch.begin_phase("render")
        with contextlib.closing(self._models()) as models:
            while True:
                # Only for the fit: between frames a caller's own code may run, with its threads.
                with one_thread_per_library(), self._stopwatch.phase("prepare"):
                    if (found := next(models, None)) is None:
                        break
                (window, fitted), before = found, source.count
                with contextlib.closing(self._results(window, fitted)) as results:
                    for result in objects.with_tracks(results) if objects else results:
                        for sink in sinks:
                            sink.on_frame(result)
                        if objects:
                            objects.update(result)
                        done += 1
                        self._progress("separating", done, self._clip.expected_frames)
                        yield result
                fitted.frames = source.count - before
                # A stream's latest model has learnt the most, unless a cut has just made it forget.
                is_latest = not (self._clip.source.can_reread or window.after_cut)
                fitted.is_main, longest = (
                    is_latest or fitted.frames > longest,
                    max(longest, fitted.frames),
                )
                for sink in sinks:
                    sink.on_window(fitted)
                del found, fitted
        source.check_faults()
        self._stopwatch.begin_phase("finish")
        if objects:
            objects.finish()

    def _models(self) -> Generator[tuple[Window, WindowResult]]:
        scene: SceneModel | None = None
        windows = self._stopwatch.in_phase("read", self.source.windows())
        with contextlib.closing(windows):
            for whole in windows:
                if whole.preceding is not None and not whole.after_cut:
                    scene = self._fitted(*self._by_camera(whole.preceding)[-1], None).model.scene
                for window, shot in self._by_camera(whole):
                    goes_on = window.first == whole.first and not window.after_cut
                    fitted = self._fitted(window, shot, scene if goes_on else None)
                    scene = fitted.model.scene
                    yield window, fitted
                    del fitted

    def _results(self, window: Window, fitted: WindowResult) -> Generator[FrameResult]:
        model = fitted.model
        if isinstance(self._segmenter, ThresholdSegmenter):
            model.summary.threshold = self._segmenter.start_window(model.summary.noise)
        else:
            self._segmenter.forget()
        frames = self.source.frames(window, model.scene, self._needs.pictures)
        with (
            contextlib.closing(self._stopwatch.in_phase("read", frames)) as frames,
            contextlib.closing(model.predict(frames)) as batches,
        ):
            for predictions in batches:
                with self._stopwatch.stage("mask"):
                    found = self._segmenter.segment(predictions)
                for prediction, segmentation in zip(predictions, found, strict=True):
                    result = FrameResult(fitted, prediction, segmentation)
                    fitted.checker.see(prediction, segmentation)
                    self.source.observe(result)
                    yield result

    def _fitted(self, window: Window, shot: Shot, before: SceneModel | None) -> WindowResult:
        """`before` is the last window's scene, if this one goes on from it."""
        hindrance = self._hindrance() if shot.is_moving else None
        warnings = list(window.warnings)
        if hindrance:
            warnings.append(hindrance)
        model: BackgroundModel
        if self._saved is not None:
            model = self._fixed(self._saved, FitSummary("fixed", len(self._saved.basis)))
        elif window.matrix is not None:
            most_rank = self.source.plan.most_rank
            with returning_memory():
                model = plain = PlainBackground(window.matrix, self._solve, self._grids, most_rank)
            warnings += plain.warnings
        elif shot.is_moving and not hindrance:
            model = self._moving(window)
        else:
            with returning_memory() if self.source.count else contextlib.nullcontext():
                fit = self._fitter.fit(window.samples)
            fit.summary.sampled_frames = window.own_samples
            model = fixed = self._fixed(fit.scene, fit.summary)
            fixed.shakes = fit.shakes
            if before is not None:
                fixed.fade_in(before, window.first, window.frames)
            asked = self._settings.fit_frames
            if isinstance(asked, int) and window.own_samples <= min(asked, window.frames) / 2:
                warnings.append(
                    "Far fewer frames than --fit-frames fit in memory. Raise --max-memory."
                )
        doubt = "not_followed" if hindrance else "camera" if shot.is_doubtful else None
        checker = Checker(self._grids, model.summary, doubt)
        return WindowResult(window.first, window.after_cut, model, checker, warnings=warnings)

    def _fixed(self, scene: SceneModel, summary: FitSummary) -> FixedBackground:
        return FixedBackground(scene, summary, self._grids, self.threads, self.source.batch)

    def _moving(self, window: Window) -> MovingBackground:
        plan, grids = self.source.plan, self._grids
        lumas = [grids.working.planes(each.working)[0] for each in window.samples]
        window.samples.clear()
        served = max(4, min(SERVED, plan.samples.full or SERVED))
        depth = min(4 * plan.queue_depth, served) if self._clip.source.allows_prefetch else 0
        ahead = partial(prefetched, depth=depth)
        return MovingBackground(grids, self._solve, served, find_overlays(lumas), ahead)

    def _check_camera(self) -> None:
        if self._settings.camera != "moving":
            return
        if not self._needs.frames:
            raise UsageError("A moving camera has no one still. Use --outputs panorama.")
        if not takes_missing(self._solve.solver, self._settings):
            raise UsageError(
                f"A moving camera leaves entries missing, which {self._method} does not take. "
                "Use --method gd, in its tuned variant."
            )

    def _by_camera(self, window: Window) -> list[tuple[Window, Shot]]:
        """The window, in parts where the camera's motion changes. Its samples go to the parts."""
        own = window.samples[-window.own_samples :]
        if self._saved is not None or self._settings.plain or self._settings.camera != "auto":
            return [(window, Shot(0, len(own), self._settings.camera == "moving"))]
        with self._stopwatch.stage("survey"):
            found = shots(own, self._grids)
        # A stream's samples go back before its frames.
        found = [each for each in found if own[each.stop - 1].number >= window.first]
        if len(found) > 1 and window.timings and self._hindrance() is None:
            return list(zip(window.divided(found), found, strict=True))
        if len(found) > 1:
            return [(window, Shot(0, len(own), True))]
        if found[0].start:
            window.samples[:], window.own_samples = own[found[0].start :], len(own) - found[0].start
        return [(window, found[0])]

    def _hindrance(self) -> str | None:
        """Why a moving camera cannot be followed, as a warning."""
        name = self._settings.needs_fixed_camera()
        if name is not None or not takes_missing(self._solve.solver, self._settings):
            return (
                f"The camera pans or zooms, and {flag(name) if name else self._method} needs a "
                "fixed one, so the masks will be poor. Leave that out, or pick a still stretch "
                "with --start."
            )
        if not self._needs.frames:
            return "The camera moves, so one still may not hold the scene. Try --outputs panorama."
        return None

    @property
    def _method(self) -> str:
        settings = self._settings
        return "--variant paper" if settings.variant == "paper" else f"--method {settings.method}"
