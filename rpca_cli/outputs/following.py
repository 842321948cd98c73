"""What the outputs of tracks share: their rows, from the loop or --animals, and their paths."""

import colorsys
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpca_cli.media.frames import Timing
from rpca_cli.outputs.sink import Findings, Sink, TrackPoint
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.separation.blobs import blob_mask
from rpca_cli.separation.bodies import Pose, pose_of
from rpca_cli.separation.tracking import MOST_OBJECTS
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Array

# More than this would bury the picture that they are drawn on.
_MOST_PATHS, _MOST_POINTS = 200, 400
# In an object's sizes, the square root of its area, and at least in pixels: a shorter move is its
# mask's jitter. It is at rest where such a move takes longer than this many seconds.
_STRIDE, _LEAST_STRIDE, _REST = 0.15, 1.5, 1.0
# Steps of the golden ratio keep the hues of neighbouring ids far apart.
_HUE_STEP = 0.618
_TOO_MANY = (
    f"Some frames hold over {MOST_OBJECTS} objects, and only the largest are followed. "
    "Use --min-area or --roi."
)


def colour_of(id: int) -> tuple[float, float, float]:
    return colorsys.hsv_to_rgb((0.7 + id * _HUE_STEP) % 1, 0.85, 1.0)


@dataclass
class _Path:
    """One id's totals, and its centroids, thinned out as they grow many."""

    frames: int = 0
    distance: float = 0.0
    seconds: float = 0.0
    resting: float = 0.0
    # The first and last frame of each run in which its identity is unsure.
    unsure: list[list[int]] = field(default_factory=list)
    points: list[tuple[float, float]] = field(default_factory=list)
    _spacing: int = 1
    # Where and when its last stride ended, and when it was last seen.
    _anchor: tuple[float, float] | None = None
    _since: float = 0.0
    _until: float = 0.0

    def add(self, timing: Timing, point: TrackPoint) -> None:
        pose, time = point.pose, float(timing.time)
        if self._anchor is None:
            self._anchor, self._since, self._until = pose[:2], time, time
        way = math.dist(self._anchor, pose[:2])
        if way >= max(_LEAST_STRIDE, _STRIDE * math.sqrt(pose.area)):
            self.resting += (time - self._since) * (
                time - self._since > max(_REST, 1.5 * timing.duration)
            )
            self.distance, self._anchor, self._since = self.distance + way, pose[:2], time
        end = time + float(timing.duration)
        self.seconds, self._until = self.seconds + end - self._until, end
        if not point.is_sure and self.unsure and self.unsure[-1][1] == timing.number - 1:
            self.unsure[-1][1] += 1
        elif not point.is_sure:
            self.unsure.append([timing.number] * 2)
        # The last point is always the newest, and is kept only if it falls on the spacing.
        if (self.frames - 1) % self._spacing and self.points:
            self.points.pop()
        elif len(self.points) > _MOST_POINTS:
            self.points, self._spacing = self.points[::2], 2 * self._spacing
        self.points.append(pose[:2])
        self.frames += 1

    def interrupt(self) -> None:
        """What it did in a gap is not known."""
        if self._anchor is not None and self._until - self._since > _REST:
            self.resting += self._until - self._since
        self._anchor = None

    def totals(self) -> dict[str, Any]:
        self.interrupt()
        return {
            "frames": self.frames,
            "seconds": round(self.seconds, 3),
            "distance": round(self.distance, 1),
            "mean_speed": round(self.distance / self.seconds, 2),
            "rest_seconds": round(self.resting, 3),
            "unsure": self.unsure,
        }


class TrackedSink(Sink):
    """An output with a row for each object in each frame, in the input's pixels."""

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        self.needs = Needs(tracks=settings.animals is None)
        self._paths: dict[int, _Path] = {}
        self._count, self._is_crowded = 0, False

    def write(self, timing: Timing, points: Sequence[TrackPoint]) -> None:
        """Gets every frame in order."""
        raise NotImplementedError

    def on_frame(self, result: FrameResult) -> None:
        if self.needs.tracks:
            self._is_crowded |= len(result.boxes) > MOST_OBJECTS
            self._take(result.timing, [_point(result, *track) for track in result.tracks])

    def _take(self, timing: Timing, points: Sequence[TrackPoint]) -> None:
        shown, original = self.run.format, self.run.source.format
        if shown.width != original.width or shown.height != original.height:
            across, down = original.width / shown.width, original.height / shown.height
            scales = np.array([across, down, across * down, 1, across, across, *(across, down) * 2])
            points = [p._replace(pose=Pose(*(scales * p.pose).tolist())) for p in points]
        self.write(timing, points)
        for path in self._paths.values() if self.run.source.follows_gap(timing.number) else ():
            path.interrupt()
        for point in points:
            self._paths.setdefault(point.id, _Path()).add(timing, point)
            self._count = max(self._count, point.id)
        if len(self._paths) > 2 * _MOST_PATHS + len(points):
            kept = *self._longest(), *(point.id for point in points)
            self._paths = {id: self._paths[id] for id in kept}

    def _longest(self) -> list[int]:
        most = max(_MOST_PATHS, self.settings.animals or 0)
        return sorted(self._paths, key=lambda id: -self._paths[id].frames)[:most]

    def close(self, findings: Findings) -> None:
        for timing, points in findings.animals():
            self._take(timing, points)
        report, ids, layout = findings.report, sorted(self._longest()), self.run.source.format
        report["motion"]["tracks"] = self._count
        report["tracks"] = [{"id": id} | self._paths[id].totals() for id in ids]
        if self._is_crowded and _TOO_MANY not in report["warnings"]:
            report["warnings"].append(_TOO_MANY)
        percent: Array = 100 / np.array([layout.width, layout.height])
        findings.paths = [
            {
                "id": id,
                "colour": "#" + bytes(round(255 * each) for each in colour_of(id)).hex(),
                "points": (percent * self._paths[id].points).round(2).tolist(),
            }
            for id in ids
        ]


def _point(result: FrameResult, id: int, edges: Array) -> TrackPoint:
    """Where the edges are no blob's own, the object is taken to be the mask within them."""
    left, top, right, bottom = (max(0, round(edge)) for edge in edges.tolist())
    box = left, top, max(1, right - left), max(1, bottom - top)
    own = result.mask[top : top + box[3], left : left + box[2]]
    own = blob_mask(result.mask, box) if box in result.boxes else own
    pose = pose_of(own if own.any() else np.ones((box[3], box[2]), np.uint8), box)
    return TrackPoint(id, pose, id not in result.unsure)
