"""Small, short and faint events in the real night: which of them do the shortcuts lose?

usage: python -m benchmarks.planted DATA
"""

import itertools
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cv2
import numpy as np

from benchmarks.measuring import print_rows
from benchmarks.recordings import pictures_of, write_like_the_night, write_night
from rpca_cli import separate
from rpca_cli.outputs.formats import Row
from rpca_cli.separation.foreground.changes import ChangeLog


class Plant(NamedTuple):
    kind: str
    # Of a disc: in pixels, in grey levels, and in frames.
    diameter: int
    contrast: int
    frames: int
    # In pixels a frame.
    speed: float


PLANTS = [
    *(Plant("small", size, sign * 50, 60, 2) for size in (6, 10, 16, 24) for sign in (-1, 1)),
    *(Plant("short", 60, sign * 50, n, 400 / n) for n in (3, 6, 12, 24) for sign in (-1, 1)),
    *(Plant("faint", 60, sign * level, 60, 4) for level in (4, 7, 12, 20) for sign in (-1, 1)),
]
# Clear of the animal's visits, and at every phase of the key frames.
_FIRSTS = [
    start + 193 * step for start, count in ((100, 6), (1520, 9), (3520, 9)) for step in range(count)
]
_ROWS = (330, 450, 570)
_LEFT = 400


def placed() -> list[tuple[Plant, int, int]]:
    """Each with its first frame and its row."""
    firsts = np.random.default_rng(0).permutation(_FIRSTS).tolist()
    return list(zip(PLANTS, firsts, itertools.cycle(_ROWS)))


def with_plants(pictures: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    plants = placed()
    for number, picture in enumerate(pictures):
        for plant, first, row in plants:
            if 0 <= number - first < plant.frames:
                disc = np.zeros(picture.shape, np.uint8)
                centre = round(_LEFT + plant.speed * (number - first)), row
                cv2.circle(disc, centre, plant.diameter // 2, (255,), -1, cv2.LINE_AA)
                picture[:] = cv2.addWeighted(picture, 1, disc, plant.contrast / 255, 0)
        yield picture


def found_in(video: Path, **options: object) -> list[bool]:
    """For each plant, whether an event meets it in time and in place."""
    folder = video.with_name("out")
    separate(video, folder, overwrite=True, outputs="events", **options)
    events = json.loads((folder / "events.json").read_bytes())["events"]
    return [
        any(
            event["first_frame"] < first + plant.frames
            and first <= event["last_frame"]
            and 0 <= row - event["box"][1] < event["box"][3]
            and event["box"][0] < _LEFT + plant.speed * plant.frames
            and event["box"][0] + event["box"][2] > _LEFT
            for event in events
        )
        for plant, first, row in placed()
    ]


def rows(data: Path, scratch: Path) -> Iterator[Row]:
    pictures = with_plants(pictures_of(write_night(data, scratch)))
    video = write_like_the_night(scratch / "planted.mp4", pictures)
    with mock.patch.object(ChangeLog, "_compared", lambda *_: (None, None)):
        runs = {"no shortcut": found_in(video)}
    runs |= {"default": found_in(video), "--quick": found_in(video, quick=True)}
    for at, plant in enumerate(PLANTS):
        yield plant._asdict() | {name: "found" if run[at] else "-" for name, run in runs.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(Path(sys.argv[1]), Path(folder)))
