"""The evidence on which motion is dismissed: many similar specks, or sway in one place."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rpca_cli.media.frames import Box, FrameFormat, Mask
from rpca_cli.objects.motion import Detection
from rpca_cli.settings.objects import EventParameters

WEATHER = "weather"
SWAY = "sway"
SHAKE = "shake"
CAUSES = (WEATHER, SWAY, SHAKE)
# Only the latest specks are compared, which bounds the work in a blizzard.
_MOST_SPECKS = 5000
# A speck is unlike another if it has over this many times its area.
_AREA_RATIO = 3.0
# One that is followed for long enough, or far enough, must agree within this ratio.
_CLOSE_RATIO = 1.5
# They go different ways if their velocities differ by this share.
_VELOCITY_SHARE = 0.5
# A speck that is followed for this many seconds has a speed that tells.
_BRIEF_SECONDS = 1.0
# It is then unlike those that are this many times as fast, as a walker is unlike snow.
_SPEED_RATIO = 2.0
# On a steady course, the velocity changes from frame to frame by less than this share of itself,
# for each step that the course has.
_SWERVE_PER_STEP = 0.05
# No more steps than this count towards that.
_STEADY_STEPS = 4
# So few specks may line up by chance.
_CHANCE_FRAMES = 3
# They do so only among this many others that are as brief.
_CHANCE_SPECKS = 10
# Those must come within this many seconds.
_CHANCE_SECONDS = 1.0
# Where black to white is 1: the trace that a speck leaves is fainter than this, light or dark.
_TRACE_CONTRAST = 0.1
# It strays by less than this many times its size.
_TRACE_REACH = 2.0
# A thread is at least this many times as long as the thickest speck.
_THREAD_LENGTH = 4.0
# Less footage than this many seconds cannot show that something has swayed all along.
_LEAST_SWAY_SECONDS = 5.0


class Tracklet:
    """The course of one tracked blob.

    Attributes:
        began, ended: The times at which it was first and last seen.
        frames: In how many frames it was seen.
        latest: Its blob in the last of them.
    """

    def __init__(self, blob: Detection, time: float) -> None:
        self.began = time
        self.ended = time
        self.frames = 0
        self.latest = blob
        self._first = blob
        self._extent = 0.0
        self._velocity: complex | None = None
        self._total_speed = 0.0
        self._total_swerve = 0.0
        self._total_area = 0.0
        self._total_brightness = 0.0
        self._total_width = 0
        self._total_height = 0
        self._speck_frames = 0

    def add(self, blob: Detection, time: float) -> float:
        """Returns the step from its latest blob, in pixels."""
        step = complex(blob.x - self.latest.x, blob.y - self.latest.y)
        if time > self.ended:
            velocity = step / (time - self.ended)
            if self._velocity is not None:
                self._total_speed += abs(velocity)
                self._total_swerve += abs(velocity - self._velocity)
            self._velocity = velocity
        self.ended = time
        self.frames += 1
        self.latest = blob
        self._extent = max(self._extent, abs(self.displacement))
        self._total_area += blob.area
        self._total_brightness += blob.brightness
        self._total_width += blob.box[2]
        self._total_height += blob.box[3]
        if blob.is_thin and blob.brightness > -_TRACE_CONTRAST:
            self._speck_frames += 1
        return abs(step)

    @property
    def seconds(self) -> float:
        return self.ended - self.began

    @property
    def area(self) -> float:
        return self._total_area / self.frames

    @property
    def aspect(self) -> float:
        return self._total_width / self._total_height

    @property
    def displacement(self) -> complex:
        return complex(self.latest.x - self._first.x, self.latest.y - self._first.y)

    @property
    def speed(self) -> float:
        """Along its way, in pixels a second. Zero if it is too short to be sure of."""
        return self._total_speed / max(1, self.frames - 2)

    @property
    def velocity(self) -> complex:
        """Its mean, in pixels a second. Zero if it is too short to be sure of."""
        if self.frames < _CHANCE_FRAMES:
            return 0j
        return self.displacement / self.seconds

    @property
    def is_speck(self) -> bool:
        """Whether it was mostly thin, and not dark."""
        return 2 * self._speck_frames > self.frames

    @property
    def is_trace(self) -> bool:
        """Whether it is faint and stays in place, as a speck's trace in compressed video does."""
        is_faint = abs(self._total_brightness) / self.frames < _TRACE_CONTRAST
        return is_faint and self._extent < _TRACE_REACH * math.sqrt(self.area)

    def goes_straight_for(self, distance: float) -> bool:
        # A chance line must bend at every step, so a longer course is allowed more.
        steps = min(self.frames - 1, _STEADY_STEPS)
        is_steady = self._total_swerve < steps * _SWERVE_PER_STEP * self._total_speed
        return is_steady and abs(self.displacement) >= distance


