"""What the page shows of events: their pictures, where each was, and a heat map of all motion."""

import base64
import math
import zlib
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import convert_planes, to_picture
from rpca_cli.media.frames import Box, FrameFormat, Image, Mask, Pixels
from rpca_cli.objects.blobs import largest_of
from rpca_cli.objects.events import Event
from rpca_cli.objects.motion import Detection, frames_per_look
from rpca_cli.objects.verdicts import Mover
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.separation.grids import nearest
from rpca_cli.settings.objects import EventParameters

# The longer sides, in pixels of a picture and in cells of the heat map and of a footprint.
_PICTURE_SIDE, _HEAT_SIDE, _FOOTPRINT_SIDE = 320, 192, 96
_QUALITY = 72
# A frame with objects is set aside at each look, until it is known whether they move. There is room
# for twice the wait, since the first frame with objects is set aside too.
_MOST_SNAPSHOTS = round(2 * EventParameters.lookahead_seconds / EventParameters.look_seconds)
# For playing an event where no video is at hand: its pictures, and the bytes of all events' ones.
_MOST_SHOTS, _MOST_BYTES = 12, 12 << 20
_MOST_BOXES = 12
# The keys under which a part leaves these among its pictures.
_SHOT, _HEAT = "frame ", "heat"


class Shot(NamedTuple):
    frame: int
    boxes: list[Box]
    # The area of the objects that move, less for those near the frame's edge.
    merit: float
    # Pixels, until its event is over; then a JPEG.
    picture: Pixels | bytes


@dataclass
class Exhibit:
    """One event. `footprint` is set in each cell that a moving object touched."""

    footprint: Mask
    shots: list[Shot] = field(default_factory=list)

    @property
    def best(self) -> Shot | None:
        return max(self.shots, key=lambda shot: shot.merit, default=None)

    def thin(self, most: int) -> None:
        """Those with the closest neighbours go first. The best stays."""
        shots, best = self.shots, self.best
        while len(shots) > most:
            frames = [-math.inf, *(shot.frame for shot in shots), math.inf]
            others = (at for at, shot in enumerate(shots) if shot is not best)
            del shots[min(others, key=lambda at: frames[at + 2] - frames[at])]


