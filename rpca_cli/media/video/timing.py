"""A video's frame rate, its length, and strictly increasing times for its frames."""

import contextlib
import heapq
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import av

from rpca_cli.media.source import simplified
from rpca_cli.media.video.decoding import open_container

_UNTIMED: Any = av.format.Flags.no_timestamps.value
# FFmpeg reports the rate that it was told to assume as if the file stated it. No camera has this.
TELLTALE_RATE = Fraction(9973, 397)
# Packets: enough that their reordering hardly changes the span of their times.
_PACKETS_TIMED = 200
# Packets: several windows' worth. Past that, a window is sampled well without a count.
_MOST_COUNTED = 20_000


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


# Frames a second. From here on a header may hold its clock's rate, and not the camera's.
_CLOCK_LIKE = 1000
# As a ratio: how far the opening frames' pace may be from a whole video's.
_PACE_SLACK = Fraction(5, 4)


def believed_rate(stated: Sequence[Any], stamps: Sequence[int], tick: Fraction) -> Fraction | None:
    """The first stated rate that is ordinary, or that the opening frames' times bear out.

    Failing that, it is the rate of those times, which are `stamps` in `tick`s of a second.
    """
    steps, span = len(stamps) - 1, (max(stamps) - min(stamps)) * tick if stamps else Fraction(0)
    for rate in (Fraction(r.numerator, r.denominator) for r in stated if r and r > 0):
        borne_out = steps > 0 and (
            (span - tick) / _PACE_SLACK <= steps / rate <= (span + tick) * _PACE_SLACK
        )
        if rate < _CLOCK_LIKE or borne_out:
            return rate
    return simplified(steps / span) if span else None


Item = TypeVar("Item")

# Timestamps in decoding order are out of place by at most the run of B-frames.
_REORDER_DEPTH = 4


def ordered(
    stamped: Iterable[tuple[Item, int | None]], step: float
) -> Iterator[tuple[Item, int, int | None]]:
    """Each item with its time and the next item's time, in ticks; `step` is a usual frame's."""
    waiting: deque[Item] = deque()
    times: list[float] = []
    previous: tuple[Item, int] | None = None
    offset, newest = 0.0, None

    def release() -> Iterator[tuple[Item, int, int | None]]:
        nonlocal previous
        time = round(heapq.heappop(times))
        if previous is not None:
            if time <= previous[1]:
                room = (times[0] - previous[1]) / 2 if times and times[0] > previous[1] else step
                time = previous[1] + max(1, round(min(step, room)))
            yield *previous, time
        previous = waiting.popleft(), time

    for item, stamp in stamped:
        following = 0.0 if newest is None else newest + step
        time = following if stamp is None else stamp + offset
        if previous is not None and time <= previous[1]:
            # The clock was reset, as where two recordings are joined.
            offset, time = offset + following - time, following
        newest = time if newest is None else max(newest, time)
        waiting.append(item)
        heapq.heappush(times, time)
        if len(waiting) > _REORDER_DEPTH:
            yield from release()
    while waiting:
        yield from release()
    if previous is not None:
        yield *previous, None
