"""Inputs made of pictures: one file of them, or many files in a row."""

import contextlib
import functools
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.colour import convert, quantise
from rpca_cli.media.frames import Frame, FrameFormat, Image, Pixels, Timing
from rpca_cli.media.images.photos import shared_photo
from rpca_cli.media.images.pictures import as_frame, photo_to_match, picture_format
from rpca_cli.media.images.readers import Look, StackReader, Unreadable, unreadable
from rpca_cli.media.images.tags import differ, recoloured
from rpca_cli.media.levels import FRAMES_FOR_USUAL, MENDED_NOTE, SAMPLED_FRAMES, Mender, with_levels
from rpca_cli.media.source import (
    ASSUMED_RATE,
    DEFAULT_RATE,
    Fault,
    Faults,
    Source,
    check_colour,
    clock_for,
)

# An 8-bit copy of 16-bit data may hold the same numbers, or the top of 10, 12 or 14 bits.
_COPY_GAINS = (1, 4, 16, 64)
# Pictures of one scene are about this close in brightness, as a ratio.
_SAME_BRIGHTNESS = 1.5


class Stack(Source):
    """All the pictures together decide the size, depth and colour, never the first alone."""

    estimated_frames: int
    # A picture as it is decoded, turned upright and put in planes.
    buffered_frames = 3

    def __init__(
        self, path: Path, readers: Sequence[StackReader], fps: Fraction | None, channel: int | None
    ) -> None:
        super().__init__(path, [reader.path for reader in readers])
        self._readers, self._channel = readers, channel
        self._places = [(reader, index) for reader in readers for index in range(len(reader.looks))]
        self.estimated_frames = len(self._places)
        for reader in readers:
            for note in reader.notes:
                self.note(note)
        looks = [
            look
            for reader in readers
            if not isinstance(reader, Unreadable)
            for look in reader.looks
        ]
        self._check_readable()
        if channel is not None and not any(reader.picks_channel for reader in readers):
            check_colour(path, any(look.is_colour for look in looks), channel)
            looks = [look._replace(is_colour=False) for look in looks]
        self.format = self._timed(self._common_format(looks), fps)
        self._gains: dict[int, float] = {}
        self._share_colours()
        # A colour profile says what each number means, so there is no range to guess.
        photo = self.format.photo
        if not (photo and photo.profile and self.format.is_rgb and self.format.bits < 32):
            self._match_depths()
            self.format = with_levels(self.format, self._samples(SAMPLED_FRAMES))
        self._mender = Mender(self.format, functools.partial(self._samples, FRAMES_FOR_USUAL))

    def _check_readable(self) -> None:
        if not self._places:
            raise InputError(f"{self.path} holds no frames. Give a stack with at least one.")
        first: InputError | None = None
        with contextlib.closing(_pictures(self._places)) as pictures:
            for picture in pictures:
                if not isinstance(picture, InputError):
                    return
                first = first or picture
        raise InputError(str(first))

    def _common_format(self, looks: Sequence[Look]) -> FrameFormat:
        (width, height), usual = Counter(look[:2] for look in looks).most_common(1)[0]
        coloured, depths = sum(look.is_colour for look in looks), {look.bits for look in looks}
        total = len(looks)
        if usual < total:
            self.note(
                f"has pictures of different sizes: {total - usual} of {total} are scaled to "
                f"{width}x{height}."
            )
        if 0 < coloured < total:
            self.note(
                f"mixes grey and colour: {total - coloured} of {total} pictures are grey, and may "
                "look like change. To compare brightness alone, give --gray."
            )
        if len(depths) > 1:
            listed = " and ".join(map(str, sorted(depths)))
            self.note(f"mixes depths of {listed} bits. All are scaled to match the deepest.")
        return picture_format(Look(width, height, coloured > 0, max(depths)))

    def _timed(self, layout: FrameFormat, fps: Fraction | None) -> FrameFormat:
        stated = [step for reader in self._readers for step in reader.durations or ()]
        if fps is not None or not stated:
            if fps is None and self.estimated_frames > 1:
                self.note(ASSUMED_RATE)
            rate = fps or DEFAULT_RATE
            self._durations = [1 / rate] * self.estimated_frames
            return replace(layout, rate=rate, time_base=1 / rate)
        usual = statistics.median_low(stated)
        if len(stated) < self.estimated_frames:
            self.note(f"states only some frames' times. The others last {float(usual):g} s each.")
        steps = [step for r in self._readers for step in r.durations or [usual] * len(r.looks)]
        rate, tick = clock_for(steps)
        self._durations = [max(1, round(step / tick)) * tick for step in steps]
        return replace(layout, rate=rate, time_base=tick)

    def _share_colours(self) -> None:
        if (photo := shared_photo(self._readers)) is None:
            return
        primaries, transfer = photo.hdr or (self.format.primaries, self.format.transfer)
        self.format = replace(self.format, primaries=primaries, transfer=transfer, photo=photo)
        self.match_colours(self.format)
        profiles = [reader.photo.profile for reader in self._readers if reader.photo]
        if others := sum(differ(each, photo.profile) for each in profiles):
            self.note(
                f"mixes colour profiles: {others} of {len(profiles)} photos are converted to "
                "that of the others."
            )

    def match_colours(self, like: FrameFormat) -> None:
        for reader in self._readers:
            reader.like = photo_to_match(like, reader.photo)

    def _match_depths(self) -> None:
        """Pictures of fewer bits are scaled to full range, unless another gain matches better."""
        by_depth: dict[int, list[tuple[StackReader, int]]] = {}
        for reader, index in self._places:
            if not isinstance(reader, Unreadable):
                by_depth.setdefault(reader.looks[index].bits, []).append((reader, index))
        if len(by_depth) == 1:
            return
        brightness = {
            bits: float(np.median(values))
            for bits, places in by_depth.items()
            if (values := [np.nanmedian(each) for each in _spread(places, 5)])
        }
        deepest = brightness.get(self.format.bits, 0.0)
        for bits, own in brightness.items():
            for gain in _COPY_GAINS:
                if 0 < deepest / _SAME_BRIGHTNESS < gain * own < deepest * _SAME_BRIGHTNESS:
                    self._gains[bits] = gain

    def _samples(self, count: int) -> Iterator[Pixels]:
        return map(self._converted, _spread(self._places, count))

    def _converted(self, picture: Image) -> Pixels:
        picture, target = np.atleast_3d(picture), replace(self.format, levels=None)
        if self._channel is not None and target.channels == 1 and picture.shape[2] >= 3:
            picture = picture[..., self._channel]
        pixels, layout = as_frame(picture)
        if layout.bits != target.bits and (gain := self._gains.get(layout.bits)):
            pixels = quantise(pixels * np.float32(gain), target)
            layout = replace(layout, bits=target.bits)
        return convert(pixels, layout, target)

    def frame(self, timing: Timing, picture: Image) -> Frame:
        return Frame(timing, self.format, functools.partial(self._pixels, picture))

    def _pixels(self, picture: Image) -> Pixels:
        pixels = self._converted(picture)
        if self.format.bits == 32 and self._mender.mend(pixels):
            self.note(MENDED_NOTE)
        return pixels

    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        number, time = 0, Fraction(0)
        with contextlib.closing(_pictures(self._places)) as pictures:
            steps = zip(self._places, self._durations, pictures, strict=True)
            for (reader, index), step, picture in steps:
                label = reader.path.name if len(self._readers) > 1 else ""
                if isinstance(picture, InputError):
                    count = None if isinstance(reader, Unreadable) and reader.may_hold_many else 1
                    faults.add(Fault("missing", number, float(time), count, label))
                else:
                    yield self.frame(Timing(number, time, step), picture)
                    number += 1
                time += step
                if reader.is_cut and index == len(reader.looks) - 1:
                    cut = f"where {label or 'the file'} is cut"
                    faults.add(Fault("missing", number, float(time), None, cut))


def _pictures(places: Iterable[tuple[StackReader, int]]) -> Generator[Image | InputError]:
    """Each picture, or why it cannot be read. Only one file is open at a time."""
    for reader, group in itertools.groupby(places, key=lambda place: place[0]):
        with contextlib.ExitStack() as files:
            read = None
            for _, index in group:
                picture: Image | InputError
                try:
                    read = read or files.enter_context(reader.reading())
                    picture = recoloured(read(index), reader.photo, reader.like)
                except MemoryError:
                    raise
                except Exception as error:
                    picture = unreadable(reader.path, error)
                yield picture


def _spread(places: Sequence[tuple[StackReader, int]], count: int) -> Iterator[Image]:
    """Up to `count` readable pictures from all over."""
    spread = _pictures(places[:: math.ceil(len(places) / count)])
    found = False
    for picture in spread:
        if not isinstance(picture, InputError):
            found = True
            yield picture
    if not found:
        readable = (each for each in _pictures(places) if not isinstance(each, InputError))
        yield from itertools.islice(readable, count)
