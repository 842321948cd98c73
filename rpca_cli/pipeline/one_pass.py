"""Separates a stream that can be read only once: fit, separate for a while, and fit again.

Before each fit it reads a lead-in ahead, so a model knows the start of the frames that it serves.
"""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from rpca_cli.errors import UsageError
from rpca_cli.media.frames import Frame, Glimpse, Pixels
from rpca_cli.media.source import Stream
from rpca_cli.pipeline.heap import returning_memory
from rpca_cli.pipeline.history import History
from rpca_cli.pipeline.memory import DECODER_FRAMES, MemoryPlan, plan_memory
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.split_window import SplitWindow
from rpca_cli.pipeline.splitting import Reading, Splitter
from rpca_cli.pipeline.windows import SamplePlan, Window
from rpca_cli.resources import default_memory_limit
from rpca_cli.separation.camera.cuts import Watched, watch
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.rendering import Separated
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solver

# Time for someone who walks to uncover what is behind them; and its bounds in frames.
_LEAD_IN_SECONDS, _LEAST_LEAD_IN, _MOST_LEAD_IN = 5, 16, 150
_LEAD_IN_MEMORY = 0.25
# Fewer than a file's, since fits are several. The matrix is full from the first or second on.
_SAMPLES = SamplePlan(64, 16)
# A model serves until the view is this many times as old as it was, or for this share of --window.
_GROWTH, _LONGEST_SERVICE = 3, 0.25
# A model is out of date when this share of the frame has newly stayed foreground for this share of
# a lead-in: the light has changed, or something that it took for background has left.
_STALE_AREA, _STALE_TIME = 0.02, 0.2
_BATCH = 4


def check_one_pass(settings: Settings) -> None:
    for name in ("clips", "edl"):
        if name in settings.outputs:
            raise UsageError(
                f"--outputs {name} needs the recording as a file, and a stream is gone once read. "
                "Have ffmpeg save it, and separate that."
            )


class _Standing:
    """For how many frames each coarse cell has been foreground without a break."""

    def __init__(self, grids: Grids, frames: int) -> None:
        self._shape, self._frames = grids.coarse_shape, frames
        self._runs = np.zeros(self._shape, np.int64)
        self._excused = np.zeros(self._shape, bool)
        self.is_news = False

    def see(self, mask: Pixels) -> None:
        covered = nearest(mask, self._shape) > 0
        self._runs = (self._runs + 1) * covered
        self._excused &= covered
        news = np.count_nonzero((self._runs >= self._frames) & ~self._excused)
        self.is_news = bool(news > _STALE_AREA * covered.size)

    def excuse(self) -> None:
        """What still stands there after a new fit is a thing."""
        self._excused, self.is_news = self._runs > 0, False


class OnePassSplitter(Splitter):
    """No frame waits for more than `lead_in` later ones, besides the few that readers hold."""

    def _planned(self, solver: Solver) -> MemoryPlan:
        settings, kind, source = self.settings, self._clip.format, self._clip.source
        limit = settings.max_memory or default_memory_limit()
        room = int(_LEAD_IN_MEMORY * limit / (kind.size * kind.dtype.itemsize))
        wanted = min(round(_LEAD_IN_SECONDS * kind.rate), _MOST_LEAD_IN, room, settings.window)
        self.lead_in = max(wanted, min(_LEAST_LEAD_IN, settings.window), settings.rank or 0)
        buffered = DECODER_FRAMES + int(self.lead_in * settings.scale**2)
        plan = plan_memory(Grids(kind), settings, solver, self.threads, None, buffered)
        working, full = plan.samples
        if settings.fit_frames is None:
            working = max(min(working, _SAMPLES.working), settings.rank or 0)
        assert isinstance(source, Stream)
        self._stream = source
        return plan._replace(samples=SamplePlan(working, min(full, _SAMPLES.full)))

    def windows(self, part: Part) -> Generator[SplitWindow]:
        self._renderer.limit_batch(_BATCH)
        own = self._passes.second if self._stream.allows_prefetch else self._clip.frames
        # The stream is closed first, or its reader might wait for it for ever.
        with contextlib.closing(own(self.faults, 0)) as frames, contextlib.closing(self._stream):
            if self._saved is not None:
                yield from self._with_saved_model(self._saved, frames, part)
            else:
                yield from self._refitting(watch(self._checked(frames), self._grids.full))

    def _checked(self, frames: Iterator[Frame]) -> Iterator[Glimpse]:
        for frame in frames:
            self.check_faults()
            yield Glimpse.of(frame, self._grids.full)

    def _refitting(self, incoming: Iterator[Watched]) -> Iterator[SplitWindow]:
        ahead: deque[Watched] = deque()
        history = History(self._grids, self.plan.samples, self.plan.window)
        standing = _Standing(self._grids, max(2, round(_STALE_TIME * self.lead_in)))
        model, is_first = None, True
        while True:
            for watched in itertools.islice(incoming, self.lead_in - len(ahead)):
                ahead.append(watched)
                if is_first:
                    self._progress("learning", len(ahead), self.lead_in)
            if not ahead:
                return
            first, after_cut = ahead[0].frame.timing.number, ahead[0].opens_view
            if after_cut:
                history = History(self._grids, self.plan.samples, self.plan.window)
            later = itertools.islice(ahead, 1, None)
            view = [ahead[0], *itertools.takewhile(lambda each: not each.opens_view, later)]
            samples, known = history.samples_with(view), len(view)
            del view, later
            if is_first and len(ahead) < self.lead_in:
                self._check_rank(Window(first, len(ahead), False, []))
            service = min(_GROWTH * history.age, _LONGEST_SERVICE * self.plan.window)
            frames = _served(ahead, incoming, history, standing, known, int(service))
            window = Window(first, known, not after_cut, samples, len(samples))
            with returning_memory():
                split = self._split(window, _always(frames), None if after_cut else model)
            split.after_cut, model, is_first = after_cut, split.model, False
            standing.excuse()
            if model is not None:
                split.frames = _seen(split.frames, standing)
            with contextlib.closing(split.frames):
                yield split
            del split


def _always(frames: Generator[Frame]) -> Reading:
    return lambda window, quiet: frames


def _served(
    ahead: deque[Watched],
    incoming: Iterator[Watched],
    history: History,
    standing: _Standing,
    known: int,
    service: int,
) -> Generator[Frame]:
    """The `known` frames that the model was fitted with, then more for as long as it holds."""
    for _ in range(known):
        yield ahead.popleft().frame.whole()
    for _ in range(service - known):
        if ahead or standing.is_news or (watched := next(incoming, None)) is None:
            return
        if watched.opens_view:
            ahead.append(watched)
            return
        history.see(watched)
        yield watched.frame.whole()


def _seen(frames: Iterator[Separated], standing: _Standing) -> Generator[Separated]:
    for frame in frames:
        standing.see(frame.mask)
        yield frame
