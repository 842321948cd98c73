"""Stage times for a job whose stages overlap."""

import contextlib
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator


class Stopwatch:
    """Adds up the time in which at least one thread was in each stage."""

    def __init__(self, *stages: str) -> None:
        self._started = time.perf_counter()
        self._seconds = defaultdict(float, dict.fromkeys(stages, 0.0))
        self._inside: Counter[str] = Counter()
        self._entered: dict[str, float] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        with self._lock:
            if not self._inside[name]:
                self._entered[name] = time.perf_counter()
            self._inside[name] += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside[name] -= 1
                if not self._inside[name]:
                    self._seconds[name] += time.perf_counter() - self._entered[name]

    def timings(self) -> dict[str, float]:
        return {**self._seconds, "total": time.perf_counter() - self._started}
