"""Stops a run when it is told to, wherever it is.

An exception raised by a signal handler can land in a callback that swallows it, or in a clean-up.
So a signal is only remembered. The work stops at its next `stop_if_told`; if that is slow to
come, a thread of our own does the clean-ups that `finally_doing` lists, and ends the process.
"""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType
from typing import NoReturn

from rpca_cli.errors import INTERRUPTED

_SECONDS_TO_UNWIND = 1.0


@dataclass
class _Process:
    watched: tuple[int, ...] = ()
    farewell: bytes = b""
    told_to_stop: bool = False
    # While there is one, a signal asks for this in place of a stop.
    finish: Callable[[], None] | None = None
    clean_ups: list[Callable[[], object]] = field(default_factory=list)
    # Held over steps that must not be cut in two, and for good by whoever ends the process.
    busy: threading.RLock = field(default_factory=threading.RLock)


_process = _Process()
_is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)


def watch(*numbers: int, farewell: bytes = b"") -> None:
    """From now on these signals end the process tidily, with `farewell` on stderr."""
    _process.watched, _process.farewell = numbers, farewell
    # Handlers wait for the main thread, which may be deep in a library. The socket does not.
    listening, ringing = socket.socketpair()
    ringing.setblocking(False)
    signal.set_wakeup_fd(ringing.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_stand_by, args=[listening], name="rpca-signals", daemon=True).start()
    for number in numbers:
        signal.signal(number, _remember)


def _remember(number: int, frame: FrameType | None) -> None:
    if _process.finish is None:
        _process.told_to_stop = True
    else:
        _process.finish()


def _stand_by(listening: socket.socket) -> None:
    while listening.recv(1)[0] not in _process.watched or _process.finish is not None:
        pass
    _process.told_to_stop = True
    if _process.clean_ups:
        # Unwinding is better: it closes the files, without which Windows cannot delete them.
        time.sleep(_SECONDS_TO_UNWIND)
    exit_interrupted()


def exit_interrupted() -> NoReturn:
    """Clean up and end the process, from any thread."""
    _process.busy.acquire()
    while _process.clean_ups:
        with contextlib.suppress(Exception):
            _process.clean_ups.pop()()
    with contextlib.suppress(OSError):
        os.write(2, _process.farewell)
    os._exit(INTERRUPTED)


def exit_if_told() -> None:
    if _process.told_to_stop:
        exit_interrupted()


def stop_watching() -> None:
    """The work is over. Python drops its handlers as it shuts down, and a signal would kill it."""
    for number in _process.watched:
        signal.signal(number, signal.SIG_IGN)
    exit_if_told()


def stop_if_told() -> None:
    """For loops to call where it is safe to stop."""
    if _process.told_to_stop or _is_cancelled.get()():
        raise KeyboardInterrupt


@contextlib.contextmanager
def stopping_when(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """For work in a process that is not ours to end, and that no signal reaches."""
    token = _is_cancelled.set(is_cancelled)
    try:
        yield
    finally:
        _is_cancelled.reset(token)


@contextlib.contextmanager
def finishing_by(finish: Callable[[], None]) -> Iterator[None]:
    """For work with no end of its own: a signal calls `finish`, and the work winds up as usual.

    So does a second one, which would otherwise throw away hours of results.
    """
    borrows = not _process.watched and threading.current_thread() is threading.main_thread()
    if not borrows and not _process.watched:
        yield
        return
    _process.finish = finish
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    handlers = {number: signal.signal(number, _remember) for number in numbers if borrows}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _process.finish = None


@contextlib.contextmanager
def finally_doing(clean_up: Callable[[], object]) -> Iterator[None]:
    """A `finally` that also runs, on another thread, if the process is ended under the block."""
    with _process.busy:
        _process.clean_ups.append(clean_up)
    try:
        yield
    finally:
        with uninterrupted():
            _process.clean_ups.remove(clean_up)
            clean_up()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """A short step that is done whole or not begun."""
    with _process.busy, _handlers_deferred():
        yield


@contextlib.contextmanager
def _handlers_deferred() -> Iterator[None]:
    """Used as a library, we run under the caller's handlers, which may raise."""
    if _process.watched or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
