"""Adds ids to separated frames, streams them to boxes.csv, and keeps the paths for the report."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.results.tracks.drawing import colour_of
from rpca_cli.results.tracks.tracker import CONFIRMING_FRAMES, MOST_THINGS, Track, Tracker
from rpca_cli.separation.rendering import Separated

BOXES_HEADER = "frame,time,id,x,y,width,height\n"
# More than this would bury the picture that they are drawn on.
_MOST_PATHS, _MOST_POINTS = 200, 100
_TOO_MANY = (
    f"Some frames hold over {MOST_THINGS} things, and only the largest are in boxes.csv. "
    "Use --min-area or --roi."
)


@dataclass
class _Path:
    """Centres as shares of the frame, thinned out as they grow many."""

    frames: int = 0
    stride: int = 1
    points: list[Pixels] = field(default_factory=list)

    def add(self, point: Pixels) -> None:
        # The last point is always the newest, and is kept only if it falls on the stride.
        if (self.frames - 1) % self.stride and self.points:
            self.points.pop()
        elif len(self.points) > _MOST_POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride
        self.points.append(point)
        self.frames += 1


class BoxLog:
    """`shown` is the frames' format, and `original` the input's, in whose pixels the table is."""

    def __init__(self, table: Path, shown: FrameFormat, original: FrameFormat) -> None:
        self._table = table.open("w", encoding="utf-8", newline="")
        self._table.write(BOXES_HEADER)
        self._tracker = Tracker(float(shown.rate))
        self._shown, self._original = (
            np.array([kind.width, kind.height] * 2) for kind in (shown, original)
        )
        self._paths: dict[int, _Path] = {}
        self.count = 0
        self.warnings: list[str] = []

    def tracked(self, frames: Iterable[Separated], after_cut: bool) -> Iterator[Separated]:
        """Frames wait until their things are confirmed, so a track begins where its thing does."""
        if after_cut:
            self._tracker.forget()
        waiting: deque[tuple[Separated, list[tuple[Track, Pixels]]]] = deque()
        for frame in frames:
            if len(frame.boxes) > MOST_THINGS:
                self.warnings = [_TOO_MANY]
            waiting.append((frame, self._tracker.follow(frame.boxes)))
            if len(waiting) == CONFIRMING_FRAMES:
                yield self._logged(*waiting.popleft())
        while waiting:
            yield self._logged(*waiting.popleft())

    def _logged(self, frame: Separated, things: list[tuple[Track, Pixels]]) -> Separated:
        known = {track.id: edges for track, edges in things if track.id is not None}
        tracks, (number, time, _) = [], frame.timing
        for id, edges in sorted(known.items()):
            x, y, width, height = _box(edges * self._original / self._shown)
            self._table.write(f"{number},{float(time):.6f},{id},{x},{y},{width},{height}\n")
            tracks.append((id, _box(edges)))
            self._paths.setdefault(id, _Path()).add((edges / self._shown).reshape(2, 2).mean(0))
            self.count = max(self.count, id)
        if len(self._paths) > 2 * _MOST_PATHS + len(known):
            self._paths = {id: self._paths[id] for id in (*self._longest(), *known)}
        return frame._replace(tracks=tuple(tracks))

    def _longest(self) -> list[int]:
        return sorted(self._paths, key=lambda id: -self._paths[id].frames)[:_MOST_PATHS]

    def paths(self) -> list[dict[str, Any]]:
        """The longest paths, with their points in percent of the frame."""
        return [
            {
                "id": id,
                "colour": "#" + bytes(round(255 * each) for each in colour_of(id)).hex(),
                "points": (100 * np.array(self._paths[id].points)).round(2).tolist(),
            }
            for id in sorted(self._longest())
        ]

    def close(self) -> None:
        self._table.close()


def _box(edges: Pixels) -> tuple[int, int, int, int]:
    left, top, right, bottom = map(round, edges.tolist())
    return left, top, max(1, right - left), max(1, bottom - top)
