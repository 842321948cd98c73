"""Runs kernels on several threads, and keeps BLAS from competing with them."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from rpca_cli.resources import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many entries a thread costs more to wake than it saves.
_ENTRIES_PER_THREAD = 200_000


@functools.cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="rpca-kernel")


def thread_count(requested: int | None, entries: int) -> int:
    return max(1, min(requested or available_cores(), entries // _ENTRIES_PER_THREAD))


def in_parallel(work: Callable[[int, int], None], parts: int, threads: int) -> None:
    """Call `work(first, last)` on ranges that together cover `range(parts)`."""
    shares = max(1, min(threads, parts))
    edges = [parts * share // shares for share in range(shares + 1)]
    others = [
        _pool(os.getpid(), threads - 1).submit(work, edges[share], edges[share + 1])
        for share in range(1, shares)
    ]
    try:
        work(edges[0], edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()


def mapped(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """`work` of each item, by whichever thread is free. Calls share a pool, so must not nest."""
    numbered = list(enumerate(items))
    waiting, results = iter(numbered), {}

    def take(*_: int) -> None:
        for index, item in waiting:
            results[index] = work(item)

    in_parallel(take, len(numbered), threads)
    return [results[index] for index in range(len(numbered))]


@functools.cache
def _blas() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _blas().limit(limits=count, user_api="blas"):
        yield


@contextlib.contextmanager
def one_thread_per_library() -> Iterator[None]:
    """A job's own threads fill the cores; thread pools inside libraries would fight them."""
    import cv2

    before = cv2.getNumThreads()
    cv2.setNumThreads(0)
    try:
        with blas_threads(1):
            yield
    finally:
        cv2.setNumThreads(before)


def together(tasks: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    return mapped(lambda task: task(), tasks, threads)


def pipelined(
    before: Callable[[Item], None],
    in_order: Callable[[Item], None],
    after: Callable[[Item], Result],
    items: Sequence[Item],
    threads: int,
) -> list[Result]:
    """Like `mapped`, with a middle step that waits for the earlier items' middle steps."""
    passed = [threading.Event() for _ in items]

    def work(index: int) -> Result:
        try:
            before(items[index])
            if index:
                passed[index - 1].wait()
            in_order(items[index])
        finally:
            passed[index].set()
        return after(items[index])

    return mapped(work, range(len(items)), threads)
