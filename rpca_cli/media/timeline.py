"""Gives decoded frames strictly increasing times, whatever timestamps they came with."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeVar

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
