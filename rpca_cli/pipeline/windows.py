"""Divides a clip into windows and keeps an even sample of each, in bounded memory."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rpca_cli.media.frames import Glimpse, Pixels, Timing
from rpca_cli.pipeline.frame_notes import FrameNotes
from rpca_cli.separation.background.samples import Sample
from rpca_cli.separation.camera.cuts import Watched, watch
from rpca_cli.separation.foreground.quiet import CALM
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.order import spread_out

# A window knows samples of this many before it, and so what lies behind someone who stays.
REMEMBERED_WINDOWS = 3
_ENOUGH = 32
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
    first: int
    frames: int
    # False after a cut, and for the first window.
    continues: bool
    # Those carried from earlier windows come first.
    samples: list[Sample]
    own_samples: int = 0
    timings: list[Timing] = field(default_factory=list)
    # As `FrameNotes` has them.
    calm: dict[int, tuple[int, Pixels]] = field(default_factory=dict)
    kept: dict[int, Pixels] = field(default_factory=dict)


class _Sampler:
    """Takes every `stride`-th frame, and thins out if the window is longer than expected."""

    def __init__(self, plan: SamplePlan, expected: int) -> None:
        self._plan = plan
        self._stride = max(1.0, expected / plan.working)
        self.samples: list[Sample] = []
        self.seen = 0
        self._full_every = math.ceil(min(expected, plan.working) / plan.full) if plan.full else 0
        # A header may overstate the length, so a closer sample is kept until this one has enough.
        closer = SamplePlan(min(_ENOUGH, plan.working), min(_ENOUGH, plan.full))
        self._closer = _Sampler(closer, closer.working) if self._stride > 1 else None

    def take(self) -> list[Sample]:
        best = max(self.samples, self._closer.samples if self._closer else [], key=len)
        self.samples, self._closer = [], None
        return best

    def see(self, watched: Watched, working: Callable[[], Pixels]) -> None:
        if self._closer is not None and len(self.samples) < min(_ENOUGH, self._plan.working) / 2:
            self._closer.see(watched, working)
        else:
            self._closer = None
        self.seen += 1
        if self.seen - 1 < len(self.samples) * self._stride:
            return
        if len(self.samples) == self._plan.working:
            self.samples, self._stride = self.samples[::2], 2 * self._stride
            self._limit_full()
            if self.seen - 1 < len(self.samples) * self._stride:
                return
        keeps_full = self._full_every and len(self.samples) % self._full_every == 0
        full = watched.frame.pixels if keeps_full else None
        self.samples.append(
            Sample(
                watched.frame.timing.number, working(), full, watched.motion, watched.is_sweeping()
            )
        )
        self._limit_full()

    def _limit_full(self) -> None:
        if self._plan.full and sum(s.full is not None for s in self.samples) > self._plan.full:
            self._full_every *= 2
            self.samples = [
                sample._replace(full=None) if index % self._full_every else sample
                for index, sample in enumerate(self.samples)
            ]


def survey(
    frames: Iterable[Glimpse],
    grids: Grids,
    plan: SamplePlan,
    length: int,
    origin: int,
    expected_end: int | None,
    notes_calm: bool = False,
    most_kept: int = 0,
) -> Iterator[Window]:
    """Windows end at cuts, and every `length` frames from `origin` unless that leaves a stub.

    A window's own samples do not depend on its past, so a part can begin a few windows back.
    """
    sampler: _Sampler | None = None
    window, notes = Window(0, 0, False, []), FrameNotes(grids, 0)
    remembered: deque[list[Sample]] = deque(maxlen=REMEMBERED_WINDOWS)
    for watched in watch(frames, grids.full):
        number = watched.frame.timing.number
        due = _ends_at(number, window.first, length, origin, expected_end)
        if sampler is None or watched.opens_view or due:
            continues = sampler is not None and not watched.opens_view
            if sampler is not None:
                _closed(window, sampler, notes)
                remembered.append(_carried(window.samples[-window.own_samples :], plan.carried()))
                yield window
            if not continues:
                remembered.clear()
            window = Window(number, 0, continues, [s for each in remembered for s in each])
            end = number + length - (number - origin) % length
            if not _ends_at(end, number, length, origin, expected_end):
                end += length
            if expected_end is not None and expected_end > number:
                end = min(end, expected_end)
            sampler, notes = _Sampler(plan, end - number), FrameNotes(grids, most_kept)
        working = functools.cache(functools.partial(grids.working_of, watched.frame))
        sampler.see(watched, working)
        window.timings.append(watched.frame.timing)
        if notes_calm:
            notes.see(sampler.samples[-1], number, watched.motion.max() < CALM, working)
    if sampler is not None:
        yield _closed(window, sampler, notes)


def _ends_at(number: int, first: int, length: int, origin: int, expected_end: int | None) -> bool:
    stub_ahead = expected_end is not None and 0 < expected_end - number < length / 4
    return (number - origin) % length == 0 and number - first >= length / 4 and not stub_ahead


def _closed(window: Window, sampler: _Sampler, notes: FrameNotes) -> Window:
    notes.close()
    window.calm, window.kept = notes.calm, notes.kept
    own = sampler.take()
    window.frames, window.own_samples = sampler.seen, len(own)
    window.samples += own
    return window


def _carried(samples: list[Sample], plan: SamplePlan) -> list[Sample]:
    with_full = [sample for sample in samples if sample.full is not None]
    kept = [with_full[index] for index in spread_out(len(with_full), plan.full)]
    others = spread_out(len(samples), plan.working - len(kept))
    return kept + [samples[index]._replace(full=None) for index in others]
