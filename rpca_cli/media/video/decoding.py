"""Decodes one stream of a local file from its start or a seek point, noting any damage.

With frame threads FFmpeg cannot say which frame an error belongs to. So they are used only until
the first sign of damage, and one thread goes on from there.
"""

import bisect
import contextlib
import heapq
import itertools
import logging
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import av.logging
from av.container import InputContainer
from av.video.frame import PictureType

from rpca_cli.media.source import MAX_PIXELS

_MOST_FAILED_READS = 100
# PyAV 18 must be told to bear a title that is not UTF-8. From 19 on it does, and takes no argument.
_ANY_METADATA: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
)

# FFmpeg's errors are evidence for us and noise for the user.
av.logging.set_level(av.logging.ERROR)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())
logging.getLogger("libav").propagate = False


@contextlib.contextmanager
def open_container(
    path: Path, tally: "Tally | None" = None, **options: str
) -> Iterator[InputContainer]:
    with path.open("rb") as file, demuxer(_Unnamed(file, path.suffix), tally, **options) as opened:
        yield opened


def demuxer(file: Any, tally: "Tally | None" = None, **options: str) -> InputContainer:
    """FFmpeg gets an open file and no protocols, so no name or playlist can lead it elsewhere."""
    options |= {"protocol_whitelist": "none", "max_pixels": str(MAX_PIXELS), "pattern_type": "none"}
    with av.logging.Capture() as complaints:
        opened: InputContainer = av.open(file, "r", options=options, **_ANY_METADATA)
    if tally is not None:
        tally.damaged_opening = any(name == opened.format.name for _, name, _ in complaints)
    return opened


class _Unnamed:
    """A file that shows FFmpeg its suffix alone, and fails seeks as C does, without raising."""

    def __init__(self, file: Any, suffix: str) -> None:
        self.name = "input" + (suffix if suffix[1:].isalnum() and suffix.isascii() else "")
        self.read, self.tell, self._seek = file.read, file.tell, file.seek

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return int(self._seek(offset, whence))
        except (OSError, ValueError, OverflowError):
            return -1


class Decoded(NamedTuple):
    frame: av.VideoFrame
    # Since the frame before: packets that could not be decoded, and whether anything complained.
    rejected: int
    complaints: bool


@dataclass
class Tally:
    """What decoding has met besides frames: damage, and how far it came."""

    # Opening a file reads its first seconds ahead, so damage in those is reported only then.
    damaged_opening: bool = False
    packets: int = 0
    rejected_at_end: int = 0
    complaints_at_end: bool = False
    # The latest time that any stream reached, sound included.
    reached: Fraction = Fraction(0)


class SeekPoint(NamedTuple):
    """Where decoding may begin: after this many packets, which is also the frame's number."""

    skipped: int = 0
    # Given if seeking to it is known to reach that very packet.
    pts: int | None = None


START = SeekPoint()


def prepared_decoder(container: InputContainer, index: int, threads: int = 1) -> Any:
    """The stream's own, held to our limit on a frame's size."""
    codec: Any = container.streams[index].codec_context
    codec.thread_count, codec.options = threads, {"max_pixels": str(MAX_PIXELS)}
    return codec


def decode(
    container: InputContainer, index: int, tally: Tally, seek_point: SeekPoint = START
) -> Generator[Decoded]:
    codec = prepared_decoder(container, index)
    ready: deque[av.VideoFrame] = deque()
    packets = _packets_from(container, index, tally, seek_point)
    while True:
        with av.logging.Capture() as complaints:
            packet = next(packets, None)
            try:
                ready.extend(codec.decode(packet))
            except av.FFmpegError:
                tally.rejected_at_end += packet is not None
        tally.complaints_at_end |= bool(complaints) or (packet is not None and packet.is_corrupt)
        while ready:
            yield Decoded(ready.popleft(), tally.rejected_at_end, tally.complaints_at_end)
            tally.rejected_at_end = 0
            tally.complaints_at_end &= packet is None
        if packet is None:
            return


def decode_on_threads(
    path: Path,
    container: InputContainer,
    index: int,
    tally: Tally,
    seek_point: SeekPoint,
    threads: int,
    seek_point_before: Callable[[int], SeekPoint],
) -> Generator[Decoded]:
    """As `decode`, on threads. `seek_point_before` says where a frame's decoding may begin."""
    codec = prepared_decoder(container, index, threads)
    codec.thread_type = "FRAME"
    packets = _packets_from(container, index, tally, seek_point)
    # The count is the whole process's, so the decoder's threads add to it. Another reader's
    # errors do too, which costs only time.
    errors, reached = av.logging.get_last_error()[0], seek_point.skipped
    try:
        while True:
            packet = next(packets, None)
            frames = codec.decode(packet)
            is_damaged = any(each.is_corrupt for each in (*frames, packet) if each is not None)
            if is_damaged or tally.complaints_at_end or av.logging.get_last_error()[0] != errors:
                break
            for frame in frames:
                yield Decoded(frame, 0, False)
            reached += len(frames)
            if packet is None:
                return
    except av.FFmpegError:
        pass
    finally:
        # A thread that logs needs the GIL, which closing the decoder would hold while it waits.
        codec.flush_buffers()
    tally.packets, tally.complaints_at_end = 0, False
    seek_point = max(seek_point, seek_point_before(reached), key=lambda each: each.skipped)
    with open_container(path) as again:
        yield from itertools.islice(
            decode(again, index, tally, seek_point), reached - seek_point.skipped, None
        )


