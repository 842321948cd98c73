"""boxes.csv: each followed object's box in each frame; and the drawing of those boxes."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.colour import colour_in
from rpca_cli.media.frames import Box, FrameFormat, Pixels, Timing
from rpca_cli.outputs.following import TrackedSink, colour_of
from rpca_cli.outputs.sink import Findings, TrackPoint, open_table
from rpca_cli.solvers.base import Array

_HEADER = "frame,time,id,x,y,width,height\n"


class BoxesSink(TrackedSink):
    file = "boxes.csv"

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)

    def write(self, timing: Timing, points: Sequence[TrackPoint]) -> None:
        number, time, _ = timing
        for id, pose, _ in points:
            x, y, width, height = _box(np.array(pose[-4:]))
            self._table.write(f"{number},{float(time):.6f},{id},{x},{y},{width},{height}\n")

    def close(self, findings: Findings) -> None:
        super().close(findings)
        self._table.close()


def _box(edges: Array) -> Box:
    left, top, right, bottom = map(round, edges.tolist())
    return left, top, max(1, right - left), max(1, bottom - top)


# As shares of the frame's longer side, so that they look the same in any player.
_LINE, _DIGITS = 1 / 600, 1 / 60
_LEAST_DIGIT_PIXELS = 8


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