class Gallery:
    """Looks only at frames that have objects, and has none decoded or given a background.

    Attributes:
        heat: For each cell, how often an object came or went.
    """

    def __init__(self, layout: FrameFormat) -> None:
        self._layout, self._small = layout, layout.resized(*_fitted(layout, _PICTURE_SIDE))
        self.cells = _fitted(layout, _FOOTPRINT_SIDE)
        self.heat: Image = np.zeros(_fitted(layout, _HEAT_SIDE)[::-1], np.uint32)
        # By the identities of their events.
        self._open: dict[int, Exhibit] = {}
        self._ended: dict[int, Exhibit] = {}
        self._snapshots: OrderedDict[int, Pixels] = OrderedDict()
        self._stride = frames_per_look(float(layout.rate), EventParameters())
        self._boxes: Sequence[Box] = []
        self._covered: Mask | None = None
        self._most_shots, self._bytes = _MOST_SHOTS, 0

    def see(self, result: FrameResult) -> None:
        number, had_objects = result.timing.number, bool(self._boxes)
        if result.boxes or had_objects or self._covered is None:
            covered = nearest(result.mask, self.heat.shape)
            if self._covered is not None:
                self.heat += covered != self._covered
            self._covered = covered
        if result.boxes and (number % self._stride == 0 or not had_objects):
            small = convert_planes(result.frame.studied.planes, self._layout, self._small)
            self._snapshots[number] = small
            if len(self._snapshots) > _MOST_SNAPSHOTS:
                self._snapshots.popitem(last=False)
        self._boxes = result.boxes

    def exhibit_of(self, event: Event) -> Exhibit:
        """That of an event or a dismissed stretch that is over, and was kept."""
        return self._ended[id(event)]

    def add(self, event: Event, number: int, movers: Sequence[Mover]) -> None:
        if (exhibit := self._open.get(id(event))) is None:
            exhibit = self._open[id(event)] = Exhibit(np.zeros(self.cells[::-1], bool))
        boxes = [blob.box for blob, _ in movers]
        across, down = self.cells[0] / self._layout.width, self.cells[1] / self._layout.height
        for x, y, width, height in boxes:
            rows = slice(int(y * down), math.ceil((y + height) * down))
            exhibit.footprint[rows, int(x * across) : math.ceil((x + width) * across)] = True
        if (picture := self._picture(number)) is not None:
            merit = sum(blob.area * self._centrality(blob) for blob, _ in movers)
            shown = largest_of(boxes, _MOST_BOXES)
            exhibit.shots.append(Shot(number, shown, merit, picture))
            exhibit.thin(2 * _MOST_SHOTS)

    def _centrality(self, blob: Detection) -> float:
        """1 in the middle, and a half at the edge."""
        return 1 - max(
            abs(blob.x / self._layout.width - 0.5), abs(blob.y / self._layout.height - 0.5)
        )

    def _picture(self, number: int) -> Pixels | bytes | None:
        return self._snapshots.get(number)

    def end(self, event: Event, is_kept: bool) -> None:
        exhibit = self._open.pop(id(event))
        if not is_kept:
            return
        exhibit.thin(self._most_shots)
        exhibit.shots = [shot._replace(picture=self._jpeg(shot.picture)) for shot in exhibit.shots]
        self._ended[id(event)] = exhibit
        self._bytes += _size([exhibit])
        while self._bytes > _MOST_BYTES and self._most_shots > 1:
            self._most_shots //= 2
            for each in self._ended.values():
                each.thin(self._most_shots)
            self._bytes = _size(self._ended.values())

    def _jpeg(self, picture: Pixels | bytes) -> bytes:
        if isinstance(picture, bytes):
            return picture
        colours = to_picture(picture, self._small)[..., ::-1]
        return cv2.imencode(".jpg", colours, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1].tobytes()

    def for_join(self) -> dict[str, bytes]:
        shots = (shot for exhibit in self._ended.values() for shot in exhibit.shots)
        pictures = {f"{_SHOT}{shot.frame}": self._jpeg(shot.picture) for shot in shots}
        return pictures | {_HEAT: zlib.compress(self.heat.astype("<u4").tobytes())}

    def heat_png(self) -> bytes:
        """Clear up to the median, or snow would hide the scene; full from the hottest hundredth."""
        heat = cv2.GaussianBlur(self.heat.astype(np.float32), (0, 0), 1)
        heat = (heat - np.median(heat)).clip(0)
        hottest = np.quantile(heat[heat > 0], 0.99) if heat.any() else 1
        shares = np.sqrt((heat / hottest).clip(0, 1))
        colours = cv2.applyColorMap((64 + 191 * shares).astype(np.uint8), cv2.COLORMAP_INFERNO)
        opacity = (200 * shares).astype(np.uint8)
        return cv2.imencode(".png", np.dstack([colours, opacity]))[1].tobytes()


class JoinedGallery(Gallery):
    """Sees no frame, and has the pictures that a video's parts left: each part's, in base 64."""

    def __init__(self, layout: FrameFormat, parts: Iterable[Mapping[str, str]]) -> None:
        super().__init__(layout)
        self._left: dict[str, str] = {}
        for pictures in parts:
            self._left |= pictures
            counts = np.frombuffer(zlib.decompress(base64.b64decode(pictures[_HEAT])), "<u4")
            self.heat += counts.reshape(self.heat.shape)

    def _picture(self, number: int) -> bytes | None:
        return base64.b64decode(self._left.get(f"{_SHOT}{number}", "")) or None


def _size(exhibits: Iterable[Exhibit]) -> int:
    return sum(len(shot.picture) for exhibit in exhibits for shot in exhibit.shots)


def _fitted(layout: FrameFormat, side: int) -> tuple[int, int]:
    shrink = min(1.0, side / max(layout.width, layout.height))
    return max(1, round(layout.width * shrink)), max(1, round(layout.height * shrink))