def _packets_from(
    container: InputContainer, index: int, tally: Tally, seek_point: SeekPoint
) -> Iterator[Any]:
    if seek_point.pts is None:
        return itertools.islice(packets_of(container, index, tally), seek_point.skipped, None)
    container.seek(seek_point.pts, stream=container.streams[index])
    tally.packets = seek_point.skipped
    return packets_of(container, index, tally)


def packets_of(container: InputContainer, index: int, tally: Tally) -> Iterator[Any]:
    for _ in range(_MOST_FAILED_READS):
        try:
            for packet in container.demux():
                if packet.pts is not None and packet.time_base:
                    end = (packet.pts + (packet.duration or 0)) * packet.time_base
                    tally.reached = max(tally.reached, end)
                if packet.stream.index == index and packet.size:
                    tally.packets += 1
                    yield packet
            return
        except (av.FFmpegError, IndexError):
            # IndexError is PyAV's answer to a stream that damage made appear.
            tally.complaints_at_end = True


_LONGEST_REORDER = 32


def packets_as_shown(container: InputContainer, index: int) -> Iterator[Any]:
    """In the order of their times, which all of them must have."""
    waiting: list[tuple[int, int, Any]] = []
    for number, packet in enumerate(packets_of(container, index, Tally())):
        heapq.heappush(waiting, (packet.pts, number, packet))
        if len(waiting) > _LONGEST_REORDER:
            yield heapq.heappop(waiting)[2]
    yield from (packet for *_, packet in sorted(waiting))


def decode_alone(codec: Any, packet: Any) -> av.VideoFrame | None:
    """A key frame's picture, if it is whole."""
    with av.logging.Capture() as complaints:
        try:
            frames = [*codec.decode(packet), *codec.decode(None)]
        except av.FFmpegError:
            frames = []
        codec.flush_buffers()
    is_whole = len(frames) == 1 and not (complaints or frames[0].is_corrupt)
    return frames[0] if is_whole else None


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


class SeekPoints:
    """Finds the key frames whose packet numbers are sure to be their frame numbers."""

    def __init__(self, path: Path, index: int) -> None:
        self._path, self._index = path, index
        self._walk = _Walk([], 0, 0)
        self._last = START

    def before(self, frame: int) -> SeekPoint:
        """The last seek point at or before `frame`."""
        reach = frame + _LONGEST_REORDER
        if reach > self._walk.asked:
            # Doubling the reach keeps the total cost linear in the file's length.
            self._walk = self._walked(max(reach, 2 * int(self._walk.asked)))
        keys, _, sound = self._walk
        place = bisect.bisect_right(keys, frame, key=lambda key: key.number)
        if place == 0 or reach > sound:
            return START
        key, seek_point = keys[place - 1], self._last
        if seek_point.skipped != key.number:
            seek_point = SeekPoint(key.number, key.pts if self._can_seek(key) else None)
            self._last = seek_point = (
                seek_point if self._opens_with(seek_point, key.pts, key.following) else START
            )
        return seek_point

    def are_all_sound(self) -> bool:
        """Whether each of the file's packets is one frame, with its time."""
        if self._walk.asked < math.inf:
            self._walk = self._walked(None)
        return self._walk.sound == math.inf

    def _walked(self, count: int | None) -> _Walk:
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
        goes_on = sound == math.inf and number + 1 == count
        return _Walk(keys, number + 1 if goes_on else math.inf, sound)

    def _can_seek(self, key: _Key) -> bool:
        """A file's index may be missing or wrong."""
        with open_container(self._path) as container, contextlib.suppress(av.FFmpegError):
            container.seek(key.pts, stream=container.streams[self._index])
            found = next(packets_of(container, self._index, Tally()), None)
            return found is not None and (found.pts, found.pos) == (key.pts, key.position)
        return False

    def _opens_with(self, seek_point: SeekPoint, pts: float, following: float = math.inf) -> bool:
        """Whether decoding from there begins with a whole picture, and frames of those times.

        Times in decoding order hide an open GOP, whose first B-frames the decoder then drops.
        """
        with open_container(self._path) as container:
            frames = decode(container, self._index, Tally(), seek_point)
            first = next(frames, None)
            if following < math.inf and (
                (second := next(frames, None)) is None or second.frame.pts != following
            ):
                return False
        if first is None or first.complaints or first.frame.is_corrupt:
            return False
        return first.frame.pts == pts and first.frame.pict_type == PictureType.I


# Frames between samples at most, where all those between must be decoded too.
_FRAMES_APART = 8


def spread_frames(path: Path, index: int, count: int) -> Iterator[av.VideoFrame]:
    """About `count` frames from all along the video, or from its opening if it cannot seek."""
    times: set[int | None] = set()
    with open_container(path) as container, av.logging.Capture():
        start, length = container.start_time or 0, container.duration or 0
        for step in range(count if length > 0 else 0):
            try:
                container.seek(start + length * step // count)
                frame = next(container.decode(container.streams[index]), None)
            except (av.FFmpegError, IndexError):
                break
            if isinstance(frame, av.VideoFrame) and frame.pts not in times:
                times.add(frame.pts)
                yield frame
    if 2 * len(times) < count:
        # It has few key frames, or no index.
        with open_container(path) as container:
            most = _FRAMES_APART * count
            frames = min(container.streams[index].frames or most, most)
            decoded = decode(container, index, Tally())
            for item in itertools.islice(decoded, 0, frames, max(1, frames // count)):
                yield item.frame
