"""Each id's totals: its distance, speed and rest, and its visits to zones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rpca_cli.media.frames import Mask, Timing
from rpca_cli.objects.points import Status, TrackPoint
from rpca_cli.settings.objects import TrackParameters

Place = tuple[float, float]

# More paths than this would bury the picture that they are drawn on.
_MOST_PATHS = 200
_MOST_POINTS = 400
# In pixels: no shorter move is a stride, however small the object is.
_LEAST_STRIDE = 1.5
# In frames: a stride that takes no longer than this is no rest, however slow the camera is.
_LEAST_REST_FRAMES = 1.5


@dataclass
class _Visits:
    """One id in one zone. `latency` is in seconds from when the id's place was first known."""

    zone: Mask
    seconds: float = 0.0
    entries: int = 0
    latency: float | None = None
    is_visiting: bool = False

    def holds(self, place: Place) -> bool:
        height, width = self.zone.shape
        column = min(max(0, int(place[0])), width - 1)
        row = min(max(0, int(place[1])), height - 1)
        return bool(self.zone[row, column])


class Path:
    """One id's totals, and its centroids, which are thinned out as they grow many.

    Args:
        arena: Its arena, from 1.
        zones: By their names, masks of the size of the input.
        parameters: What counts as a stride and as rest.
    """

    def __init__(self, arena: int, zones: Mapping[str, Mask], parameters: TrackParameters) -> None:
        self.arena = arena
        self.frames = 0
        self.points: list[Place] = []
        self._parameters = parameters
        self._visits = {name: _Visits(zone) for name, zone in zones.items()}
        self._distance = 0.0
        self._seconds = 0.0
        self._step_seconds = 0.0
        self._rest_seconds = 0.0
        # The first and last frame of each run.
        self._unsure: list[list[int]] = []
        self._unseen: list[list[int]] = []
        self._spacing = 1
        self._first_time: float | None = None
        # Where and when its last stride ended. None after a gap.
        self._anchor: Place | None = None
        self._anchor_time = 0.0
        # When the last frame with its place began and ended.
        self._last_time = 0.0
        self._last_end = 0.0

    def add(self, timing: Timing, point: TrackPoint) -> None:
        if point.status is Status.UNSURE:
            _extend_runs(self._unsure, timing.number)
        elif not point.is_seen:
            _extend_runs(self._unseen, timing.number)
        if point.status is Status.LOST:
            self.interrupt()
            return
        place = point.pose.x, point.pose.y
        time = float(timing.time)
        duration = float(timing.duration)
        if self._first_time is None:
            self._first_time = time
        if self._anchor is None:
            self._anchor = place
            self._anchor_time = time
            self._last_time = time
            self._last_end = time
        way = math.dist(self._anchor, place)
        if way >= max(_LEAST_STRIDE, self._parameters.stride * math.sqrt(point.pose.area)):
            wait = time - self._anchor_time
            if wait > max(self._parameters.rest_seconds, _LEAST_REST_FRAMES * duration):
                self._rest_seconds += wait
            self._distance += way
            self._anchor = place
            self._anchor_time = time
        elapsed = time + duration - self._last_end
        self._seconds += elapsed
        self._step_seconds += time - self._last_time
        self._last_time = time
        self._last_end = time + duration
        for visits in self._visits.values():
            if visits.holds(place):
                visits.seconds += elapsed
                visits.entries += not visits.is_visiting
                visits.is_visiting = True
                if visits.latency is None:
                    visits.latency = time - self._first_time
            elif not visits.holds(self._anchor):
                # It takes a stride to leave, so jitter on a zone's edge is one visit.
                visits.is_visiting = False
        self._add_point(place)

    def _add_point(self, place: Place) -> None:
        # The last point is always the newest, and is kept only if it falls on the spacing.
        if (self.frames - 1) % self._spacing and self.points:
            self.points.pop()
        elif len(self.points) > _MOST_POINTS:
            self.points = self.points[::2]
            self._spacing *= 2
        self.points.append(place)
        self.frames += 1

    def interrupt(self) -> None:
        """What it does from now until its next place is not known, and is not counted."""
        wait = self._last_time - self._anchor_time
        if self._anchor is not None and wait > self._parameters.rest_seconds:
            self._rest_seconds += self._last_end - self._anchor_time
        self._anchor = None

    def totals(self) -> dict[str, Any]:
        """As `tracks` in report.json has them. Lengths are in the input's pixels."""
        self.interrupt()
        speed = self._distance / self._step_seconds if self._step_seconds else 0.0
        return {
            "arena": self.arena,
            "frames": self.frames,
            "seconds": round(self._seconds, 3),
            "distance": round(self._distance, 1),
            "mean_speed": round(speed, 2),
            "rest_seconds": round(self._rest_seconds, 3),
            "unsure": self._unsure,
            "unseen": self._unseen,
            "zones": {
                name: {
                    "seconds": round(visits.seconds, 3),
                    "entries": visits.entries,
                    "latency": None if visits.latency is None else round(visits.latency, 3),
                }
                for name, visits in self._visits.items()
            },
        }


def _extend_runs(runs: list[list[int]], frame: int) -> None:
    if runs and runs[-1][1] == frame - 1:
        runs[-1][1] = frame
    else:
        runs.append([frame, frame])


class PathLog:
    """Every id's path.

    Args:
        zones, parameters: As for a `Path`.
        keeps_all: Whether every id is kept. If not, the shortest paths are forgotten.

    Attributes:
        paths: By their ids.
        not_found: The arena of each known animal that was never found, by its id.
        count: How many ids have had a path.
    """

    def __init__(
        self, zones: Mapping[str, Mask], parameters: TrackParameters, keeps_all: bool
    ) -> None:
        self.zones = zones
        self.paths: dict[int, Path] = {}
        self.not_found: dict[int, int] = {}
        self.count = 0
        self._parameters = parameters
        self._keeps_all = keeps_all

    def add_frame(self, timing: Timing, points: Sequence[TrackPoint], follows_gap: bool) -> None:
        """`points` are in the input's pixels."""
        if follows_gap:
            for path in self.paths.values():
                path.interrupt()
        for point in points:
            if point.id not in self.paths:
                self.paths[point.id] = Path(point.arena, self.zones, self._parameters)
                self.count = self.count + 1 if self._keeps_all else max(self.count, point.id)
            self.paths[point.id].add(timing, point)
        if not self._keeps_all and len(self.paths) > 2 * _MOST_PATHS + len(points):
            kept = [*self.longest(), *(point.id for point in points)]
            self.paths = {id: self.paths[id] for id in kept}

    def longest(self) -> list[int]:
        """The ids that the report lists and the page draws, in order."""
        return sorted(sorted(self.paths, key=lambda id: -self.paths[id].frames)[:_MOST_PATHS])
