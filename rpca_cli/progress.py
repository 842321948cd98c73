"""How jobs tell their caller how far they are, and how long each stage took."""

import contextlib
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

# Called with a stage's name, the units done, and the total if it is known.
Progress = Callable[[str, int, int | None], None]


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default for callers that show nothing."""


class Stopwatch:
    """Adds up the time in which at least one thread was in each stage."""

    def __init__(self, *stages: str) -> None:
        self._started = time.perf_counter()
        self._seconds = defaultdict(float, dict.fromkeys(stages, 0.0))
        self._inside: Counter[str] = Counter()
        self._entered: dict[str, float] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def stage(self, name: str, pausing: str | None = None) -> Iterator[None]:
        """`pausing` names a stage that this thread is in, and that this time is not part of."""
        self._change(pausing, name)
        try:
            yield
        finally:
            self._change(name, pausing)

    def _change(self, left: str | None, entered: str | None) -> None:
        with self._lock:
            now = time.perf_counter()
            if left is not None:
                self._inside[left] -= 1
                if not self._inside[left]:
                    self._seconds[left] += now - self._entered[left]
            if entered is not None:
                if not self._inside[entered]:
                    self._entered[entered] = now
                self._inside[entered] += 1

    def timings(self) -> dict[str, float]:
        return {**self._seconds, "total": time.perf_counter() - self._started}
