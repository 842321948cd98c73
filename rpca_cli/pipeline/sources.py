"""Where windows come from: a file read twice, a stream read once, or frames for a saved model."""

import abc
import contextlib
import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.frames import Frame, Image, Pixels, Timing
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.memory import DECODER_FRAMES, LONGEST_WINDOW, MemoryPlan
from rpca_cli.pipeline.queues import prefetched
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.pipeline.windows import (
    REMEMBERED_WINDOWS,
    History,
    Part,
    SamplePlan,
    Window,
    first_pass,
)
from rpca_cli.progress import Progress
from rpca_cli.resources import default_memory_limit
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.camera.cuts import LASTING_FRAMES, Watched, watch
from rpca_cli.separation.foreground.changes import ChangeLog
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.images import DARK
from rpca_cli.separation.occlusion import objects_in
from rpca_cli.settings.video import Settings

# Opening the file again costs as much as decoding this many pixels does, and this many frames.
_JUMP_PIXELS, _JUMP_FRAMES = 10_000_000, 10
# One still needs fewer samples than a model of every light and of the noise.
_STILL_SAMPLES = 48
# In seconds. Over a longer step, what stood still cannot be told from what came and went.
_LONGEST_STEP = 0.16
# Time for someone who walks to uncover what is behind them; and its bounds in frames.
_LEAD_IN_SECONDS, _LEAST_LEAD_IN, _MOST_LEAD_IN = 5, 16, 150
_LEAD_IN_MEMORY = 0.25
# Fewer than a file's, since fits are several. The matrix is full from the first or second on.
_STREAM_SAMPLES = SamplePlan(64, 16)
# A model serves until the view is this many times as old as it was, or for this share of --window.
_GROWTH, _LONGEST_SERVICE = 3, 0.25
# A model is out of date when this share of the frame has newly stayed foreground for this share of
# a lead-in: the light has changed, or something that it took for background has left.
_STALE_AREA, _STALE_TIME = 0.02, 0.2
# In log luma: a change that a mask might show. Over this share of the frame it is worth a new fit,
# even if it does not look like light.
_LIGHT_CHANGE, _SWITCHED_AREA = 0.1, 0.3
# Frames that are segmented together. Each waits for the rest, which a live stream cannot afford.
_BATCH, _STREAM_BATCH = 16, 4


