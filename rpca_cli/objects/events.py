"""Joins the frames in which something moves into events, and dismissed motion into stretches."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from rpca_cli.media.frames import FrameFormat
from rpca_cli.objects.clutter import CAUSES
from rpca_cli.objects.motion import Observation
from rpca_cli.objects.verdicts import LAPSE_SECONDS, MotionClassifier, Mover, Verdict
from rpca_cli.settings.objects import EventParameters
from rpca_cli.settings.video import Settings, seconds

# The fields of an entry of events.json. One that is dismissed has a `cause`.
Event = dict[str, Any]

# An event scores a half when its objects have swept this share of the frame, as a small animal
# that crosses it does.
_HALF_SCORE = 0.05
# Objects count less towards the score under this contrast, where black to white is 1.
_CLEAR_CONTRAST = 0.1
# In seconds. Sums of times are not exact.
_ROUNDING = 2e-6


class EventListener(Protocol):
    """Is told of events, and of dismissed stretches, in order but up to a few seconds late."""

    def on_movers(self, event: Event, number: int, movers: Sequence[Mover]) -> None:
        """The moving blobs of the frame with this number, if it was looked at."""

    def on_event(self, event: Event, is_kept: bool) -> None:
        """An event is over, or has proved too short. The next one's movers may have come."""


class EventDetector:
    """Is shown every observation in order. It holds the events, and a few seconds of frames.

    Args:
        settings: The job's options.
        layout: The frames' size and rate.
        listeners: Are told of movers and events.
        is_part: Whether its events may go on in another part, and so are not sifted or padded.
    """

    def __init__(
        self,
        settings: Settings,
        layout: FrameFormat,
        listeners: Sequence[EventListener] = (),
        is_part: bool = False,
    ) -> None:
        parameters = EventParameters()
        self._listeners = listeners
        self._pixels = layout.width * layout.height
        self._longest_frame = max(LAPSE_SECONDS, float(1 / layout.rate))
        self._classifier = MotionClassifier(layout, parameters)
        if is_part:
            self._events = _Joiner(self._tell, settings.merge_gap)
        else:
            self._events = _Joiner(self._tell, settings.merge_gap, settings.min_event, settings.pad)
        lull = f"{parameters.lookahead_seconds}s"
        self._dismissed = {cause: _Joiner(self._tell, lull) for cause in CAUSES}
        self._end = 0.0

    @property
    def events(self) -> list[Event]:
        """Those that are over."""
        return self._events.ended

    @property
    def dismissed(self) -> list[Event]:
        """The stretches of dismissed motion that are over, by their first frames."""
        stretches = [stretch for joiner in self._dismissed.values() for stretch in joiner.ended]
        return sorted(stretches, key=lambda stretch: stretch["first_frame"])

    def update(self, observation: Observation) -> None:
        if observation.is_gap:
            self.finish()
        self._take(self._classifier.update(observation))
        self._end = observation.time + observation.duration

    def finish(self) -> None:
        """At the end, or at a gap, which no event crosses."""
        self._take(self._classifier.finish())
        for joiner in (self._events, *self._dismissed.values()):
            joiner.finish(self._end)

    def _take(self, verdicts: Iterable[Verdict]) -> None:
        for observation, movers, dismissed in verdicts:
            for joiner in (self._events, *self._dismissed.values()):
                joiner.add_frame(observation.number, observation.time)
            if observation.detections is None:
                self._events.extend(observation.number, self._end_of(observation))
            elif movers:
                self._add(self._events, observation, movers, {})
            else:
                for cause, clutter in dismissed.items():
                    self._add(self._dismissed[cause], observation, clutter, {"cause": cause})

    def _end_of(self, observation: Observation) -> float:
        """When a frame's motion is over. The time for which a recorder holds it is rest."""
        if observation.counts_all:
            return observation.time + observation.duration
        return observation.time + min(observation.duration, self._longest_frame)

    def _add(
        self, joiner: "_Joiner", observation: Observation, movers: Sequence[Mover], fields: Event
    ) -> None:
        boxes = [blob.box for blob, _ in movers]
        swept = sum(
            step * blob.area**0.5 * min(1.0, blob.contrast / _CLEAR_CONTRAST)
            for blob, step in movers
        )
        moment = {
            "start": observation.time,
            "end": self._end_of(observation),
            "first_frame": observation.number,
            "last_frame": observation.number,
            "box": _enclosing(boxes),
            "peak_time": observation.time,
            "peak_fraction": sum(blob.area for blob, _ in movers) / self._pixels,
            "boxes": boxes,
            # A sum, until the event is over.
            "score": swept / self._pixels,
        }
        event = joiner.add_motion(moment | fields)
        for listener in self._listeners:
            listener.on_movers(event, observation.number, movers)

    def _tell(self, event: Event, is_kept: bool) -> None:
        for listener in self._listeners:
            listener.on_event(event, is_kept)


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
    """An event, with the number and time of its first padded frame and of the one past its end."""

    event: Event
    lead: tuple[int, float]
    tail: tuple[int, float] | None = None


class _Joiner:
    """Merges motion into events, drops the short ones and pads the rest.

    Args:
        listener: Is told of each event when it is over, and whether it is kept.
        merge_gap, min_event, pad: As the options of those names.
    """

    def __init__(
        self,
        listener: Callable[[Event, bool], None],
        merge_gap: int | str,
        min_event: int | str | None = None,
        pad: int | str | None = None,
    ) -> None:
        self.ended: list[Event] = []
        self._listener = listener
        self._gap = _Length(merge_gap)
        self._least = _Length(min_event)
        self._pad = _Length(pad)
        self._recent: deque[tuple[int, float]] = deque()
        self._open: _Pending | None = None
        self._closed: deque[_Pending] = deque()

    def add_frame(self, frame: int, time: float) -> None:
        """Every frame comes here in order, before any motion in it."""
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

    def add_motion(self, moment: Event) -> Event:
        """An event of the latest frame alone. Returns the event that it is part of."""
        if self._open is None:
            self._open = _Pending(moment, self._recent[0])
            return moment
        self.extend(moment["last_frame"], moment["end"])
        event = self._open.event
        event["box"] = _enclosing([event["box"], moment["box"]])
        event["score"] += moment["score"]
        if moment["peak_fraction"] > event["peak_fraction"]:
            event.update({key: moment[key] for key in ("peak_time", "peak_fraction", "boxes")})
        return event

    def extend(self, frame: int, end: float) -> None:
        """The open event goes on through this frame, whose motion is over at `end`."""
        if self._open is not None:
            self._open.tail = None
            self._open.event.update(end=end, last_frame=frame)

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
            event["last_frame"] = tail[0] - 1
            event["end"] = tail[1]
        self.ended.append(event)
        self._listener(event, True)


def _since(event: Event, frame: int, time: float) -> tuple[int, float]:
    """The frames and the seconds between an event and a later frame."""
    return frame - 1 - event["last_frame"], time - event["end"]


def _enclosing(boxes: Sequence[Sequence[int]]) -> list[int]:
    left = min(box[0] for box in boxes)
    top = min(box[1] for box in boxes)
    right = max(box[0] + box[2] for box in boxes)
    bottom = max(box[1] + box[3] for box in boxes)
    return [left, top, right - left, bottom - top]
