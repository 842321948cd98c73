"""Worker processes on this machine. Each serves many tasks, and one that dies is replaced."""

import contextlib
import logging
import multiprocessing
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

from rpca_cli.signals import exit_interrupted, finally_doing, stop_if_told, uninterrupted, watch

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_SECONDS_TO_STOP = 5
_SECONDS_TO_WAIT = 0.1
# Windows waits for at most 63 handles at a time.
_PIPES_AT_A_TIME = 60


class Died(NamedTuple):
    """Stands for the answer of a worker that died."""

    cause: str


def run_locally(
    work: Callable[[Job], Answer], jobs: Sequence[Job], workers: int
) -> Generator[tuple[Job, Answer | Died]]:
    """Each job with its answer, as they finish. Closing the generator stops the workers."""
    waiting = deque(jobs)
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Job]] = {}
    everyone: list[_Worker] = []
    with finally_doing(lambda: _stop(everyone)):
        while waiting or busy:
            while waiting and len(busy) < workers:
                idle = [worker for worker in idle if worker.process.is_alive()]
                if not idle:
                    with uninterrupted():
                        stop_if_told()
                        idle.append(_Worker(work))
                        everyone.append(idle[0])
                worker = idle.pop()
                busy[worker.pipe] = worker, waiting.popleft()
                with contextlib.suppress(OSError):
                    worker.pipe.send(busy[worker.pipe][1])
            for pipe in _answering(list(busy)):
                worker, job = busy.pop(pipe)
                try:
                    answer = worker.pipe.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    answer = Died(worker.cause_of_death())
                    everyone.remove(worker)
                yield job, answer


def _answering(pipes: list[Any]) -> list[Any]:
    groups = [pipes[at : at + _PIPES_AT_A_TIME] for at in range(0, len(pipes), _PIPES_AT_A_TIME)]
    ready = [pipe for group in groups for pipe in wait(group, 0)]
    ready = ready or wait(groups[0], _SECONDS_TO_WAIT)
    stop_if_told()
    return ready


def _stop(workers: Sequence["_Worker"]) -> None:
    for worker in workers:
        worker.process.terminate()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for worker in workers:
        worker.process.join(max(0, deadline - time.monotonic()))
        worker.process.kill()
        worker.process.join()


class _Worker:
    def __init__(self, work: Callable[[Any], Any]) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(work, theirs, logging.getLogger("rpca_cli").getEffectiveLevel())
        )
        # A worker inherits this, so Ctrl-C during its imports prints no traceback.
        with _sigint_blocked():
            self.process.start()
        theirs.close()

    def cause_of_death(self) -> str:
        self.process.join()
        code = self.process.exitcode or 0
        how = (
            f"was killed by {signal.Signals(-code).name}"
            if code < 0
            else f"exited with code {code}"
        )
        return f"The worker {how}. If memory ran out, lower --jobs or --max-memory."


@contextlib.contextmanager
def _sigint_blocked() -> Generator[None]:
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting the resource tracker unblocks SIGINT, so it must come first.
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(work: Callable[[Any], Any], pipe: Connection, notice_level: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    watch(signal.SIGTERM)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("rpca_cli").setLevel(notice_level)
    with contextlib.suppress(KeyboardInterrupt, EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv()))
    exit_interrupted()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    exit_interrupted()