class WindowSource(abc.ABC):
    """Yields each window with its samples, and then its frames. Making one allocates little.

    Args:
        clip: The input.
        settings: The job's options.
        plan_for: Plans the memory, given the frames expected and the frames that readers hold.
        part: The share of the input to separate.
        progress: Is told how far the reading for a fit has come.
    """

    def __init__(
        self,
        clip: Clip,
        settings: Settings,
        plan_for: Callable[[int | None, int], MemoryPlan],
        part: Part,
        progress: Progress,
    ) -> None:
        self._clip, self._settings, self._part, self._progress = clip, settings, part, progress
        self._grids, self.faults = Grids(clip.format), Faults()
        self.batch = _BATCH if clip.source.can_reread else _STREAM_BATCH
        # The first and the last of the frames so far, their number, and the frame after them all.
        self.span: list[Timing] = []
        self.count = 0
        self.following: Timing | None = None
        # Fields for the report.
        self.notes: dict[str, Any] = {}
        self.plan = self._planned(plan_for)

    def _planned(self, plan_for: Callable[[int | None, int], MemoryPlan]) -> MemoryPlan:
        return plan_for(self._clip.expected_frames, 2 * DECODER_FRAMES)

    @abc.abstractmethod
    def windows(self) -> Generator[Window]:
        """Each window's frames must be read to their end before the next window is asked for."""

    @abc.abstractmethod
    def _frames(
        self, window: Window, scene: SceneModel | None, shown: bool
    ) -> Generator[Frame]: ...

    def frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        """Every frame of the window. Unless all are `shown`, some are decoded only if asked for.

        `scene` is the model that was fitted to the window, and None for a moving camera.
        """
        with contextlib.closing(self._frames(window, scene, shown)) as frames:
            for frame in frames:
                self.span[1:], self.count = [frame.timing], self.count + 1
                yield frame

    def observe(self, result: FrameResult) -> None:  # noqa: B027
        """Is shown each result, and may end the window early."""

    def check_faults(self) -> None:
        if self._settings.strict and self.faults.found:
            found = " ".join(self.faults.messages())
            raise InputError(f"{found} Leave out --strict to use the rest.")

    def _check_rank(self, first: int, frames: int) -> None:
        is_whole_clip = first + frames >= (self._clip.expected_end or 0)
        if is_whole_clip:
            self._refuse_rank_above(frames)

    def _refuse_rank_above(self, frames: int) -> None:
        rank = self._settings.rank
        # The papers' configs name one rank for every clip. Their solve lowers it, and warns.
        is_published = self._settings.variant == "paper"
        if rank is not None and rank > frames and not is_published:
            raise UsageError(
                f"--rank {rank} is more than the clip's {frames} frames. Use a lower rank."
            )

    @property
    def _background_threads(self) -> int:
        """A reader that runs ahead shares the cores with the masks and the encoders."""
        threads = self.plan.decoder_threads
        return max(1, threads // 3) if self.plan.queue_depth else threads

    @contextlib.contextmanager
    def _reading_once(self) -> Iterator[Iterator[Frame]]:
        depth = self.plan.queue_depth if self._clip.source.allows_prefetch else 0
        own = self._clip.frames(self.faults, self._part.first, None, self._background_threads)
        # A stream is closed first, or its reader might wait for it for ever.
        with (
            contextlib.closing(prefetched(own, depth)) as frames,
            contextlib.closing(self._clip.source),
        ):
            yield frames

    def _reported(self, frames: Iterator[Frame], stride: int = 1) -> Iterator[Frame]:
        total = min(self._clip.expected_frames or self.plan.window, self.plan.window)
        for done, frame in enumerate(frames):
            if not (self.plan.samples_ahead and done >= total):
                self._progress("surveying", done * stride + 1, total)
            yield frame


class _Reader:
    """Reads frames by number: quickly in rising order, and rightly in any."""

    def __init__(self, clip: Clip, threads: int, faults: Faults) -> None:
        self._clip, self._threads, self._faults = clip, threads, faults
        self._lock = threading.Lock()
        self._reached = self._wanted = 0
        self._frames: Generator[Frame] | None = None

    def pixels(self, number: int) -> Pixels:
        with self._lock:
            self._wanted = number
            if self._frames is None or number <= self._reached or self._should_jump():
                self.close()
                self._frames = self._clip.frames(
                    self._faults, number, lambda each: each.number >= self._wanted, self._threads
                )
            frame = next(self._frames, None)
            if frame is None or frame.timing.number != number:
                raise self._clip.source.lost_frame(number)
            self._reached = number
            return frame.pixels

    def _should_jump(self) -> bool:
        source = self._clip.source
        least = _JUMP_FRAMES + _JUMP_PIXELS // (source.format.width * source.format.height)
        return self._wanted > self._reached + least < source.seek_point_before(self._wanted)

    def close(self) -> None:
        if self._frames is not None:
            self._frames.close()
        self._frames = None


class FileWindows(WindowSource):
    """A first pass samples each window. A second reads the frames that were not kept."""

    # Whether the first pass decodes all frames, and so meets any damage.
    _decodes_all = True

    def windows(self) -> Generator[Window]:
        clip, part = self._clip, self._part
        # One reader runs ahead. The other serves frames that are asked for after all.
        faults = Faults() if self._decodes_all else self.faults
        self._ahead = _Reader(clip, self._background_threads, faults)
        self._late = _Reader(clip, 1, Faults())
        may_thin = self._settings.fit_frames is None and self._settings.rank is None
        with contextlib.ExitStack() as stack:
            stack.callback(self._ahead.close)
            stack.callback(self._late.close)
            found, preceding = stack.enter_context(contextlib.closing(self._sampled())), None
            for index, window in enumerate(found):
                self.check_faults()
                if may_thin and self._is_quiet(window):
                    window.thin_out()
                if window.first < part.first:
                    preceding = window
                    continue
                if part.is_past(window.first):
                    return
                if index == 0:
                    self._check_rank(window.first, window.frames)
                window.preceding, preceding, self.following = preceding, None, window.following
                yield window
                if part.is_past(window.first + window.frames):
                    return

    def _sampled(self) -> Generator[Window]:
        clip, plan = self._clip, self.plan
        # A part begins a few windows early, so that its models remember what a whole run's do.
        back = math.ceil((REMEMBERED_WINDOWS + LONGEST_WINDOW) * plan.window) + LASTING_FRAMES
        first = max(0, self._part.first - back)
        own = clip.frames(self.faults, first, None, plan.decoder_threads, in_place=True)
        bounds = plan.window, clip.expected_start, clip.expected_end

        def log(number: int) -> ChangeLog | None:
            """Of the windows before a part, only the last is fitted."""
            if number < self._part.first - LONGEST_WINDOW * plan.window:
                return None
            return ChangeLog(self._grids, self._settings.sensitivity, plan.patch_bytes)

        def sample(frames: Iterator[Frame]) -> Generator[Window]:
            return first_pass(self._reported(frames), self._grids, plan.samples, *bounds, log)

        return self._sampling_ahead(own, sample)

    def _sampling_ahead(
        self, own: Generator[Frame], sample: Callable[[Iterator[Frame]], Generator[Window]]
    ) -> Generator[Window]:
        """Decodes on one thread and, if the plan has room, samples the next window on another."""
        plan, is_over = self.plan, threading.Event()
        with contextlib.ExitStack() as stack:
            frames = stack.enter_context(contextlib.closing(prefetched(own, plan.queue_depth)))
            wanted = itertools.takewhile(lambda _: not is_over.is_set(), frames)
            found = prefetched(sample(wanted), int(plan.samples_ahead))
            stack.callback(found.close)
            # A job that ends early does not wait for the rest of a window.
            stack.callback(is_over.set)
            # `yield from` would close it first.
            for window in found:  # noqa: UP028
                yield window

    def _is_quiet(self, window: Window) -> bool:
        return window.changes is not None and window.changes.is_quiet()

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        if scene is None or (log := window.changes) is None:
            yield from self._read(window, ())
            return
        unlike = log.unlike_their_stand_ins(scene.noise.deviations, scene.gain(self._grids))
        numbers = [] if shown else (timing.number for timing in window.timings)
        unwanted = {number for number in numbers if log.is_kept(number)} - unlike
        with contextlib.closing(self._read(window, unwanted)) as frames:
            yield from log.with_stand_ins(frames, unlike)

    def _read(self, window: Window, unwanted: Collection[int]) -> Generator[Frame]:
        layout = self._clip.format
        wanted = (self._ahead.pixels(t.number) for t in window.timings if t.number not in unwanted)
        with contextlib.closing(prefetched(wanted, self.plan.queue_depth)) as ahead:
            for timing in window.timings:
                if timing.number in unwanted:
                    frame = Frame(timing, layout, partial(self._late.pixels, timing.number))
                else:
                    frame = Frame.of(timing, layout, next(ahead))
                frame.is_frozen = timing.number in window.frozen
                yield frame


class SampledWindow(WindowSource):
    """For a job that needs no frame separated: the first window of full length, or the longest."""

    def _planned(self, plan_for: Callable[[int | None, int], MemoryPlan]) -> MemoryPlan:
        clip, settings = self._clip, self._settings
        plan = plan_for(clip.expected_frames, clip.source.buffered_frames + LASTING_FRAMES)
        if settings.fit_frames is not None:
            return plan
        working = max(min(plan.samples.working, _STILL_SAMPLES), settings.rank or 0)
        return plan._replace(samples=SamplePlan(working, min(plan.samples.full, working)))

    def windows(self) -> Generator[Window]:
        clip, plan = self._clip, self.plan
        # Frames that are neither sampled nor needed to judge motion are decoded, and no more.
        spare = min(clip.expected_frames or 1, plan.window) // (2 * plan.samples.working)
        stride = max(1, min(spare, round(_LONGEST_STEP * clip.format.rate)))
        length = plan.window // stride
        end = clip.expected_frames and math.ceil(clip.expected_frames / stride)
        best: Window | None = None
        with contextlib.closing(prefetched(self._every(stride), plan.queue_depth)) as frames:
            reported = self._reported(frames, stride)
            for window in first_pass(reported, self._grids, plan.samples, length, 0, end):
                best = window if best is None or window.frames > best.frames else best
                if best.frames >= length:
                    break
        self.check_faults()
        if best is not None:
            best.first, best.after_cut = self.span[0].number + best.first * stride, False
            self._check_rank(best.first, best.frames * stride)
            yield best

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        self.count = self.span[-1].number + 1 - self.span[0].number
        yield from ()

    def _every(self, stride: int) -> Generator[Frame]:
        """Numbered anew, from 0."""

        def wanted(timing: Timing) -> bool:
            self.span[1:] = [timing]
            return (timing.number - self.span[0].number) % stride == 0

        frames = self._clip.frames(self.faults, 0, wanted, self.plan.decoder_threads, in_place=True)
        with contextlib.closing(frames):
            for number, frame in enumerate(frames):
                frame.timing = frame.timing._replace(number=number)
                yield frame


class UnsampledWindow(WindowSource):
    """For a saved model, which needs no samples: all frames as one window, read once."""

    def windows(self) -> Generator[Window]:
        with self._reading_once() as frames:
            if (first := next(frames, None)) and not self._part.is_past(first.timing.number):
                self._rest = itertools.chain([first], frames)
                yield Window(first.timing.number, 0, False, [])

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        for frame in self._rest:
            if self._part.is_past(frame.timing.number):
                self.following = frame.timing
                return
            yield frame


class _Standing:
    """For how many frames each coarse cell has been foreground without a break."""

    def __init__(self, grids: Grids, frames: int) -> None:
        self._shape, self._frames = grids.coarse_shape, frames
        self._runs = np.zeros(self._shape, np.int64)
        self._excused = np.zeros(self._shape, bool)
        self.is_news = False

    def see(self, mask: Pixels) -> None:
        occluded = nearest(mask, self._shape) > 0
        self._runs = (self._runs + 1) * occluded
        self._excused &= occluded
        news = np.count_nonzero((self._runs >= self._frames) & ~self._excused)
        self.is_news = bool(news > _STALE_AREA * occluded.size)

    def excuse(self) -> None:
        """What still stands there after a new fit is an object."""
        self._excused, self.is_news = self._runs > 0, False


def _is_new_light(thumbnail: Image, known: Image) -> bool:
    """Whether a frame is lit unlike every `known` one. All are thumbnails of log luma."""
    changes = thumbnail - known
    usual = known[
        np.abs(changes - changes.mean(axis=(1, 2), keepdims=True)).sum(axis=(1, 2)).argmin()
    ]
    usual = usual + np.median(thumbnail - usual)
    changed = np.abs(thumbnail - usual) > _LIGHT_CHANGE
    if not _STALE_AREA < changed.mean() < _SWITCHED_AREA:
        return bool(changed.mean() > _STALE_AREA)
    seen, expected = (np.exp(each)[None] - np.float32(DARK) for each in (thumbnail, usual))
    return bool((changed > objects_in(seen, expected, changed)).mean() > 2 * _STALE_AREA)


class StreamWindows(WindowSource):
    """For an input that can be read only once: fit, separate for a while, and fit again.

    Before each fit it reads a lead-in ahead, so a model knows the start of the frames that it
    serves. No frame waits for more later ones than that, besides the few that readers hold.
    """

    def _planned(self, plan_for: Callable[[int | None, int], MemoryPlan]) -> MemoryPlan:
        settings, layout = self._settings, self._clip.format
        limit = settings.max_memory or default_memory_limit()
        room = int(_LEAD_IN_MEMORY * limit / (layout.size * layout.dtype.itemsize))
        wanted = min(round(_LEAD_IN_SECONDS * layout.rate), _MOST_LEAD_IN, room, settings.window)
        self._lead_in = max(wanted, min(_LEAST_LEAD_IN, settings.window), settings.rank or 0)
        self.notes["lead_in_frames"] = self._lead_in
        plan = plan_for(None, DECODER_FRAMES + int(self._lead_in * settings.scale**2))
        working, full = plan.samples
        if settings.fit_frames is None:
            working = max(min(working, _STREAM_SAMPLES.working), settings.rank or 0)
        return plan._replace(samples=SamplePlan(working, min(full, _STREAM_SAMPLES.full)))

    def windows(self) -> Generator[Window]:
        grids, plan, lead_in = self._grids, self.plan, self._lead_in
        self._ahead: deque[Watched] = deque()
        self._history = History(grids, plan.samples, plan.window)
        self._standing = _Standing(grids, max(2, round(_STALE_TIME * lead_in)))
        with self._reading_once() as frames:
            ahead, self._incoming = self._ahead, watch(self._checked(frames), grids.full)
            while True:
                for watched in itertools.islice(self._incoming, lead_in - len(ahead)):
                    ahead.append(watched)
                    if not self.count:
                        self._progress("learning", len(ahead), lead_in)
                if not ahead:
                    return
                first, after_cut = ahead[0].frame.timing.number, ahead[0].opens_view
                if after_cut:
                    self._history = History(grids, plan.samples, plan.window)
                later = itertools.islice(ahead, 1, None)
                view = [ahead[0], *itertools.takewhile(lambda each: not each.opens_view, later)]
                samples, known = self._history.samples_with(view), len(view)
                del view, later
                if not self.count and len(ahead) < lead_in:
                    self._check_rank(first, len(ahead))
                self._standing.excuse()
                # A light that begins late in the lead-in has too few samples, unless no more come.
                self._learnt = known if known < lead_in else -(-known // 2)
                self._lights = np.stack(
                    [
                        each.thumbnail
                        for each in samples
                        if each.thumbnail is not None and each.number < first + self._learnt
                    ]
                )
                yield Window(first, known, after_cut, samples, len(samples))

    def _checked(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        for frame in frames:
            self.check_faults()
            yield frame

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        """The frames that the model was fitted with, then more for as long as it holds.

        A new light ends the window before it is shown, so that the next fit knows it well.
        """
        ahead = self._ahead
        service = int(min(_GROWTH * self._history.age, _LONGEST_SERVICE * self.plan.window))
        for index in range(max(service, window.frames)):
            if is_unknown := index >= window.frames:
                if (
                    ahead
                    or self._standing.is_news
                    or (watched := next(self._incoming, None)) is None
                ):
                    return
                ahead.append(watched)
            if index >= self._learnt and (
                ahead[0].opens_view or _is_new_light(ahead[0].thumbnail, self._lights)
            ):
                return
            if is_unknown:
                self._history.see(ahead[0])
            yield ahead.popleft().frame

    def observe(self, result: FrameResult) -> None:
        # A moving camera may keep one object in the middle of the frame for good.
        if result.prediction.view is None:
            self._standing.see(result.mask)
