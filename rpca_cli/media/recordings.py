"""Several files as one recording, as dashcams and recorders split them."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import FrameFormat, Pixels, Timing
from rpca_cli.media.source import Faults, LazyFrame, Piece, Source

# As a ratio. A recorder that drops frames states each file's own mean rate.
_RATE_SLACK = 1.1
# In seconds. FFmpeg holds a tick and a frame's ticks in 32 bits.
_FINEST_TICK = Fraction(1, 10**6)


class Recording(Source):
    """Frame numbers and times run on: each file begins where the one before it ends."""

    def __init__(self, sources: Sequence[Source]) -> None:
        first = sources[0]
        super().__init__(first.path, [file for source in sources for file in source.files])
        for other in sources[1:]:
            if difference := _difference(first.format, other.format):
                raise InputError(
                    f"{other.path} {difference[1]}, but {first.path} {difference[0]}, so they are "
                    "not one recording. To separate each on its own, use rpca batch."
                )
        self._sources, self.start_time = sources, first.start_time
        ticks = [source.format.time_base for source in sources]
        tick = Fraction(
            math.gcd(*(each.numerator for each in ticks)),
            math.lcm(*(each.denominator for each in ticks)),
        )
        self.format = replace(first.format, time_base=max(tick, min(*ticks, _FINEST_TICK)))
        counts = [source.estimated_frames for source in sources]
        self.estimated_frames = sum(filter(None, counts)) if all(counts) else None
        self._pieces = {0: Piece(first, 0, first.start_time)}

    @property
    def pieces(self) -> list[Piece]:
        return list(self._pieces.values())

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(line for source in self._sources for line in source.warnings))

    def lazy_frames(
        self, faults: Faults, skippable: int = 0, threads: int = 1
    ) -> Generator[LazyFrame]:
        entry = max(at for at, piece in enumerate(self.pieces) if piece.first_frame <= skippable)
        _, number, time = self._pieces[entry]
        for index, source in enumerate(self._sources[entry:], entry):
            piece = self._pieces[index] = Piece(source, number, time)
            own, shift = Faults(), time - source.start_time
            frames = source.lazy_frames(own, max(0, skippable - number), threads)
            with contextlib.closing(frames):
                for timing, pixels in frames:
                    _pass_on(own, piece, faults)
                    moved = Timing(
                        piece.first_frame + timing.number, timing.time + shift, timing[2]
                    )
                    number, time = moved.number + 1, moved.time + moved.duration
                    converted = functools.partial(self._pixels, pixels, source.format)
                    yield moved, pixels if source.format == self.format else converted
            _pass_on(own, piece, faults)

    def _pixels(self, pixels: Callable[[], Pixels], kind: FrameFormat) -> Pixels:
        # Each file chose its own levels for display, but a value means the same in all.
        return convert(pixels(), replace(kind, levels=None), replace(self.format, levels=None))


def _pass_on(own: Faults, piece: Piece, faults: Faults) -> None:
    while own.found:
        fault = own.found.pop(0)
        fault.frame += piece.first_frame
        fault.time += float(piece.start - piece.source.start_time)
        fault.detail = f"{fault.detail} in {piece.source.path.name}".strip()
        faults.add(fault)


def _difference(first: FrameFormat, other: FrameFormat) -> list[str] | None:
    """What to say of each, if they cannot be from one camera."""
    traits: list[Callable[[FrameFormat], str]] = [
        lambda kind: f"is {kind.width}x{kind.height}",
        lambda kind: "is grey" if kind.channels == 1 else "is in colour",
        lambda kind: f"has {kind.bits} bits a sample",
    ]
    if not 1 / _RATE_SLACK < first.rate / other.rate < _RATE_SLACK:
        traits.append(lambda kind: f"has {float(kind.rate):.4g} frames a second")
    return next(([say(first), say(other)] for say in traits if say(first) != say(other)), None)


class Stretch(NamedTuple):
    """Frames of one file, with their times in that file."""

    source: Source
    first_frame: int
    frames: int
    start: Fraction
    end: Fraction


def stretches_of(source: Source, frames: range, start: float, end: float) -> list[Stretch]:
    """Where those frames of a recording, which have been read, lie in its files."""
    found, pieces = [], source.pieces
    for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
        first = max(frames.start, piece.first_frame)
        stop = min(frames.stop, following.first_frame) if following else frames.stop
        if first < stop:
            begins = Fraction(start) if first == frames.start else piece.start
            ends = following.start if following and stop < frames.stop else Fraction(end)
            shift, tick = piece.source.start_time - piece.start, source.format.time_base
            times = (round((time + shift) / tick) * tick for time in (begins, ends))
            found.append(Stretch(piece.source, first - piece.first_frame, stop - first, *times))
    return found
