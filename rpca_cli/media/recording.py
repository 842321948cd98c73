"""Several files as one recording: their common format, their order, and the gaps between them."""

import contextlib
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.media.clocks import Start, gap_between, is_before, start_of
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import Frame, FrameFormat, Pixels, Timing
from rpca_cli.media.source import FINEST_TICK, Faults, Piece, Skimmed, Source

_FILES_NAMED = 8


class Recording(Source):
    """Frame numbers and times run on: each file begins where the one before it ends.

    A piece has the gap before it, so that results need not hold hours of nothing.

    Args:
        given: Each file in order, with its source or with why it cannot be read. One can be.
    """

    def __init__(self, given: Sequence[tuple[Path, Source | InputError]]) -> None:
        self._sources = sources = [each for _, each in given if isinstance(each, Source)]
        self._left_out = {path: each for path, each in given if isinstance(each, InputError)}
        first = sources[0]
        files = [file for source in sources for file in source.files]
        super().__init__(first.path, [*files, *self._left_out])
        self._after_loss = {
            each for (path, _), (_, each) in itertools.pairwise(given) if path in self._left_out
        }
        self.start_time, self.format = first.start_time, _common_format(sources)
        counts = [source.estimated_frames for source in sources]
        self.estimated_frames = sum(filter(None, counts)) if all(counts) else None
        self._starts = {source: start_of(source) for source in sources}
        self._pieces = {0: Piece(first, 0, first.start_time)}
        self._after_gaps: set[int] = set()

    def follows_gap(self, number: int) -> bool:
        return number in self._after_gaps

    @property
    def pieces(self) -> list[Piece]:
        return list(self._pieces.values())

    @property
    def warnings(self) -> list[str]:
        lines = [f"A file is left out: {error}" for error in self._left_out.values()]
        size = self.format.width, self.format.height
        if scaled := [s for s in self._sources if (s.format.width, s.format.height) != size]:
            lines.append(
                f"Files of another size are scaled to {size[0]}x{size[1]}: {_names(scaled)}."
            )
        lines += _disorder(self._starts) or _overlaps(self.pieces)
        return list(dict.fromkeys([*lines, *(w for each in self._sources for w in each.warnings)]))

    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        start = self._piece_with(skippable)
        number, time = self._pieces[start][1:3]
        is_cut = False
        for index, source in enumerate(self._sources[start:], start):
            piece, own = self._piece(index, number, time, is_cut), Faults()
            frames = source.lazy_frames(own, max(0, skippable - number), threads)
            with contextlib.closing(frames):
                for frame in frames:
                    _pass_on(own, piece, faults)
                    frame.timing = timing = _in_recording(frame.timing, piece)
                    number, time = timing.number + 1, timing.time + timing.duration
                    read = functools.partial(self._pixels, frame)
                    yield frame if frame.format == self.format else Frame(timing, self.format, read)
            is_cut = any(fault.kind == "missing" for fault in own.found)
            _pass_on(own, piece, faults)

    def seek_point_before(self, number: int) -> int:
        piece = self._pieces[self._piece_with(number)]
        return piece.first_frame + piece.source.seek_point_before(number - piece.first_frame)

    def can_skim(self) -> bool:
        return all(source.can_skim() for source in self._sources)

    def skim(self) -> Generator[Skimmed]:
        def converted(read: Callable[[], Pixels | None], layout: FrameFormat) -> Pixels | None:
            return None if (pixels := read()) is None else self._converted(pixels, layout)

        number, time = 0, self.start_time
        for index, source in enumerate(self._sources):
            piece = self._piece(index, number, time, is_cut=False)
            with contextlib.closing(source.skim()) as skimmed:
                for own, size, read in skimmed:
                    timing = _in_recording(own, piece)
                    number, time = timing.number + 1, timing.time + timing.duration
                    yield Skimmed(
                        timing, size, read and functools.partial(converted, read, source.format)
                    )

    def _piece_with(self, number: int) -> int:
        return max(at for at, piece in enumerate(self.pieces) if piece.first_frame <= number)

    def _piece(self, index: int, number: int, time: Fraction, is_cut: bool) -> Piece:
        """It begins at that frame and time, after a file whose end is missing if `is_cut`."""
        if index not in self._pieces:
            source = self._sources[index]
            gap = self._gap(self._pieces[index - 1], time, source, is_cut)
            self._pieces[index] = Piece(source, number, time, gap)
            self._after_gaps.update([number] * (gap != 0))
        return self._pieces[index]

    def _gap(self, before: Piece, end: Fraction, source: Source, is_cut: bool) -> float | None:
        """`before` is over at `end`, and `is_cut` if its last frames are missing."""
        length = float((source.estimated_frames or 0) / source.format.rate)
        first, second = self._starts[before.source], self._starts[source]
        gap = gap_between(first, float(end - before.start), second, length)
        return 0.0 if gap is None and not (is_cut or source in self._after_loss) else gap

    def _pixels(self, frame: Frame) -> Pixels:
        return self._converted(frame.pixels, frame.format)

    def _converted(self, pixels: Pixels, layout: FrameFormat) -> Pixels:
        # Each file chose its own levels for display, but a value means the same in all.
        return convert(pixels, *(replace(f, levels=None) for f in (layout, self.format)))


