"""Looks over a whole video before it is read: its pace, its length, and frames from all over."""

import contextlib
import itertools
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av

from rpca_cli.media.decoding import Tally, decode, open_container
from rpca_cli.media.rates import believed_rate

_UNTIMED: Any = av.format.Flags.no_timestamps.value
# FFmpeg reports the rate that it was told to assume as if the file stated it. No camera has this.
TELLTALE_RATE = Fraction(9973, 397)
# Packets: enough that their reordering hardly changes the span of their times.
_PACKETS_TIMED = 200
# Packets: several windows' worth. Past that, a window is sampled well without a count.
_MOST_COUNTED = 20_000
# Frames between samples at most, where all those between must be decoded too.
_FRAMES_APART = 8


class Pace(NamedTuple):
    # None if nothing in the file tells.
    rate: Fraction | None
    has_times: bool


def pace_of(path: Path, index: int) -> Pace:
    with open_container(path, framerate=str(TELLTALE_RATE)) as container:
        stream: Any = container.streams[index]
        stamps = []
        with contextlib.suppress(av.FFmpegError, IndexError), av.logging.Capture():
            for packet in itertools.islice(container.demux(stream), _PACKETS_TIMED):
                stamp = packet.dts if packet.pts is None else packet.pts
                if packet.size and stamp is not None:
                    stamps.append(stamp)
        return pace_from(stream, stamps)


def pace_from(stream: Any, stamps: list[int]) -> Pace:
    """`stream` was opened with the telltale rate, and `stamps` are its first frames' times."""
    made_up = TELLTALE_RATE in (stream.average_rate, stream.guessed_rate)
    if stream.container.format.flags & _UNTIMED or made_up or not stream.time_base:
        own = stream.codec_context.framerate
        rate = Fraction(own.numerator, own.denominator) if own else None
        return Pace(None if rate == TELLTALE_RATE else rate, False)
    tick = Fraction(stream.time_base.numerator, stream.time_base.denominator)
    stated = [stream.average_rate, stream.guessed_rate, stream.codec_context.framerate]
    rate = believed_rate(stated if len(set(stamps)) > 1 else stated[:2], stamps, tick)
    # A clock that is coarser than the frames gives several of them one time.
    return Pace(rate, rate is None or rate * tick <= 1 or len(set(stamps)) == len(stamps))


def counted_frames(path: Path, index: int) -> int | None:
    """For a video that states no length. Taken for a long one, it would be sampled too thinly."""
    count = 0
    with (
        open_container(path) as container,
        contextlib.suppress(av.FFmpegError, IndexError),
        av.logging.Capture(),
    ):
        for packet in itertools.islice(container.demux(container.streams[index]), _MOST_COUNTED):
            count += packet.size > 0
    return count if 0 < count < _MOST_COUNTED - 1 else None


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
