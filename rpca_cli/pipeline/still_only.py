"""The pipeline when only the still is wanted: one reading, one fit, and no frame separated."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from rpca_cli.media.frames import Glimpse, Timing
from rpca_cli.media.stacks import Stack
from rpca_cli.pipeline.memory import DECODER_FRAMES, MemoryPlan, plan_memory
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.queues import prefetched
from rpca_cli.pipeline.split_window import SplitWindow
from rpca_cli.pipeline.splitting import Splitter
from rpca_cli.pipeline.windows import SamplePlan, Window, survey
from rpca_cli.separation.camera.cuts import LASTING_FRAMES
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.rendering import Separated
from rpca_cli.solvers.base import Solver

# In frames: a picture as it is decoded, turned upright and put in planes.
_PICTURE_COPIES = 3
# One picture needs fewer frames than a model of every light and of the noise.
_SAMPLES = 48
# In seconds. Over a longer step, what stood still cannot be told from what came and went.
_LONGEST_STEP = 0.16
_MOVING = "The camera moves, so one still may not hold the scene. Try --outputs panorama."


def _none() -> Generator[Separated]:
    yield from ()


class StillSplitter(Splitter):
    """Yields one window, without frames: the first of full length, or else the longest."""

    # The first and the last frame that were read.
    span: tuple[Timing, Timing]

    def _planned(self, solver: Solver) -> MemoryPlan:
        clip = self._clip
        buffered = _PICTURE_COPIES if isinstance(clip.source, Stack) else DECODER_FRAMES
        buffered += LASTING_FRAMES
        grids, frames, settings = Grids(clip.format), clip.expected_frames, self.settings
        plan = plan_memory(grids, settings, solver, self.threads, frames, buffered, True)
        if settings.fit_frames is not None:
            return plan
        working = max(min(plan.samples.working, _SAMPLES), settings.rank or 0)
        return plan._replace(samples=SamplePlan(working, min(plan.samples.full, working)))

    def windows(self, part: Part) -> Generator[SplitWindow]:
        clip, plan, stride = self._clip, self.plan, self._stride()
        length = plan.window // stride
        end = clip.expected_frames and math.ceil(clip.expected_frames / stride)
        best: Window | None = None
        watched = prefetched(self._every(stride), plan.queue_depth)
        with contextlib.closing(watched):
            for window in survey(
                self._counted(watched, stride), self._grids, plan.samples, length, 0, end
            ):
                best = window if best is None or window.frames > best.frames else best
                if best.frames >= length:
                    break
        self.check_faults()
        if best is not None:
            first = self.span[0].number + best.first * stride
            self._check_rank(replace(best, first=first, frames=best.frames * stride))
            is_moving, warning = self._camera(best)
            fit = replace(self._fitter, only_still=True).fit(best.samples)
            warning = _MOVING if is_moving else warning
            yield SplitWindow(
                first, False, fit.model, fit, best.own_samples, _none(), warning=warning
            )

    def _counted(self, frames: Iterator[Glimpse], stride: int) -> Iterator[Glimpse]:
        total = min(self._clip.expected_frames or self.plan.window, self.plan.window)
        for frame in frames:
            self._progress("surveying", frame.timing.number * stride + 1, total)
            yield frame

    def _stride(self) -> int:
        """Frames that are neither sampled nor needed to judge motion are decoded, and no more."""
        frames = min(self._clip.expected_frames or 1, self.plan.window)
        spare = frames // (2 * self.plan.samples.working)
        return max(1, min(spare, round(_LONGEST_STEP * self._clip.format.rate)))

    def _every(self, stride: int) -> Generator[Glimpse]:
        """Numbered anew, from 0."""
        first: Timing | None = None

        def wanted(timing: Timing) -> bool:
            nonlocal first
            first = first or timing
            self.span = first, timing
            return (timing.number - first.number) % stride == 0

        glimpses = self._clip.glimpses(self.faults, 0, wanted, self.plan.decoder_threads)
        with contextlib.closing(glimpses):
            for number, frame in enumerate(glimpses):
                frame.timing = frame.timing._replace(number=number)
                yield frame
