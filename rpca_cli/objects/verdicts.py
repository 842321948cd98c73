"""Decides for each frame which blobs are moving, and which of those are dismissed.

A blob whose pixels change is moving. Its track only adds to that: it fills in short pauses and the
waits between the steps of a slow object, and it tells one lasting object from many brief specks.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rpca_cli.media.frames import FrameFormat
from rpca_cli.objects.blobs import Blob, Pose
from rpca_cli.objects.clutter import SHAKE, SWAY, WEATHER, Sway, Tracklet, Weather
from rpca_cli.objects.motion import FASTEST_RATE, Detection, Observation
from rpca_cli.objects.tracker import Track, Tracker
from rpca_cli.settings.objects import SPECK_TRACKING, EventParameters

# The waits between a slow object's moves are within this ratio of each other.
_EVEN_PACE = 2.0
# As a share of the frame's diagonal: what is added around a blob for the tracker.
_MARGIN = 0.004
# In seconds. A frame that lasts this long is one of a time lapse, or is being held.
LAPSE_SECONDS = 0.5


class Mover(NamedTuple):
    """A moving blob, and how many pixels it has gone since it was last seen."""

    blob: Detection
    step: float


class Verdict(NamedTuple):
    """A frame's moving blobs: those that make an event, and by cause those that are dismissed."""

    observation: Observation
    movers: list[Mover]
    dismissed: dict[str, list[Mover]]


@dataclass(eq=False)
class _Entry:
    """A detection that waits for its verdict."""

    mover: Mover
    time: float
    is_moving: bool
    course: "_Course"


class _Course:
    """A track's tracklet, and its detections around its latest moves."""

    def __init__(self, blob: Detection, time: float) -> None:
        self.tracklet = Tracklet(blob, time)
        self.moved_at = -math.inf
        self.is_over = False
        # Set if it came in a frame with nothing to compare it with. It moved if it does not stay.
        self.may_be_new = False
        # The detections since its last move, and those between that and the move before.
        self._still: list[_Entry] = []
        self._earlier_still: list[_Entry] = []
        self._earlier_wait = math.inf

    def add(self, entry: _Entry, parameters: EventParameters) -> None:
        blob = entry.mover.blob
        entry.mover = Mover(blob, self.tracklet.add(blob, entry.time))
        since = max(self.moved_at, self.tracklet.began)
        wait = entry.time - since
        if not blob.is_moving:
            if wait <= parameters.creep_seconds:
                self._still.append(entry)
            return
        shorter, longer = sorted((wait, self._earlier_wait))
        if wait <= parameters.rest_seconds:
            _set_moving(self._still)
        elif longer <= min(parameters.creep_seconds, _EVEN_PACE * shorter):
            _set_moving(self._earlier_still + self._still)
        self._earlier_still = self._still
        self._earlier_wait = wait
        self._still = []
        self.moved_at = entry.time

    def end(self, parameters: EventParameters) -> None:
        """An object that is gone so soon after a move was moving as it went."""
        self.is_over = True
        was_fleeting = self.may_be_new and self.tracklet.seconds <= parameters.rest_seconds
        if was_fleeting or self.tracklet.ended - self.moved_at <= parameters.rest_seconds:
            _set_moving(self._still)

    def may_yet_move(self, entry: _Entry, parameters: EventParameters) -> bool:
        """Whether a later move could still show that this detection was on its way."""
        since = max(self.moved_at, self.tracklet.began)
        return not self.is_over and entry.time - since <= parameters.creep_seconds


def _set_moving(entries: list[_Entry]) -> None:
    for entry in entries:
        entry.is_moving = True


