"""The windows of --plain: the input is read once, and every frame is kept as a row of a matrix."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator

import numpy as np

from rpca_cli.media.frames import Frame, Timing
from rpca_cli.pipeline.memory import (
    DECODER_FRAMES,
    MemoryPlan,
    asked_plain_window,
    shortest_plain_window,
)
from rpca_cli.pipeline.sources import WindowSource
from rpca_cli.pipeline.windows import Window
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.background.plain import matrix_dtype
from rpca_cli.solvers.base import Array


class WholeWindows(WindowSource):
    """Makes one window of a whole file, unless --window or the memory limit asks for several."""

    def _planned(self, plan_for: Callable[[int | None, int], MemoryPlan]) -> MemoryPlan:
        return plan_for(self._clip.expected_frames, DECODER_FRAMES)

    def windows(self) -> Generator[Window]:
        shortest = shortest_plain_window(self._settings)
        with self._reading_once() as frames:
            frames = self._reported(frames)
            ahead: deque[Frame] = deque()
            for number in itertools.count(1):
                matrix, timings = self._read_window(frames, ahead, shortest)
                self.check_faults()
                if not timings:
                    return
                window = Window(timings[0].number, len(timings), False, [], timings=timings)
                window.matrix = matrix
                del matrix
                is_last = not ahead
                if is_last and number == 1:
                    self._refuse_rank_above(window.frames)
                if is_last and number > 1:
                    window.warnings += self._warnings_about_windows(number)
                yield window
                window.matrix = None
                if is_last:
                    return

    def _read_window(
        self, frames: Iterator[Frame], ahead: deque[Frame], shortest: int
    ) -> tuple[Array, list[Timing]]:
        """Reads the next window. Fewer than `shortest` frames that follow it are taken in too.

        Args:
            frames: The rest of the input.
            ahead: Frames that were read already. It is left holding the next window's first ones.
            shortest: The fewest frames that make a window of their own.

        Returns:
            The matrix, of shape (frames, samples), and each frame's timing.
        """
        layout = self._clip.format
        length = self._window_length()
        # The header's count may be wrong, so the matrix can grow.
        rows = min(length, self._clip.expected_frames or shortest) + shortest
        matrix = np.empty((rows, layout.size), matrix_dtype(layout))
        timings: list[Timing] = []

        def add(frame: Frame) -> None:
            if len(timings) == len(matrix):
                grown = min(2 * len(matrix), length + shortest)
                matrix.resize((grown, layout.size), refcheck=False)
            matrix[len(timings)] = frame.pixels
            timings.append(frame.timing)

        while ahead:
            add(ahead.popleft())
        for frame in itertools.islice(frames, max(0, length - len(timings))):
            add(frame)
        ahead.extend(itertools.islice(frames, shortest))
        if len(ahead) < shortest:
            while ahead:
                add(ahead.popleft())
        return matrix[: len(timings)], timings

    @property
    def _is_limited_by_memory(self) -> bool:
        return self.plan.window != asked_plain_window(self._settings, self._clip.expected_frames)

    def _window_length(self) -> int:
        """As long as the plan allows, or shorter if that makes the remaining windows equal."""
        longest = self.plan.window
        remaining = (self._clip.expected_frames or 0) - self.count
        if remaining <= longest or not self._is_limited_by_memory:
            return longest
        even_length = math.ceil(remaining / math.ceil(remaining / longest))
        return max(even_length, shortest_plain_window(self._settings))

    def _warnings_about_windows(self, count: int) -> list[str]:
        solved = f"was solved in {count} windows, each with an L of its own"
        if self._is_limited_by_memory:
            return [
                f"The matrix does not fit in {self.plan.limit >> 20}M of memory, so it {solved}. "
                "For one matrix, raise --max-memory, or use --gray or --scale."
            ]
        return [f"The matrix {solved}. For one matrix, raise --window."]

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        layout = self._clip.format
        assert window.matrix is not None
        for timing, row in zip(window.timings, window.matrix, strict=True):
            # A copy, since a sink that keeps a view would keep the whole matrix.
            yield Frame.of(timing, layout, row.astype(layout.dtype))
