"""boxes.csv: each followed object's box in each frame; and the drawing of those boxes."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from rpca_cli.media.colour import colour_in
from rpca_cli.media.frames import Box, FrameFormat, Pixels
from rpca_cli.outputs.sink import Findings, Sink, open_table
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.separation.tracking import MOST_OBJECTS
from rpca_cli.solvers.base import Array

_HEADER = "frame,time,id,x,y,width,height\n"
# More than this would bury the picture that they are drawn on.
_MOST_PATHS, _MOST_POINTS = 200, 100
_TOO_MANY = (
    f"Some frames hold over {MOST_OBJECTS} objects, and only the largest are in boxes.csv. "
    "Use --min-area or --roi."
)


@dataclass
class _Path:
    """Centres as shares of the frame, thinned out as they grow many."""

    frames: int = 0
    stride: int = 1
    points: list[Array] = field(default_factory=list)

    def add(self, point: Array) -> None:
        # The last point is always the newest, and is kept only if it falls on the stride.
        if (self.frames - 1) % self.stride and self.points:
            self.points.pop()
        elif len(self.points) > _MOST_POINTS:
            self.points, self.stride = self.points[::2], 2 * self.stride
        self.points.append(point)
        self.frames += 1


class BoxesSink(Sink):
    """The table is in the input's pixels, whatever the scale of the frames."""

    file, needs = "boxes.csv", Needs(tracks=True)

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)
        self._shown, self._original = (
            np.array([each.width, each.height] * 2)
            for each in (self.run.format, self.run.source.format)
        )
        self._paths: dict[int, _Path] = {}
        self._count, self._is_crowded = 0, False

    def on_frame(self, result: FrameResult) -> None:
        number, time, _ = result.timing
        self._is_crowded |= len(result.boxes) > MOST_OBJECTS
        for id, edges in result.tracks:
            x, y, width, height = _box(edges * self._original / self._shown)
            self._table.write(f"{number},{float(time):.6f},{id},{x},{y},{width},{height}\n")
            self._paths.setdefault(id, _Path()).add((edges / self._shown).reshape(2, 2).mean(0))
            self._count = max(self._count, id)
        if len(self._paths) > 2 * _MOST_PATHS + len(result.tracks):
            self._paths = {id: self._paths[id] for id in (*self._longest(), *dict(result.tracks))}

    def _longest(self) -> list[int]:
        return sorted(self._paths, key=lambda id: -self._paths[id].frames)[:_MOST_PATHS]

    def close(self, findings: Findings) -> None:
        self._table.close()
        findings.report["motion"]["tracks"] = self._count
        findings.report["warnings"] += [_TOO_MANY] * self._is_crowded
        # The points are in percent of the frame.
        findings.paths = [
            {
                "id": id,
                "colour": "#" + bytes(round(255 * each) for each in colour_of(id)).hex(),
                "points": (100 * np.array(self._paths[id].points)).round(2).tolist(),
            }
            for id in sorted(self._longest())
        ]


def _box(edges: Array) -> Box:
    left, top, right, bottom = map(round, edges.tolist())
    return left, top, max(1, right - left), max(1, bottom - top)


# Steps of the golden ratio keep the hues of neighbouring ids far apart.
_HUE_STEP = 0.618
# As shares of the frame's longer side, so that they look the same in any player.
_LINE, _DIGITS = 1 / 600, 1 / 60
_LEAST_DIGIT_PIXELS = 8


def colour_of(id: int) -> tuple[float, float, float]:
    return colorsys.hsv_to_rgb((0.7 + id * _HUE_STEP) % 1, 0.85, 1.0)


def draw_tracks(pixels: Pixels, layout: FrameFormat, tracks: Sequence[tuple[int, Array]]) -> None:
    """In place."""
    side, font = max(layout.width, layout.height), cv2.FONT_HERSHEY_SIMPLEX
    line, digits = max(1, round(side * _LINE)), max(_LEAST_DIGIT_PIXELS, round(side * _DIGITS))
    size = cv2.getFontScaleFromHeight(font, digits)
    for id, edges in tracks:
        x, y, width, height = _box(edges)
        # Through a stencil, because OpenCV writes text only on 8 bits.
        (across, up), down = cv2.getTextSize(str(id), font, size, line)
        stencil = np.zeros((up + down, across), np.uint8)
        cv2.putText(stencil, str(id), (0, up), font, size, (255,), line)
        rows, columns = np.nonzero(stencil > 127)
        rows = np.minimum(rows + max(0, y - len(stencil)), layout.height - 1)
        columns = np.minimum(columns + max(0, min(x, layout.width - across)), layout.width - 1)
        shifts = [(0, 0), layout.chroma_shift, layout.chroma_shift]
        colour = colour_in(layout, colour_of(id))
        for plane, value, (dx, dy) in zip(layout.planes(pixels), colour, shifts, strict=True):
            opposite = x + width - 1 >> dx, y + height - 1 >> dy
            cv2.rectangle(plane, (x >> dx, y >> dy), opposite, (value,), max(1, line >> dx))
            plane[rows >> dy, columns >> dx] = (
                min(value, layout.peak) if layout.bits < 32 else value
            )