class Weather:
    """Snow, rain and insects: many bright specks, alike, that pass in a moment or fall together."""

    def __init__(self, layout: FrameFormat, parameters: EventParameters) -> None:
        self._parameters = parameters
        self._crossing = parameters.crossing_share * math.hypot(layout.width, layout.height)
        self._specks: deque[Tracklet] = deque(maxlen=_MOST_SPECKS)

    def add(self, tracklet: Tracklet) -> None:
        """Note a tracklet that has just begun as a moving, bright speck."""
        self._specks.append(tracklet)

    def explains(self, tracklet: Tracklet) -> bool:
        """Whether enough other specks, before or after it, are like this one."""
        if not tracklet.is_speck:
            return False
        return self._passes_with_many(tracklet) or self._falls_with_many(tracklet)

    def _passes_with_many(self, tracklet: Tracklet) -> bool:
        """Whether it is gone in a moment, as are others like it. What lasts is no evidence."""
        parameters = self._parameters
        if not self._is_passing(tracklet):
            return False
        may_be_chance = tracklet.goes_straight_for(self._crossing) and self._may_be_chance(tracklet)
        similar = 0
        for other in reversed(self._specks):
            if tracklet.began - other.ended > parameters.history_seconds:
                break
            if other is not tracklet and self._is_passing(other):
                similar += self._is_like(tracklet, other, may_be_chance)
                if similar == parameters.similar_specks:
                    return True
        return False

    def _is_passing(self, tracklet: Tracklet) -> bool:
        is_brief = tracklet.seconds < self._parameters.speck_seconds
        return tracklet.is_speck and (is_brief or tracklet.is_trace)

    def _falls_with_many(self, tracklet: Tracklet) -> bool:
        """Whether it is a slow flake: it goes down, as many like it do at the same time."""
        velocity = tracklet.velocity
        if velocity.imag <= abs(velocity) / 2:
            return False
        beside = 0
        for other in reversed(self._specks):
            if tracklet.began - other.began > self._parameters.history_seconds:
                break
            is_concurrent = other.began < tracklet.ended and tracklet.began < other.ended
            is_alike = other.is_speck and tracklet.area <= _AREA_RATIO * other.area
            if is_concurrent and is_alike and other is not tracklet:
                beside += abs(velocity - other.velocity) < _VELOCITY_SHARE * abs(velocity)
                if beside == self._parameters.falling_specks:
                    return True
        return False

    def _may_be_chance(self, tracklet: Tracklet) -> bool:
        """Whether it is so short, and among so many specks, that they may just have lined up."""
        if tracklet.frames > _CHANCE_FRAMES:
            return False
        brief = (other for other in self._specks if other.frames <= _CHANCE_FRAMES)
        near = (other for other in brief if abs(other.began - tracklet.began) < _CHANCE_SECONDS)
        return sum(other is not tracklet for other in near) >= _CHANCE_SPECKS

    def _is_like(self, tracklet: Tracklet, other: Tracklet, may_be_chance: bool) -> bool:
        """One that crosses the view, as a bird does, is only like others that go the same way."""
        if tracklet.area > _AREA_RATIO * other.area:
            return False
        if not tracklet.goes_straight_for(self._crossing):
            if tracklet.seconds < _BRIEF_SECONDS or tracklet.is_trace:
                return True
            is_as_large = tracklet.area <= _CLOSE_RATIO * other.area
            return is_as_large and 0 < other.speed < _SPEED_RATIO * tracklet.speed
        reshaping = max(tracklet.aspect / other.aspect, other.aspect / tracklet.aspect)
        if max(reshaping, tracklet.area / other.area) > _CLOSE_RATIO:
            return False
        difference = abs(tracklet.velocity - other.velocity)
        return may_be_chance or difference < _VELOCITY_SHARE * abs(tracklet.velocity)


class Sway:
    """A cobweb or a twig: something thin that has been moving in one place all along.

    The view is divided into cells as wide as a speck. For each, the recent frames are counted in
    which a thread was moving in it or beside it.
    """

    def __init__(self, layout: FrameFormat, parameters: EventParameters) -> None:
        self._parameters = parameters
        self._side = parameters.speck_size * math.hypot(layout.width, layout.height)
        shape = math.ceil(layout.height / self._side), math.ceil(layout.width / self._side)
        self._counts = np.zeros(shape, np.int32)
        self._moved_at = -math.inf
        self._frames: deque[tuple[float, Mask | None]] = deque()

    def add_frame(self, time: float, detections: Sequence[Detection]) -> None:
        parameters = self._parameters
        active = None
        threads = [blob for blob in detections if self._is_thread(blob)]
        if any(thread.is_moving for thread in threads):
            self._moved_at = time
        if threads and time - self._moved_at <= parameters.rest_seconds:
            active = np.zeros(self._counts.shape, bool)
            for thread in threads:
                active[self._cells(thread.box, margin=1)] = True
            self._counts += active
        self._frames.append((time, active))
        while time - self._frames[0][0] > parameters.history_seconds:
            expired = self._frames.popleft()[1]
            if expired is not None:
                self._counts -= expired

    def explains(self, blob: Detection) -> bool:
        """Whether most of the blob's cells have had motion in most frames."""
        parameters = self._parameters
        if not blob.is_thin or self._frames[-1][0] - self._frames[0][0] < _LEAST_SWAY_SECONDS:
            return False
        usual_count = float(np.median(self._counts[self._cells(blob.box, margin=0)]))
        return usual_count >= parameters.sway_share * len(self._frames)

    def _is_thread(self, blob: Detection) -> bool:
        return blob.is_thin and math.hypot(*blob.box[2:]) > _THREAD_LENGTH * self._side

    def _cells(self, box: Box, margin: int) -> tuple[slice, slice]:
        left, top, width, height = (side / self._side for side in box)
        rows = slice(max(0, int(top) - margin), math.ceil(top + height) + margin)
        columns = slice(max(0, int(left) - margin), math.ceil(left + width) + margin)
        return rows, columns
