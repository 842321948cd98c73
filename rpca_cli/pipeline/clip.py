"""An input as the options shape it: its span, scale, colour and empty scene."""

import contextlib
import itertools
import math
from collections.abc import Callable, Generator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from rpca_cli.media.colour import convert
from rpca_cli.media.frames import BT601, Frame, FrameFormat, Pixels, Timing
from rpca_cli.media.images.pictures import fitted_to, read_frame
from rpca_cli.media.names import VIDEO_SUFFIXES
from rpca_cli.media.opening import open_source
from rpca_cli.media.source import Faults, Skimmed, Source
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.images import order_statistic
from rpca_cli.settings.video import Settings, seconds
from rpca_cli.signals import stop_if_told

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
        self,
        faults: Faults,
        first: int = 0,
        wanted: Wanted | None = None,
        threads: int = 1,
        in_place: bool = False,
    ) -> Generator[Frame]:
        """The chosen frames, decoded.

        Args:
            faults: Gets the damage that is met.
            first: Earlier frames are left out.
            wanted: Is asked about each frame. Those that it refuses are left out.
            threads: How many may decode.
            in_place: Leave the planes in the decoder, for a reader that needs few frames whole.
        """
        first, source = max(first, self._start if isinstance(self._start, int) else 0), self.source
        with contextlib.closing(source.lazy_frames(faults, first, threads)) as decoded:
            while True:
                stop_if_told()
                with self._stopwatch.stage("decode"):
                    frame = next(decoded, None)
                    if frame is None or self._reached(self._end, timing := frame.timing):
                        return
                    if timing.number < first or not self._reached(self._start, timing):
                        continue
                    if wanted is not None and not wanted(timing):
                        continue
                    if frame.format != self.format:
                        pixels = convert(frame.pixels, frame.format, self.format)
                        frame = Frame.of(timing, self.format, pixels)
                    frame.load(in_place)
                yield frame

    def skim(self) -> Generator[Skimmed]:
        """The chosen frames, as `Source.skim` gives them: in the source's own format."""
        with contextlib.closing(self.source.skim()) as skimmed:
            for each in skimmed:
                stop_if_told()
                if self._reached(self._end, each.timing):
                    return
                if self._reached(self._start, each.timing):
                    yield each

    def key_frame(self, skimmed: Skimmed) -> Pixels | None:
        """None unless it can be decoded alone."""
        with self._stopwatch.stage("decode"):
            pixels = skimmed.read() if skimmed.read else None
            return None if pixels is None else convert(pixels, self.source.format, self.format)

    def _reached(self, position: Fraction | int | None, timing: Timing) -> bool:
        if isinstance(position, Fraction):
            return timing.time - self.source.start_time >= position
        return position is not None and timing.number >= position


def _shaped(layout: FrameFormat, settings: Settings) -> FrameFormat:
    if settings.gray:
        layout = replace(layout, channels=1, matrix=BT601 if layout.is_rgb else layout.matrix)
    if settings.plain:
        # The papers' matrix holds each pixel's grey, or its red, green and blue.
        layout = layout.as_grey_or_rgb()
    if settings.scale < 1:
        # Even sizes, because browsers play no others.
        layout = layout.resized(
            *(
                2 * max(1, round(side * settings.scale / 2))
                for side in (layout.width, layout.height)
            )
        )
    return layout


# Frames: enough for a median to shed noise and a passer-by, and the opening that they come from.
_SAMPLED, _OPENING = 15, 3000


def read_empty_scene(path: Path, like: FrameFormat, channel: int | None) -> Pixels:
    """A picture as it is; of a video or a folder of pictures, each pixel's median."""
    if path.suffix.lower() not in VIDEO_SUFFIXES | {".npy"} and not path.is_dir():
        return read_frame(path, like, channel)
    source = open_source(path, None, channel)
    source.match_colours(like)
    stride = math.ceil(min(source.estimated_frames or _OPENING, _OPENING) / _SAMPLED)
    frames = []
    with contextlib.closing(source.lazy_frames(Faults())) as lazy:
        for frame in itertools.islice(lazy, 0, _SAMPLED * stride, stride):
            stop_if_told()
            frames.append(fitted_to(like, frame.pixels, source.format, path))
    return order_statistic(frames, len(frames) // 2)
