"""An input as the options shape it: a span of its frames, scaled, perhaps grey."""

import contextlib
from collections.abc import Callable, Generator
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

from rpca_cli.media.colour import convert
from rpca_cli.media.frames import BT601, Frame, FrameFormat, Glimpse, Pixels, Timing
from rpca_cli.media.source import Borrowed, Faults, Source
from rpca_cli.settings.video import Settings, seconds
from rpca_cli.signals import stop_if_told
from rpca_cli.stopwatch import Stopwatch

Item = TypeVar("Item")
Wanted = Callable[[Timing], bool]


class Clip:
    def __init__(self, source: Source, settings: Settings, stopwatch: Stopwatch) -> None:
        self.source, self._stopwatch = source, stopwatch
        self.format = _shaped(source.format, settings)
        self._start, self._end = (
            seconds(position) if isinstance(position, str) else position
            for position in (settings.start or 0, settings.end)
        )

    @property
    def expected_start(self) -> int:
        return self._expected(self._start)

    @property
    def expected_end(self) -> int | None:
        ends = [self.source.estimated_frames, self._end and self._expected(self._end)]
        return min((int(end) for end in ends if end), default=None)

    @property
    def expected_frames(self) -> int | None:
        return self.expected_end and max(1, self.expected_end - self.expected_start)

    def _expected(self, position: Fraction | int | None) -> int:
        return position if isinstance(position, int) else round((position or 0) * self.format.rate)

    def frames(
        self, faults: Faults, first: int = 0, wanted: Wanted | None = None, threads: int = 1
    ) -> Generator[Frame]:
        """The chosen frames whose numbers are `first` or more. `wanted` is asked about each."""
        return self._read(self._frame, faults, first, wanted, threads)

    def glimpses(
        self, faults: Faults, first: int = 0, wanted: Wanted | None = None, threads: int = 1
    ) -> Generator[Glimpse]:
        return self._read(self._glimpse, faults, first, wanted, threads)

    def _frame(self, timing: Timing, pixels: Callable[[], Pixels]) -> Frame:
        return Frame(convert(pixels(), self.source.format, self.format), timing)

    def _glimpse(self, timing: Timing, pixels: Callable[[], Pixels]) -> Glimpse:
        if isinstance(pixels, Borrowed) and self.source.format == self.format:
            return Glimpse(pixels.planes(), timing)
        return Glimpse.of(self._frame(timing, pixels), self.format)

    def _read(
        self,
        make: Callable[[Timing, Callable[[], Pixels]], Item],
        faults: Faults,
        first: int,
        wanted: Wanted | None,
        threads: int,
    ) -> Generator[Item]:
        first = max(first, self._start if isinstance(self._start, int) else 0)
        with contextlib.closing(self.source.lazy_frames(faults, first, threads)) as decoded:
            while True:
                stop_if_told()
                with self._stopwatch.stage("decode"):
                    timing, pixels = next(decoded, (None, None))
                    if timing is None or pixels is None or self._reached(self._end, timing):
                        return
                    if timing.number < first or not self._reached(self._start, timing):
                        continue
                    if wanted is not None and not wanted(timing):
                        continue
                    frame = make(timing, pixels)
                yield frame

    def _reached(self, position: Fraction | int | None, timing: Timing) -> bool:
        if isinstance(position, Fraction):
            return timing.time - self.source.start_time >= position
        return position is not None and timing.number >= position


def _shaped(kind: FrameFormat, settings: Settings) -> FrameFormat:
    if settings.gray:
        kind = replace(kind, channels=1, matrix=BT601 if kind.is_rgb else kind.matrix)
    if settings.scale < 1:
        # Even sizes, because browsers play no others.
        kind = kind.resized(
            *(2 * max(1, round(side * settings.scale / 2)) for side in (kind.width, kind.height))
        )
    return kind
