"""Motion over time: a row for each frame, its totals, and a curve to plot."""

import itertools
from collections.abc import Sequence

from rpca_cli.objects.events import EventDetector
from rpca_cli.outputs.sink import Findings, PartResult, Sink, open_table
from rpca_cli.pipeline.results import FrameResult

_HEADER = "frame,time,foreground_fraction\n"
_CURVE_POINTS = 1200

Curve = list[tuple[float, float]]


class FramesSink(Sink):
    file, can_join = "frames.csv", True

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)

    def on_frame(self, result: FrameResult) -> None:
        number, time, _ = result.timing
        self._table.write(f"{number},{float(time):.6f},{result.fraction:.8f}\n")

    def close(self, findings: Findings) -> None:
        self._table.close()

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        self.open()
        for part in parts:
            with (part.folder / self.file).open(encoding="utf-8", newline="") as rows:
                self._table.writelines(itertools.islice(rows, 1, None))
        self.close(findings)


class MotionLog:
    """The foreground's share of each frame, as totals and a curve of bounded length."""

    def __init__(self) -> None:
        self._frames = 0
        self._moving_frames = 0
        self._full_frames = 0
        self._total = 0.0
        self._peak = 0.0
        self._curve: Curve = []
        self._frames_per_point = 1

    def add_frame(self, time: float, fraction: float) -> None:
        if len(self._curve) == _CURVE_POINTS and self._frames % self._frames_per_point == 0:
            pairs = zip(self._curve[::2], self._curve[1::2], strict=True)
            self._curve = [(first[0], max(first[1], second[1])) for first, second in pairs]
            self._frames_per_point *= 2
        if self._frames % self._frames_per_point == 0:
            self._curve.append((time, fraction))
        else:
            self._curve[-1] = self._curve[-1][0], max(self._curve[-1][1], fraction)
        self._frames += 1
        self._moving_frames += fraction > 0
        self._full_frames += fraction > 0.5
        self._total += fraction
        self._peak = max(self._peak, fraction)

    def curve(self) -> Curve:
        return self._curve

    def summary(self, detector: EventDetector) -> dict[str, float]:
        """Empty if no frame was separated."""
        if not self._frames:
            return {}
        return {
            "mean_fraction": self._total / self._frames,
            "peak_fraction": self._peak,
            "frames_with_motion": self._moving_frames,
            "frames_mostly_full": self._full_frames,
            "events": len(detector.events),
            "dismissed": len(detector.dismissed),
        }
