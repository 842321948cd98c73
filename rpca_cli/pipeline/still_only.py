"""The pipeline when only the still is wanted: one reading, one fit, and no frame separated."""

import contextlib
from collections.abc import Generator, Iterator
from dataclasses import replace

from rpca_cli.media.frames import Frame, Timing
from rpca_cli.media.stacks import Stack
from rpca_cli.pipeline.memory import DECODER_FRAMES, MemoryPlan, plan_memory
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.splitting import Splitter, SplitWindow
from rpca_cli.pipeline.windows import Window, survey
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.base import Solver

# In frames: a picture as it is decoded, turned upright and put in planes.
_PICTURE_COPIES = 3


class StillSplitter(Splitter):
    """Yields one window, without frames: the first of full length, or else the longest."""

    # The first and the last frame that were read.
    span: tuple[Timing, Timing]

    def _planned(self, solver: Solver) -> MemoryPlan:
        clip = self._clip
        buffered = _PICTURE_COPIES if isinstance(clip.source, Stack) else DECODER_FRAMES
        grids, frames = Grids(clip.format), clip.expected_frames
        return plan_memory(grids, self._settings, solver, self.threads, frames, buffered, True)

    def windows(self, part: Part) -> Generator[SplitWindow]:
        clip, plan = self._clip, self.plan
        best: Window | None = None
        with contextlib.closing(self._read(self.faults, 0)) as frames:
            read = self._noted(self._reported(frames))
            for window in survey(
                read, self._grids, plan.samples, plan.window, clip.expected_start, clip.expected_end
            ):
                best = window if best is None or window.frames > best.frames else best
                if best.frames >= plan.window:
                    self.following = self.span[1]
                    break
        self.check_faults(self.faults)
        if best is not None:
            self._check_rank(best)
            fit = replace(self._fitter, only_still=True).fit(best.samples)
            yield SplitWindow(best.first, False, fit.model, fit, best.own_samples, iter(()))

    def _noted(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        first = None
        for frame in frames:
            first = first or frame.timing
            self.span = first, frame.timing
            yield frame
