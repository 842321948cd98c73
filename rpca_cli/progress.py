"""How jobs tell their caller how far they are, and where their time went.

Time is booked in two ways. Stages are kinds of work, which overlap because several threads do
them. Phases divide the wall time by what the job's own thread was doing, and so add up to it.
"""

import contextlib
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

from rpca_cli.clock import WORKING_CLOCK

# Called with a stage's name, the units done, and the total if it is known.
Progress = Callable[[str, int, int | None], None]

PHASES = ("start", "compile", "read", "prepare", "solve", "render", "finish")

Item = TypeVar("Item")


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default for callers that show nothing."""


class Stopwatch:
    """Adds up a job's stages and phases. Neither is charged for compiling, which is a phase.

    Args:
        stages: Those to report even if they never run.
        process_start: When the process began, by `time.perf_counter`, if the job is all that it
            does. The time since then is added to the phase `start`.

    Attributes:
        solves: How often the solver was called.
        solver_cpu_seconds: The process's CPU time during those calls.
    """

    def __init__(self, *stages: str, process_start: float | None = None) -> None:
        self._started = time.perf_counter()
        self._lock = threading.Lock()
        self._booked_until = WORKING_CLOCK.seconds()
        self._stage_seconds = defaultdict(float, dict.fromkeys(stages, 0.0))
        self._threads_in_stage: Counter[str] = Counter()
        self._phase = "start"
        self._phase_seconds = dict.fromkeys(PHASES, 0.0)
        self._first_phase_began = self._started if process_start is None else process_start
        self._phase_seconds["start"] = self._started - self._first_phase_began
        self.solves = 0
        self.solver_cpu_seconds = 0.0

    @contextlib.contextmanager
    def stage(self, name: str, pausing: str | None = None) -> Iterator[None]:
        """Count the time in which at least one thread is in this stage.

        Args:
            name: The stage.
            pausing: A stage that this thread is in, and that this time is not part of.
        """
        self._change_stage(pausing, name)
        try:
            yield
        finally:
            self._change_stage(name, pausing)

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        """One call of the solver, from within the stage `survey`."""
        cpu_before = WORKING_CLOCK.cpu_seconds()
        with self.stage("solve", pausing="survey"), self.phase("solve"):
            yield
        self.solves += 1
        self.solver_cpu_seconds += WORKING_CLOCK.cpu_seconds() - cpu_before

    def begin_phase(self, name: str) -> None:
        """End the current phase. Only the thread that drives the job may do that."""
        with self._lock:
            self._book()
            self._phase = name

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Interrupt the current phase for another."""
        interrupted = self._phase
        self.begin_phase(name)
        try:
            yield
        finally:
            self.begin_phase(interrupted)

    def in_phase(self, name: str, items: Generator[Item]) -> Generator[Item]:
        """The same items. The time that the calling thread waits for each goes to this phase."""
        driver = threading.get_ident()

        def timed() -> Generator[Item]:
            with contextlib.closing(items):
                while True:
                    is_driver = threading.get_ident() == driver
                    with self.phase(name) if is_driver else contextlib.nullcontext():
                        item = next(items, None)
                    if item is None:
                        return
                    yield item
                    # A window is large, and must be free before the next is made.
                    del item

        return timed()

    def timings(self) -> dict[str, float]:
        """The seconds of each stage, and the job's `total`."""
        with self._lock:
            self._book()
            return {**self._stage_seconds, "total": time.perf_counter() - self._started}

    def phases(self) -> dict[str, float]:
        """The seconds of each of `PHASES` so far."""
        with self._lock:
            self._book()
            elapsed = time.perf_counter() - self._first_phase_began
            compiling = max(0.0, elapsed - sum(self._phase_seconds.values()))
            return self._phase_seconds | {"compile": compiling}

    def _change_stage(self, left: str | None, entered: str | None) -> None:
        with self._lock:
            self._book()
            if left is not None:
                self._threads_in_stage[left] -= 1
            if entered is not None:
                self._threads_in_stage[entered] += 1

    def _book(self) -> None:
        """Charge the time since the last change to the running stages and the current phase."""
        now = WORKING_CLOCK.seconds()
        elapsed = now - self._booked_until
        self._booked_until = now
        self._phase_seconds[self._phase] += elapsed
        for name, threads in self._threads_in_stage.items():
            if threads > 0:
                self._stage_seconds[name] += elapsed
