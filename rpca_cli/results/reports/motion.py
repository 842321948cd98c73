"""Motion over time: a row for each frame, the stretches of motion, and a curve to plot."""

from collections.abc import Sequence
from pathlib import Path

from rpca_cli.results.events.finding import EventFinder, enclosing

FRAMES_HEADER = "frame,time,foreground_fraction\n"
_CURVE_POINTS = 1200

Curve = list[tuple[float, float]]


class MotionLog:
    """Streams rows to `table`, if there is one. Holds only the events and a bounded curve."""

    def __init__(self, table: Path | None, events: EventFinder) -> None:
        self._table = table.open("w", encoding="utf-8", newline="") if table else None
        if self._table:
            self._table.write(FRAMES_HEADER)
        self.events = events
        self._frames = self._moving_frames = self._full_frames = 0
        self._total = self._peak = 0.0
        self._curve: Curve = []
        self._frames_per_point = 1

    def add(
        self,
        frame: int,
        time: float,
        duration: float,
        fraction: float,
        boxes: Sequence[Sequence[int]],
    ) -> None:
        self.add_row(frame, time, fraction)
        if boxes:
            self.events.add(
                {
                    "start": time,
                    "end": time + duration,
                    "first_frame": frame,
                    "last_frame": frame,
                    "box": enclosing(boxes),
                    "peak_time": time,
                    "peak_fraction": fraction,
                    "boxes": boxes,
                }
            )

    def add_row(self, frame: int, time: float, fraction: float) -> None:
        self.events.see(frame, time)
        if self._table:
            self._table.write(f"{frame},{time:.6f},{fraction:.8f}\n")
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

    def close(self) -> None:
        if self._table:
            self._table.close()

    def curve(self) -> Curve:
        return self._curve

    def summary(self) -> dict[str, float]:
        """Empty if no frame was separated."""
        if not self._frames:
            return {}
        return {
            "mean_fraction": self._total / self._frames,
            "peak_fraction": self._peak,
            "frames_with_motion": self._moving_frames,
            "frames_mostly_full": self._full_frames,
            "events": len(self.events.ended),
        }
