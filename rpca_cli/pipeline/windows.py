"""Divides a clip into windows and keeps an even sample of each, in bounded memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rpca_cli.media.frames import Frame, Pixels
from rpca_cli.separation.camera.cuts import mark_cuts
from rpca_cli.separation.grids import Grids

_CARRY_EVERY = 5


class Sample(NamedTuple):
    working: Pixels
    # Kept for some samples, when the full frame holds more than the working one.
    full: Pixels | None


class SamplePlan(NamedTuple):
    """How many frames are kept of a window, and how many of those at full size too."""

    working: int
    full: int


@dataclass
class Window:
    first: int
    frames: int
    # False after a cut, and for the first window.
    continues: bool
    # A window that continues begins with a few of the last window's samples, so that
    # it knows what lies behind things that stand still all through it.
    samples: list[Sample]


class _Sampler:
    """Takes every `stride`-th frame, and thins out if the window is longer than expected."""

    def __init__(self, grids: Grids, plan: SamplePlan, expected: int) -> None:
        self._grids, self._plan = grids, plan
        self._stride = max(1.0, expected / plan.working)
        self.samples: list[Sample] = []
        self.seen = 0
        self._full_every = math.ceil(min(expected, plan.working) / plan.full) if plan.full else 0

    def see(self, pixels: Pixels) -> None:
        self.seen += 1
        if self.seen - 1 < len(self.samples) * self._stride:
            return
        if len(self.samples) == self._plan.working:
            self.samples, self._stride = self.samples[::2], 2 * self._stride
            self._limit_full()
            if self.seen - 1 < len(self.samples) * self._stride:
                return
        keeps_full = self._full_every and len(self.samples) % self._full_every == 0
        self.samples.append(Sample(self._grids.to_working(pixels), pixels if keeps_full else None))
        self._limit_full()

    def _limit_full(self) -> None:
        if sum(sample.full is not None for sample in self.samples) > self._plan.full:
            self._full_every *= 2
            self.samples = [
                Sample(sample.working, None if index % self._full_every else sample.full)
                for index, sample in enumerate(self.samples)
            ]


def survey(
    frames: Iterable[Frame],
    grids: Grids,
    plan: SamplePlan,
    length: int,
    origin: int,
    expected_end: int | None,
) -> Iterator[Window]:
    """Windows end at cuts, and every `length` frames from `origin` unless that leaves a stub."""
    sampler: _Sampler | None = None
    window = Window(0, 0, False, [])
    for frame, cut in mark_cuts(frames, grids.full):
        number = frame.timing.number
        due = _ends_at(number, window.first, length, origin, expected_end)
        if sampler is None or cut or due:
            continues = sampler is not None and not cut
            carried: list[Sample] = []
            if sampler is not None:
                carried = _carried(sampler.samples) if continues else []
                yield _closed(window, sampler)
            window = Window(number, 0, continues, carried)
            end = number + length - (number - origin) % length
            if not _ends_at(end, number, length, origin, expected_end):
                end += length
            if expected_end is not None and expected_end > number:
                end = min(end, expected_end)
            joins_midway = sampler is None and number > origin
            own = _less_carried(plan) if continues or joins_midway else plan
            sampler = _Sampler(grids, own, end - number)
        sampler.see(frame.pixels)
    if sampler is not None:
        yield _closed(window, sampler)


def _ends_at(number: int, first: int, length: int, origin: int, expected_end: int | None) -> bool:
    stub_ahead = expected_end is not None and 0 < expected_end - number < length / 4
    return (number - origin) % length == 0 and number - first >= length / 4 and not stub_ahead


def _closed(window: Window, sampler: _Sampler) -> Window:
    window.frames = sampler.seen
    window.samples += sampler.samples
    sampler.samples = []
    return window


def _carried(samples: list[Sample]) -> list[Sample]:
    """Every few samples, with and without a full frame alike."""
    with_full = [sample for sample in samples if sample.full is not None]
    without = [sample for sample in samples if sample.full is None]
    return with_full[::_CARRY_EVERY] + without[::_CARRY_EVERY]


def _less_carried(plan: SamplePlan) -> SamplePlan:
    """Room for the most that can be carried, so a window's samples do not depend on its past."""
    working, full = (count - math.ceil(count / _CARRY_EVERY) for count in plan)
    return SamplePlan(working - 1, max(min(plan.full, 1), full))
