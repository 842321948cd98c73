"""The two passes over a file: the survey, and the reading that goes with separating."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, Glimpse
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.memory import MemoryPlan
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.queues import one_ahead, prefetched
from rpca_cli.pipeline.windows import REMEMBERED_WINDOWS, Window, survey
from rpca_cli.progress import Progress
from rpca_cli.separation.camera.cuts import LASTING_FRAMES
from rpca_cli.separation.grids import Grids


@dataclass
class Passes:
    clip: Clip
    grids: Grids
    plan: MemoryPlan
    progress: Progress
    strict: bool
    notes_calm: bool

    def first(self, part: Part, faults: Faults, most_kept: int) -> Generator[Window]:
        if most_kept and self.plan.surveys_ahead:
            return one_ahead(partial(self._survey, part, faults, most_kept), self.progress)
        return self._survey(part, faults, most_kept, self.progress)

    def _survey(
        self, part: Part, faults: Faults, most_kept: int, progress: Progress
    ) -> Generator[Window]:
        """A part is surveyed from a few windows earlier, so that it gets a whole run's models.

        It fades in from the model of the window before it, which remembers others in turn.
        """
        clip, length = self.clip, self.plan.window
        first = part.first - math.ceil((REMEMBERED_WINDOWS + 1.5) * length) - LASTING_FRAMES
        glimpses = clip.glimpses(faults, max(0, first), None, self.plan.decoder_threads)
        with contextlib.closing(prefetched(glimpses, self.plan.queue_depth)) as frames:
            for window in survey(
                self._reported(frames, progress),
                self.grids,
                self.plan.samples,
                length,
                clip.expected_start,
                clip.expected_end,
                self.notes_calm,
                most_kept,
            ):
                self.check(faults)
                yield window

    def _reported(self, frames: Iterator[Glimpse], progress: Progress) -> Iterator[Glimpse]:
        total = min(self.clip.expected_frames or self.plan.window, self.plan.window)
        for done, frame in enumerate(frames, 1):
            progress("surveying", done, total)
            yield frame

    def second(self, faults: Faults, first: int) -> Generator[Frame]:
        depth = self.plan.queue_depth
        return prefetched(self.clip.frames(faults, first, None, self.second_threads(depth)), depth)

    def second_threads(self, depth: int) -> int:
        """A reader that runs ahead shares the cores with the masks and the encoders."""
        return max(1, self.plan.decoder_threads // 3) if depth else self.plan.decoder_threads

    def check(self, faults: Faults) -> None:
        if self.strict and faults.found:
            raise InputError(f"{' '.join(faults.messages())} Leave out --strict to use the rest.")
