"""Decodes one stream of a local file to its very end, noting what went wrong on the way.

With frame threads FFmpeg cannot say which frame an error belongs to. So they are used only until
the first sign of damage, and one thread goes on from there.
"""

import contextlib
import itertools
import logging
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import av.logging
from av.container import InputContainer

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
    """What a pass saw besides frames."""

    # Opening a file reads its first seconds ahead, so damage in those is reported only then.
    damaged_opening: bool = False
    packets: int = 0
    rejected_at_end: int = 0
    complaints_at_end: bool = False
    # The latest time that any stream reached, sound included.
    reached: Fraction = Fraction(0)


class Entry(NamedTuple):
    """Where decoding may begin: after this many packets, which is also the frame's number."""

    skipped: int = 0
    # Given if seeking to it is known to reach that very packet.
    pts: int | None = None


START = Entry()


def decode(
    container: InputContainer, index: int, tally: Tally, entry: Entry = START
) -> Generator[Decoded]:
    codec: Any = container.streams[index].codec_context
    codec.thread_count = 1
    codec.options = {"max_pixels": str(MAX_PIXELS)}
    ready: deque[av.VideoFrame] = deque()
    packets = _packets_from(container, index, tally, entry)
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
    entry: Entry,
    threads: int,
    entry_before: Callable[[int], Entry],
) -> Generator[Decoded]:
    """The same as `decode` gives. `entry_before` says where a frame's decoding may begin."""
    codec: Any = container.streams[index].codec_context
    codec.thread_count, codec.thread_type = threads, "FRAME"
    codec.options = {"max_pixels": str(MAX_PIXELS)}
    packets = _packets_from(container, index, tally, entry)
    # The count is the whole process's, so the decoder's threads add to it. Another reader's
    # errors do too, which costs only time.
    errors, reached = av.logging.get_last_error()[0], entry.skipped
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
    entry = max(entry, entry_before(reached), key=lambda each: each.skipped)
    with open_container(path) as again:
        yield from itertools.islice(
            decode(again, index, tally, entry), reached - entry.skipped, None
        )


def _packets_from(
    container: InputContainer, index: int, tally: Tally, entry: Entry
) -> Iterator[Any]:
    if entry.pts is None:
        return itertools.islice(packets_of(container, index, tally), entry.skipped, None)
    container.seek(entry.pts, stream=container.streams[index])
    tally.packets = entry.skipped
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
