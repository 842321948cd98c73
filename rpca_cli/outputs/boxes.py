"""boxes.csv: each followed object's box in each frame; and the drawing of those boxes."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.colour import colour_in
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.objects.points import Status, TrackPoint
from rpca_cli.outputs.paths import colour_of
from rpca_cli.outputs.sink import Findings, Sink, open_table
from rpca_cli.pipeline.results import Needs, TrackedFrame

_HEADER = "frame,time,id,x,y,width,height\n"


class BoxesSink(Sink):
    file = "boxes.csv"
    needs = Needs(tracks=True)

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)

    def on_tracks(self, frame: TrackedFrame) -> None:
        number, time, _ = frame.timing
        for point in _placed(frame.points):
            x, y, width, height = point.pose.box
            self._table.write(f"{number},{float(time):.6f},{point.id},{x},{y},{width},{height}\n")

    def close(self, findings: Findings) -> None:
        self._table.close()


def _placed(points: Sequence[TrackPoint]) -> list[TrackPoint]:
    return [point for point in points if point.status is not Status.LOST]


# As shares of the frame's longer side, so that they look the same in any player.
_LINE = 1 / 600
_DIGITS = 1 / 60
_LEAST_DIGIT_PIXELS = 8


def draw_tracks(pixels: Pixels, layout: FrameFormat, points: Sequence[TrackPoint]) -> None:
    """Draw each object's box and id on a frame, in place."""
    side, font = max(layout.width, layout.height), cv2.FONT_HERSHEY_SIMPLEX
    line, digits = max(1, round(side * _LINE)), max(_LEAST_DIGIT_PIXELS, round(side * _DIGITS))
    size = cv2.getFontScaleFromHeight(font, digits)
    for id, _, pose, _ in _placed(points):
        x, y, width, height = pose.box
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