def _in_recording(own: Timing, piece: Piece) -> Timing:
    time = own.time + piece.start - piece.source.start_time
    return Timing(piece.first_frame + own.number, time, own.duration)


def _common_format(sources: Sequence[Source]) -> FrameFormat:
    """That of the size that most frames have, with a tick that serves every file."""
    first, frames = sources[0], Counter[tuple[int, int]]()
    for source in sources:
        if (own := _samples(source.format)) != (usual := _samples(first.format)):
            raise InputError(
                f"{source.path} {own}, but {first.path} {usual}, so they are not one recording. "
                "To separate each on its own, use rpca batch."
            )
        frames[source.format.width, source.format.height] += source.estimated_frames or 1
    main = max(sources, key=lambda each: frames[each.format.width, each.format.height])
    ticks = [source.format.time_base for source in sources]
    tick = Fraction(
        math.gcd(*(each.numerator for each in ticks)),
        math.lcm(*(each.denominator for each in ticks)),
    )
    return replace(main.format, time_base=max(tick, min(*ticks, FINEST_TICK)))


def _samples(layout: FrameFormat) -> str:
    return f"is {'grey' if layout.channels == 1 else 'in colour'} with {layout.bits} bits a sample"


def _disorder(starts: Mapping[Source, Start]) -> list[str]:
    def compare(first: Source, second: Source) -> int:
        return -1 if is_before(starts[first], starts[second]) else 1

    dated = [source for source, start in starts.items() if start != Start()]
    for earlier, later in itertools.pairwise(dated):
        if is_before(starts[later], starts[earlier]):
            right = sorted(dated, key=functools.cmp_to_key(compare))
            return [
                f"The files are out of order: {later.path.name} was recorded before "
                f"{earlier.path.name}. They are read as given, so an event may be split. By their "
                f"own clocks the order is {_names(right)}."
            ]
    return []


def _overlaps(pieces: Sequence[Piece]) -> list[str]:
    if early := [piece.source for piece in pieces if (piece.gap or 0) < 0]:
        return [
            f"By their own clocks, some files begin before the last is over: {_names(early)}. "
            "An event may be listed twice. For several cameras, use rpca batch."
        ]
    return []


def _names(sources: Sequence[Source]) -> str:
    more = f" and {len(sources) - _FILES_NAMED} more" if len(sources) > _FILES_NAMED else ""
    return ", ".join(source.path.name for source in sources[:_FILES_NAMED]) + more


def _pass_on(own: Faults, piece: Piece, faults: Faults) -> None:
    while own.found:
        fault = own.found.pop(0)
        fault.frame += piece.first_frame
        fault.time += float(piece.start - piece.source.start_time)
        fault.detail = f"{fault.detail} in {piece.source.path.name}".strip()
        faults.add(fault)