class MotionClassifier:
    """Is shown every observation in order, and gives each one's verdict once it is known.

    Args:
        layout: The frames' size.
        parameters: The thresholds.
    """

    def __init__(self, layout: FrameFormat, parameters: EventParameters) -> None:
        self._layout = layout
        self._parameters = parameters
        # Seconds as the footage plays.
        self._clock = 0.0
        self._waiting: deque[tuple[float, Observation, list[_Entry]]] = deque()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._opening = self._clock
        self._tracker = Tracker(SPECK_TRACKING)
        self._courses: dict[Track, _Course] = {}
        self._newborn: dict[Track, _Entry] = {}
        self._weather = Weather(self._layout, self._parameters)
        self._sway = Sway(self._layout, self._parameters)

    def update(self, observation: Observation) -> Iterator[Verdict]:
        if observation.is_break:
            yield from self.finish()
        entries = []
        if observation.detections is not None:
            entries = self._follow(observation.detections, observation.duration)
            self._sway.add_frame(self._clock, observation.detections)
        self._waiting.append((self._clock, observation, entries))
        self._clock += max(observation.duration, 1 / FASTEST_RATE)
        while self._waiting and self._is_settled(*self._waiting[0]):
            yield self._verdict(*self._waiting.popleft()[1:])

    def finish(self) -> Iterator[Verdict]:
        """The frames that still wait. Any that follow have nothing to do with them."""
        for course in self._courses.values():
            course.end(self._parameters)
        while self._waiting:
            yield self._verdict(*self._waiting.popleft()[1:])
        self._start_afresh()

    def _follow(self, detections: list[Detection], duration: float) -> list[_Entry]:
        if not detections and not self._courses:
            return []
        time = self._clock
        matches = self._tracker.update(time, [self._as_blob(blob) for blob in detections])
        self._retire_tracks()
        entries = []
        for match in matches:
            blob = detections[match.blob]
            if (course := self._courses.get(match.track)) is None:
                course = self._courses[match.track] = _Course(blob, time)
                # A time lapse may show a whole visit in its opening frame, and a video cannot.
                can_arrive = time > self._opening or duration >= LAPSE_SECONDS
                course.may_be_new = blob.is_moving is None and can_arrive
                if blob.is_moving and blob.is_thin and blob.brightness > 0 and not blob.is_glint:
                    self._weather.add(course.tracklet)
            entry = _Entry(Mover(blob, 0.0), time, bool(blob.is_moving), course)
            course.add(entry, self._parameters)
            if match.track.hits == 1:
                self._newborn[match.track] = entry
            entries.append(entry)
        return entries

    def _as_blob(self, blob: Detection) -> Blob:
        """With a margin, since the size of a blob of a few pixels says little."""
        margin = round(_MARGIN * math.hypot(self._layout.width, self._layout.height))
        left, top, width, height = blob.box
        box = left - margin, top - margin, width + 2 * margin, height + 2 * margin
        return Blob(Pose.in_box(box, blob.x, blob.y, blob.area + 4 * margin**2), contrast=1.0)

    def _retire_tracks(self) -> None:
        parameters = self._parameters
        alive = {track for track in self._tracker.tracks if self._was_just_seen(track)}
        for track in [track for track in self._courses if track not in alive]:
            course = self._courses.pop(track)
            entry = self._newborn.pop(track, None)
            if entry and track.successor in self._courses:
                entry.course = self._courses[track.successor]
                entry.course.add(entry, parameters)
            course.end(parameters)
        # Nothing here needs an object to keep its track through a long rest.
        self._tracker.tracks = [track for track in self._tracker.tracks if track in alive]

    def _was_just_seen(self, track: Track) -> bool:
        return (
            track.misses < SPECK_TRACKING.confirming_frames
            or self._clock - track.seen_at <= SPECK_TRACKING.lost_seconds
        )

    def _is_settled(self, time: float, observation: Observation, entries: list[_Entry]) -> bool:
        parameters = self._parameters
        if observation.counts_all or self._clock - time > parameters.lookahead_seconds:
            return True
        for entry in entries:
            if entry.is_moving and entry.mover.blob.is_thin:
                return False
            if not entry.is_moving and entry.course.may_yet_move(entry, parameters):
                return False
        return True

    def _verdict(self, observation: Observation, entries: list[_Entry]) -> Verdict:
        verdict = Verdict(observation, [], {})
        for entry in entries:
            if observation.counts_all:
                verdict.movers.append(entry.mover)
            elif entry.is_moving and (cause := self._cause_to_dismiss(entry)):
                verdict.dismissed.setdefault(cause, []).append(entry.mover)
            elif entry.is_moving:
                verdict.movers.append(entry.mover)
        return verdict

    def _cause_to_dismiss(self, entry: _Entry) -> str | None:
        blob = entry.mover.blob
        if blob.is_beyond_view:
            return SHAKE
        if not blob.is_thin:
            return None
        if self._sway.explains(blob):
            return SWAY
        if self._weather.explains(entry.course.tracklet):
            return WEATHER
        return None
