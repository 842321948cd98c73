"""Clocks that stand still while kernels are compiled, so that no stage is charged for that."""

import threading
import time


class WorkingClock:
    """Wall and CPU time, less what compiling kernels and loading compiled ones has taken.

    A listener on Numba's compiler, in `kernels/jit.py`, calls `pause` and `resume`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Compiling nests, and several threads may wait for the compiler at once.
        self._depth = 0
        self._paused_at = (0.0, 0.0)
        self._paused_seconds = 0.0
        self._paused_cpu_seconds = 0.0

    def pause(self) -> None:
        with self._lock:
            if self._depth == 0:
                self._paused_at = (time.perf_counter(), time.process_time())
            self._depth += 1

    def resume(self) -> None:
        with self._lock:
            if self._depth == 0:
                # A caller's own compiling was under way when rpca was imported.
                return
            self._depth -= 1
            if self._depth == 0:
                self._paused_seconds += time.perf_counter() - self._paused_at[0]
                self._paused_cpu_seconds += time.process_time() - self._paused_at[1]

    def seconds(self) -> float:
        """A reading of wall time. Only differences between readings mean anything."""
        with self._lock:
            now = self._paused_at[0] if self._depth else time.perf_counter()
            return now - self._paused_seconds

    def cpu_seconds(self) -> float:
        """A reading of the CPU time of all this process's threads."""
        with self._lock:
            now = self._paused_at[1] if self._depth else time.process_time()
            return now - self._paused_cpu_seconds


WORKING_CLOCK = WorkingClock()

_process_start: float | None = None


def note_process_start() -> None:
    """Work out when the interpreter started, from the CPU time that it has used so far.

    The system's own record would be wrong after `exec`, which keeps a shell's earlier start.
    """
    global _process_start
    _process_start = time.perf_counter() - time.process_time()


def process_start() -> float | None:
    """As a reading of `time.perf_counter`. None unless this process is the rpca command."""
    return _process_start
