"""Divides a clip into windows and keeps an even sample of each, in bounded memory."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Frame, Timing
from rpca_cli.separation.camera.cuts import Watched, watch
from rpca_cli.separation.camera.travel import Shot
from rpca_cli.separation.foreground.changes import ChangeLog
from rpca_cli.separation.grids import Grids, Sample
from rpca_cli.separation.images import spread_out
from rpca_cli.solvers.base import Array

PARTS_FOLDER = ".rpca-parts"


@dataclass(frozen=True)
class Part:
    """The windows that begin at frame `first` or later, and before `stop`."""

    first: int = 0
    stop: int | None = None

    def is_past(self, frame: int) -> bool:
        return self.stop is not None and frame >= self.stop


# A window knows samples of this many before it, and so what lies behind someone who stays.
REMEMBERED_WINDOWS = 3
_ENOUGH = 32
# Of a window in which nothing happens, this many samples are enough to measure the noise on.
_STEADY_SAMPLES = 40
# Between steady samples, under the second share of the view changes by the first, in log luma.
_STEADY_LIGHT, _STEADY_SHARE = 0.04, 0.01
_CARRIED_SHARE, _MOST_CARRIED = 1 / 8, 20


class SamplePlan(NamedTuple):
    """How many frames are kept of a window, and how many of those at full size too."""

    working: int
    full: int

    def carried(self) -> "SamplePlan":
        """How many of those each later window gets."""
        return SamplePlan(*(min(_MOST_CARRIED, math.ceil(n * _CARRIED_SHARE)) for n in self))


@dataclass
class Window:
    """Frames that one model serves, with the samples that it is fitted on."""

    first: int
    # For a stream, as many as are known when it is fitted.
    frames: int
    after_cut: bool
    # Those carried from earlier windows come first.
    samples: list[Sample]
    own_samples: int = 0
    timings: list[Timing] = field(default_factory=list)
    changes: ChangeLog | None = None
    # The frame after its last, if there is one.
    following: Timing | None = None
    # For the first window of a part: the window before it, which its background fades in from.
    preceding: "Window | None" = None
    # The numbers of its frozen frames.
    frozen: set[int] = field(default_factory=set)
    # With --plain, in place of samples: every frame, in the shape (frames, samples).
    matrix: Array | None = None
    warnings: list[str] = field(default_factory=list)

    def thin_out(self) -> None:
        """Drop most samples from the middle of each long, steady run: they teach nothing new."""
        carried, own = self.samples[: -self.own_samples], self.samples[-self.own_samples :]
        stride = max(1, len(own) // _STEADY_SAMPLES)
        views = np.array([sample.thumbnail for sample in own])
        changes = np.abs(np.diff(views, axis=0, prepend=views[:1])) > _STEADY_LIGHT
        is_news = changes.mean(axis=(1, 2)) > _STEADY_SHARE
        own = [
            sample
            for at, sample in enumerate(own)
            if at % stride == 0
            or sample.full is not None
            or is_news[max(0, at + 2 - stride) : at + stride].any()
        ]
        self.samples, self.own_samples = carried + own, len(own)

    def divided(self, shots: Sequence[Shot]) -> list["Window"]:
        """A window for each shot, with its samples. Frames between two go to the moving one."""
        own = self.samples[-self.own_samples :]
        self.samples = []
        edges = [
            own[shot.start - 1].number + 1 if shot.is_moving else own[shot.start].number
            for shot in shots[1:]
        ]
        firsts, stops = [self.first, *edges], [*edges, self.first + self.frames]
        return [
            replace(
                self,
                first=first,
                frames=stop - first,
                after_cut=self.after_cut and first == self.first,
                samples=own[shot.start : shot.stop],
                own_samples=shot.stop - shot.start,
                timings=self.timings[first - self.first : stop - self.first],
            )
            for shot, first, stop in zip(shots, firsts, stops, strict=True)
        ]


class _Sampler:
    """Takes every `stride`-th frame, and thins out if the window is longer than expected."""

    def __init__(self, plan: SamplePlan, expected: int) -> None:
        self._plan = plan
        self._stride = max(1.0, expected / plan.working)
        self.samples: list[Sample] = []
        self.seen = self._sweeping = 0
        self._full_every = math.ceil(min(expected, plan.working) / plan.full) if plan.full else 0
        # A header may overstate the length, so a closer sample is kept until this one has enough.
        closer = SamplePlan(min(_ENOUGH, plan.working), min(_ENOUGH, plan.full))
        self._closer = _Sampler(closer, closer.working) if self._stride > 1 else None

    def take(self) -> list[Sample]:
        best = max(self.samples, self._closer.samples if self._closer else [], key=len)
        self.samples, self._closer = [], None
        return best

    def see(self, watched: Watched, grids: Grids) -> None:
        if self._closer is not None and len(self.samples) < min(_ENOUGH, self._plan.working) / 2:
            self._closer.see(watched, grids)
        else:
            self._closer = None
        self.seen += 1
        self._sweeping += watched.is_sweeping
        if self.seen - 1 < len(self.samples) * self._stride:
            return
        if len(self.samples) == self._plan.working:
            self.samples, self._stride = self.samples[::2], 2 * self._stride
            self._limit_full()
            if self.seen - 1 < len(self.samples) * self._stride:
                return
        keeps_full = self._full_every and len(self.samples) % self._full_every == 0
        sample = _sample_of(watched, grids, bool(keeps_full))
        self.samples.append(sample._replace(sweeping=self._sweeping))
        self._sweeping = 0
        self._limit_full()

    def _limit_full(self) -> None:
        if self._plan.full and sum(s.full is not None for s in self.samples) > self._plan.full:
            self._full_every *= 2
            self.samples = [
                sample._replace(full=None) if index % self._full_every else sample
                for index, sample in enumerate(self.samples)
            ]


def _sample_of(watched: Watched, grids: Grids, keeps_full: bool) -> Sample:
    frame = watched.frame
    full = frame.pixels if keeps_full else None
    return Sample(
        frame.timing.number,
        grids.working_of(frame),
        full,
        watched.motion,
        int(watched.is_sweeping),
        frame.is_frozen,
        watched.thumbnail,
    )


def first_pass(
    frames: Iterable[Frame],
    grids: Grids,
    plan: SamplePlan,
    length: int,
    origin: int,
    expected_end: int | None,
    log_from: Callable[[int], ChangeLog | None] = lambda _: None,
) -> Generator[Window]:
    """Windows end at cuts, and every `length` frames from `origin` unless that leaves a stub.

    A window's own samples do not depend on its past, so a part can begin a few windows back.
    """
    sampler: _Sampler | None = None
    window = Window(0, 0, False, [])
    remembered: deque[list[Sample]] = deque(maxlen=REMEMBERED_WINDOWS)

    def closed(sampler: _Sampler, following: Timing | None) -> Window:
        own = sampler.take()
        window.frames, window.own_samples, window.following = sampler.seen, len(own), following
        window.samples += own
        remembered.append(_carried(own, plan.carried()))
        return window

    for watched in watch(frames, grids.full):
        timing = watched.frame.timing
        number = timing.number
        due = _ends_at(number, window.first, length, origin, expected_end)
        if sampler is None or watched.opens_view or due:
            if sampler is not None:
                yield closed(sampler, timing)
            if watched.opens_view:
                remembered.clear()
            carried = [sample for each in remembered for sample in each]
            window = Window(number, 0, watched.opens_view, carried)
            window.changes = log_from(number)
            if window.changes is not None:
                window.changes.learn(carried)
            del carried
            end = number + length - (number - origin) % length
            if not _ends_at(end, number, length, origin, expected_end):
                end += length
            if expected_end is not None and expected_end > number:
                end = min(end, expected_end)
            sampler = _Sampler(plan, end - number)
        sampler.see(watched, grids)
        window.timings.append(timing)
        if watched.frame.is_frozen:
            window.frozen.add(number)
        if window.changes is not None:
            window.changes.see(watched.frame, sampler.samples)
    if sampler is not None:
        yield closed(sampler, None)


def _ends_at(number: int, first: int, length: int, origin: int, expected_end: int | None) -> bool:
    stub_ahead = expected_end is not None and 0 < expected_end - number < length / 4
    return (number - origin) % length == 0 and number - first >= length / 4 and not stub_ahead


def _carried(samples: list[Sample], plan: SamplePlan) -> list[Sample]:
    with_full = [sample for sample in samples if sample.full is not None]
    kept = [with_full[index] for index in spread_out(len(with_full), plan.full)]
    others = spread_out(len(samples), plan.working - len(kept))
    return kept + [samples[index]._replace(full=None) for index in others]


# The least share of a matrix that the lead-in gets, so that a change just ahead is learnt.
_LEAD_IN_SHARE = 0.25


class History:
    """What a stream's fits remember: an even sample of the last `span` frames of one view."""

    def __init__(self, grids: Grids, plan: SamplePlan, span: int) -> None:
        self._grids, self._plan, self._span = grids, plan, span
        self._samples: list[Sample] = []
        # The frames seen.
        self.age = 0

    def see(self, watched: Watched) -> None:
        self.age += 1
        gap = watched.frame.timing.number - self._samples[-1].number
        if gap >= min(self.age, self._span) / self._plan.working:
            self._samples.append(_sample_of(watched, self._grids, bool(self._plan.full)))
            self._thin(self._plan.working)

    def samples_with(self, lead_in: Sequence[Watched]) -> list[Sample]:
        """For a fit. The lead-in follows the frames seen, and then counts among them."""
        # The end of the last lead-in may not have been served, and then begins this one.
        self._samples = [s for s in self._samples if s.number < lead_in[0].frame.timing.number]
        self.age += len(lead_in)
        share = max(_LEAD_IN_SHARE, len(lead_in) / min(self.age, self._span))
        rows = spread_out(len(lead_in), max(1, round(min(share, 1) * self._plan.working)))
        self._thin(self._plan.working - len(rows))
        self._samples += [
            _sample_of(lead_in[row], self._grids, bool(self._plan.full)) for row in rows
        ]
        self._thin(self._plan.working)
        return list(self._samples)

    def _thin(self, most: int) -> None:
        recent = [s for s in self._samples if self._samples[-1].number - s.number < self._span]
        kept = _evenly([sample.number for sample in recent], most)
        full = _evenly(
            [s.number for s in recent if s.number in kept and s.full is not None], self._plan.full
        )
        self._samples = [
            s if s.number in full else s._replace(full=None) for s in recent if s.number in kept
        ]


def _evenly(numbers: list[int], most: int) -> set[int]:
    """At most that many of the rising `numbers`: those with the closest neighbours are dropped."""
    while len(numbers) > max(most, 2):
        del numbers[1 + int(np.subtract(numbers[2:], numbers[:-2]).argmin())]
    return set(numbers[max(0, len(numbers) - most) :])
