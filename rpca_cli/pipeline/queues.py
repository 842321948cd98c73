"""Runs a producer or a consumer on a thread of its own, with a short queue between."""

import contextlib
import contextvars
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

Item = TypeVar("Item")


def prefetched(items: Generator[Item], depth: int) -> Generator[Item]:
    """The same items, made up to `depth` in advance; with a depth of 0, on this thread."""
    with contextlib.closing(items):
        if depth == 0:
            yield from items
            return
        pool = ThreadPoolExecutor(1, "rpca-reader")
        # The context says when the job is cancelled.
        context = contextvars.copy_context()

        def make() -> Item | None:
            return context.run(lambda: next(items, None))

        try:
            pending = deque(pool.submit(make) for _ in range(depth))
            while (item := pending.popleft().result()) is not None:
                pending.append(pool.submit(make))
                yield item
        finally:
            pool.shutdown(cancel_futures=True)


class WriterThread(Generic[Item]):
    """Hands items to `consume`, which may lag by `depth`. Its errors come out of `put`."""

    def __init__(self, consume: Callable[[Item], None], depth: int) -> None:
        self._consume, self._depth = consume, depth
        self._pool = ThreadPoolExecutor(1, "rpca-writer")
        self._pending: deque[Future[None]] = deque()

    def put(self, item: Item) -> None:
        if self._depth == 0:
            self._consume(item)
            return
        last = self._pending[-1] if self._pending else None
        self._pending.append(self._pool.submit(self._consume_after, last, item))
        if len(self._pending) > self._depth:
            self._pending.popleft().result()

    def _consume_after(self, last: Future[None] | None, item: Item) -> None:
        """Nothing is consumed after a failure: FFmpeg crashes if it is given more."""
        if last is not None:
            last.result()
        self._consume(item)

    def drain(self) -> None:
        while self._pending:
            self._pending.popleft().result()

    def stop(self) -> None:
        self._pool.shutdown(cancel_futures=True)
