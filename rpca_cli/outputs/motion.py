"""Motion over time: a row for each frame, the events that they make, and a curve to plot."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from rpca_cli.media.frames import FrameFormat
from rpca_cli.outputs.sink import Event, Findings, PartResult, Sink, open_table
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.separation.movers import Judge, Mover, Sighting, Verdict
from rpca_cli.settings.video import Settings, seconds

_HEADER = "frame,time,foreground_fraction\n"
_CURVE_POINTS = 1200
# An event scores a half when its objects have swept this share of the frame: a small animal that
# crosses it. Objects count less under this contrast, where black to white is 1.
_HALF_SCORE, _CLEAR_CONTRAST = 0.05, 0.1

Curve = list[tuple[float, float]]
Listener = Callable[[Event], None]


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
    """Holds only the events and a bounded curve, however many frames it is shown.

    Args:
        settings: The job's options.
        layout: The frames' size.
        sinks: Are told of movers and events.
        listener: Is told of each event as soon as it is over.
        is_part: Whether its events may go on in another part.
    """

    def __init__(
        self,
        settings: Settings,
        layout: FrameFormat,
        sinks: Sequence[Sink] = (),
        listener: Listener | None = None,
        is_part: bool = False,
    ) -> None:
        self.events = EventFinder(settings, is_part, self._tell)
        self._sinks, self._listener = sinks, listener
        self._judge, self._pixels = Judge(layout.width, layout.height), layout.width * layout.height
        self._frames = self._moving_frames = self._full_frames = 0
        self._total = self._peak = self._end = 0.0
        self._curve: Curve = []
        self._frames_per_point = 1

    def see(self, sighting: Sighting) -> None:
        self._add_row(sighting.time, sighting.fraction)
        self._take(self._judge.see(sighting))
        self._end = sighting.time + sighting.duration

    def finish(self) -> None:
        """At the end, or at a gap, which no event crosses."""
        self._take(self._judge.finish())
        self.events.finish(self._end)

    def _take(self, verdicts: Iterable[Verdict]) -> None:
        for sighting, movers in verdicts:
            self.events.see(sighting.number, sighting.time)
            if movers:
                event = self.events.add(self._event_of(sighting, movers))
                for sink in self._sinks:
                    sink.on_movers(event, sighting, movers)

    def _tell(self, event: Event, is_kept: bool) -> None:
        for sink in self._sinks:
            sink.on_event(event, is_kept)
        if is_kept and self._listener is not None:
            self._listener(event)

    def _event_of(self, sighting: Sighting, movers: Sequence[Mover]) -> Event:
        boxes = [blob.box for blob, _ in movers]
        swept = sum(
            step * blob.size * min(1.0, abs(blob.contrast) / _CLEAR_CONTRAST)
            for blob, step in movers
        )
        return {
            "start": sighting.time,
            "end": sighting.time + sighting.duration,
            "first_frame": sighting.number,
            "last_frame": sighting.number,
            "box": enclosing(boxes),
            "peak_time": sighting.time,
            "peak_fraction": sum(blob.area for blob, _ in movers) / self._pixels,
            "boxes": boxes,
            # A sum, until the event is over.
            "score": swept / self._pixels,
        }

    def _add_row(self, time: float, fraction: float) -> None:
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
            "dismissed": self._judge.dismissed,
        }


# In seconds. Sums of times are not exact.
_ROUNDING = 2e-6


class _Length:
    """A number of frames, or a time."""

    def __init__(self, given: int | str | None) -> None:
        self._is_time = isinstance(given, str)
        self.amount = float(seconds(given) if isinstance(given, str) else given or 0)

    def excess(self, frames: int, time: float) -> float:
        """By how much a stretch of that many frames and seconds is longer than this."""
        excess = (time if self._is_time else frames) - self.amount
        return excess if abs(excess) > _ROUNDING else 0.0


@dataclass
class _Pending:
    event: Event
    # The number and time of the first padded frame, and of the frame after the last.
    lead: tuple[int, float]
    tail: tuple[int, float] | None = None


class EventFinder:
    """Is shown every frame in order, and tells `listener` of each event, and if it is kept.

    A part's events may go on in the next part, so they are only merged.
    """

    def __init__(
        self, settings: Settings, is_part: bool, listener: Callable[[Event, bool], None]
    ) -> None:
        self.ended: list[Event] = []
        self._gap, self._listener = _Length(settings.merge_gap), listener
        self._least = _Length(None if is_part else settings.min_event)
        self._pad = _Length(None if is_part else settings.pad)
        self._recent: deque[tuple[int, float]] = deque()
        self._open: _Pending | None = None
        self._closed: deque[_Pending] = deque()

    def see(self, frame: int, time: float) -> None:
        recent = self._recent
        recent.append((frame, time))
        # The frame that is showing as the padding begins is part of it.
        while len(recent) > 1 and self._pad.excess(frame - recent[1][0], time - recent[1][1]) >= 0:
            recent.popleft()
        for pending in filter(None, (*self._closed, self._open)):
            if pending.tail is None and self._pad.excess(*_since(pending.event, frame, time)) >= 0:
                pending.tail = frame, time
        if self._open and self._gap.excess(*_since(self._open.event, frame, time)) > 0:
            self._close()
        while self._closed and (tail := self._closed[0].tail):
            self._end(self._closed.popleft(), tail)

    def add(self, event: Event) -> Event:
        """Motion that begins at the frame last seen. Returns the event that it is part of."""
        if self._open is None:
            self._open = _Pending(event, self._recent[0])
            return event
        last, self._open.tail = self._open.event, None
        last.update(
            end=event["end"],
            last_frame=event["last_frame"],
            box=enclosing([last["box"], event["box"]]),
            score=last["score"] + event["score"],
        )
        if event["peak_fraction"] > last["peak_fraction"]:
            last.update({key: event[key] for key in ("peak_time", "peak_fraction", "boxes")})
        return last

    def finish(self, end: float) -> None:
        """`end` is the time at which the last frame is over."""
        self._close()
        while self._closed:
            pending = self._closed.popleft()
            self._end(pending, pending.tail or (self._recent[-1][0] + 1, end))
        self._recent.clear()

    def _close(self) -> None:
        if self._open is not None:
            event = self._open.event
            frames = event["last_frame"] + 1 - event["first_frame"]
            if self._least.excess(frames, event["end"] - event["start"]) >= 0:
                self._closed.append(self._open)
            else:
                self._listener(event, False)
        self._open = None

    def _end(self, pending: _Pending, tail: tuple[int, float]) -> None:
        event = pending.event
        event["score"] = round(event["score"] / (event["score"] + _HALF_SCORE), 3)
        if self._pad.amount:
            event["motion"] = {k: event[k] for k in ("start", "end", "first_frame", "last_frame")}
            event["first_frame"], event["start"] = pending.lead
            event["last_frame"], event["end"] = tail[0] - 1, tail[1]
        self.ended.append(event)
        self._listener(event, True)


def _since(event: Event, frame: int, time: float) -> tuple[int, float]:
    return frame - 1 - event["last_frame"], time - event["end"]


def enclosing(boxes: Sequence[Sequence[int]]) -> list[int]:
    left, top = min(box[0] for box in boxes), min(box[1] for box in boxes)
    right, bottom = max(box[0] + box[2] for box in boxes), max(box[1] + box[3] for box in boxes)
    return [left, top, right - left, bottom - top]
