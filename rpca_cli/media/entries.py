"""Finds the key frames whose packet numbers are sure to be their frame numbers."""

import bisect
import contextlib
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import av
import av.logging
from av.video.frame import PictureType

from rpca_cli.media.decoding import START, Entry, Tally, decode, open_container, packets_of

_LONGEST_REORDER = 32


class _Key(NamedTuple):
    number: int
    pts: int
    # In bytes.
    position: int | None
    # The time of the next frame, if there is one.
    following: float = math.inf


class _Walk(NamedTuple):
    keys: list[_Key]
    # How many packets were asked for, and how many came before any that is in doubt.
    asked: float
    sound: float


class Entries:
    def __init__(self, path: Path, index: int) -> None:
        self._path, self._index = path, index
        self._walk = _Walk([], 0, 0)
        self._last = START

    def before(self, frame: int) -> Entry:
        """The last one up to `frame`."""
        reach = frame + _LONGEST_REORDER
        if reach > self._walk.asked:
            # Twice as far each time, so that all walks together cost as much as two.
            self._walk = self._walked(max(reach, 2 * int(self._walk.asked)))
        keys, _, sound = self._walk
        place = bisect.bisect_right(keys, frame, key=lambda key: key.number)
        if place == 0 or reach > sound:
            return START
        key, entry = keys[place - 1], self._last
        if entry.skipped != key.number:
            entry = Entry(key.number, key.pts if self._can_seek(key) else None)
            self._last = entry = entry if self._opens_with(entry, key.pts, key.following) else START
        return entry

    def _walked(self, count: int) -> _Walk:
        keys: list[_Key] = []
        latest, earliest, sound = -math.inf, math.inf, math.inf
        with open_container(self._path) as container, av.logging.Capture() as complaints:
            one_frame_a_packet = container.format.name.startswith(("mov", "matroska"))
            if not one_frame_a_packet or container.streams[self._index].codec_context.name == "vp8":
                return _Walk([], math.inf, 0)
            packets = itertools.islice(packets_of(container, self._index, Tally()), count)
            number = -1
            for number, packet in enumerate(packets):
                is_odd = packet.pts is None or packet.is_discard or packet.is_corrupt
                if is_odd or complaints or (number == 0 and not packet.is_keyframe):
                    sound = number
                    break
                # A frame shown before a key frame needs the packets before it.
                while keys and packet.pts <= keys[-1].pts:
                    keys.pop()
                if keys and packet.pts < keys[-1].following:
                    keys[-1] = keys[-1]._replace(following=packet.pts)
                if packet.is_keyframe and packet.pts > latest and number > 0:
                    keys.append(_Key(number, packet.pts, packet.pos))
                latest, earliest = max(latest, packet.pts), min(earliest, packet.pts)
            sound = min(sound, number + 1) if complaints else sound
        # A decoder holds frames back until its picture is whole. With intra refresh that is long
        # after a key frame, and if it is so at the start, packet numbers are not frame numbers.
        if keys and not self._opens_with(START, earliest):
            return _Walk([], math.inf, 0)
        return _Walk(keys, count if sound == math.inf and number + 1 == count else math.inf, sound)

    def _can_seek(self, key: _Key) -> bool:
        """A file's index may be missing or wrong."""
        with open_container(self._path) as container, contextlib.suppress(av.FFmpegError):
            container.seek(key.pts, stream=container.streams[self._index])
            found = next(packets_of(container, self._index, Tally()), None)
            return found is not None and (found.pts, found.pos) == (key.pts, key.position)
        return False

    def _opens_with(self, entry: Entry, pts: float, following: float = math.inf) -> bool:
        """Whether decoding from there begins with a whole picture, and frames of those times.

        Times in decoding order hide an open GOP, whose first B-frames the decoder then drops.
        """
        with open_container(self._path) as container:
            frames = decode(container, self._index, Tally(), entry)
            first = next(frames, None)
            if following < math.inf and (
                (second := next(frames, None)) is None or second.frame.pts != following
            ):
                return False
        if first is None or first.complaints or first.frame.is_corrupt:
            return False
        return first.frame.pts == pts and first.frame.pict_type == PictureType.I
