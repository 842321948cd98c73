"""The events as the page's script and its grid need them."""

import base64
import contextlib
import os
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import cv2
import numpy as np

from rpca_cli.media.frames import Box, FrameFormat
from rpca_cli.media.source import Source
from rpca_cli.objects.events import Event
from rpca_cli.outputs.events import stretches_in
from rpca_cli.outputs.formats import inert
from rpca_cli.outputs.gallery import Gallery
from rpca_cli.outputs.sink import Findings, Run

CSV_COLUMNS = (
    *("event", "start", "end", "first_frame", "last_frame", "time_of_day", "score"),
    *("file", "start_in_file", "clip"),
)
# What a browser may be able to play. The page falls back on its own pictures if it cannot.
_PLAYABLE = (".mp4", ".m4v", ".mov", ".mkv", ".webm")
# In seconds: browsers differ on where a video begins whose first frame has a later time than this.
_LATE_START = 0.2
_BOX_COLOUR, _ICON_QUALITY = (60, 214, 255), 80


def link_to(path: str | os.PathLike[str]) -> str:
    return quote(os.fsencode(path))


def data_url(picture: bytes, kind: str = "jpeg") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def cards_for(
    run: Run, findings: Findings, events: Sequence[Event], gallery: Gallery
) -> list[dict[str, Any]]:
    """For each event or dismissed stretch: what the grid shows, and what the `script` needs."""
    cards = []
    for number, event in enumerate(events, 1):
        exhibit = gallery.exhibit_of(event)
        best, stretches = exhibit.best, stretches_in(run.source, event)
        file = stretches[0].source
        row = event | {
            "event": event.get("cause", number),
            "file": str(file.path),
            "start_in_file": float(stretches[0].start - file.start_time),
        }
        cells = (row.get(column, "") for column in CSV_COLUMNS)
        script = {
            "size": event["peak_fraction"],
            "score": event["score"],
            "seconds": event["end"] - event["start"],
            "footprint": base64.b64encode(np.packbits(exhibit.footprint).tobytes()).decode(),
            "videos": _videos(run, findings, event),
            # The best picture is in the grid already.
            "shots": [
                [
                    None if shot is best else data_url(bytes(shot.picture)),
                    _shares(shot.boxes, run.format),
                ]
                for shot in exhibit.shots
            ],
            "row": [round(cell, 6) if isinstance(cell, float) else inert(cell) for cell in cells],
        }
        cards.append(
            {
                "event": event,
                "picture": best and bytes(best.picture),
                "boxes": _shares(best.boxes if best else event["boxes"], run.format),
                "script": script,
            }
        )
    return cards


def _shares(boxes: Sequence[Box], layout: FrameFormat) -> list[list[float]]:
    """In percent of the frame."""
    sides = [layout.width, layout.height] * 2
    return [
        [round(100 * at / side, 1) for at, side in zip(box, sides, strict=True)] for box in boxes
    ]


def _videos(run: Run, findings: Findings, event: Event) -> list[list[tuple[str, float, float]]]:
    """Ways to play an event, the best first. Each is a list of a video, a start and an end."""
    ways, origin = [], findings.report["input"]["start_time"]
    if "clip" in event:
        # A clip may have a few frames to spare.
        ways.append([(link_to(event["clip"]), 0.0, event["end"] - event["start"] + 1)])
    if "overlay.mp4" in findings.report["files"]:
        ways.append([("overlay.mp4", event["start"] - origin, event["end"] - origin)])
    stretches = stretches_in(run.source, event)
    if all(_may_play(each.source) for each in stretches):
        ways.append(
            [
                (_way_to(s.source.path, run.folder.parent), float(s.start), float(s.end))
                for s in stretches
            ]
        )
    return ways


def link_to_input(run: Run) -> str | None:
    """The way from the page to the input, if that is one file that a browser may play."""
    if len(run.inputs) == 1 and _may_play(run.source):
        return _way_to(run.source.path, run.folder.parent)
    return None


def _may_play(file: Source) -> bool:
    is_timed = file.can_reread and file.keeps_times and abs(file.start_time) < _LATE_START
    return is_timed and file.path.suffix.lower() in _PLAYABLE


def _way_to(path: Path, folder: Path) -> str:
    """Relative, so that the results and the footage can be moved together."""
    with contextlib.suppress(ValueError):
        return link_to(PurePath(os.path.relpath(path, folder)).as_posix())
    # On another drive.
    return path.absolute().as_uri()


def best_picture(cards: Sequence[dict[str, Any]], layout: FrameFormat, side: int) -> bytes | None:
    """That of the best-scoring event, with its boxes drawn in, and at most `side` wide."""
    shown = (card for card in cards if card["picture"])
    if (card := max(shown, key=lambda card: card["event"]["score"], default=None)) is None:
        return None
    picture: Any = cv2.imdecode(np.frombuffer(card["picture"], np.uint8), cv2.IMREAD_COLOR)
    size = np.array([picture.shape[1] * float(layout.pixel_aspect), picture.shape[0]])
    size = np.ceil(size * min(1, side / size.max())).astype(int)
    picture = cv2.resize(picture, size.tolist(), interpolation=cv2.INTER_AREA)
    for box in card["boxes"]:
        edges = np.round(box * np.tile(size, 2) / 100 + (-2, -2, 4, 4)).astype(int)
        cv2.rectangle(picture, edges.tolist(), _BOX_COLOUR, 1)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _ICON_QUALITY])[1].tobytes()
