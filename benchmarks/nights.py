"""Events' precision and recall on generated nights, beside DVR-Scan at its defaults.

usage: python -m benchmarks.nights FOLDER [PEERS_PYTHON]
The nights are kept in FOLDER. The defaults were chosen on the first hour, and not on the second.
"""

import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import av
import cv2
import numpy as np

from benchmarks.measuring import print_rows, run, separate

WIDTH, HEIGHT, RATE, SECONDS, NIGHTS = 256, 144, 10, 300, 24
WEATHERS = ("clear", "streaks", "flakes", "rain", "insects", "flakes and insects")
# In frames. Each slot has one happening, so true events are well apart.
SLOT = 25 * RATE
# In seconds: how far a found event may begin or end from the true one.
SLACK = 2.0

Span = tuple[int, int]
Painter = Callable[[np.ndarray], None]


def _ellipse(frame, centre, axes, level, angle=0.0):
    fine = [tuple(round(16 * value) for value in pair) for pair in (centre, axes)]
    cv2.ellipse(frame, *fine, angle, 0, 360, float(level), -1, cv2.LINE_AA, 4)


def _streak(frame, centre, way, width, level):
    ends = [
        tuple(np.round(16 * (centre + side * way / 2)).astype(int).tolist()) for side in (-1, 1)
    ]
    cv2.line(frame, *ends, float(level), int(width), cv2.LINE_AA, 4)


class Night:
    """A yard under an infrared lamp. `truth` has the first and last frame of each event."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.weather = WEATHERS[seed // 2 % len(WEATHERS)]
        layers = (random.normal(0, 9, (HEIGHT // side, WIDTH // side)) for side in (4, 12, 36))
        self.scene = 85 + sum(cv2.resize(layer, (WIDTH, HEIGHT)) for layer in layers)
        self.count, self.lamp = SECONDS * RATE, np.zeros(SECONDS * RATE)
        across, down = np.meshgrid(np.arange(WIDTH), np.arange(HEIGHT))
        spot = random.uniform((40, 30), (WIDTH - 40, HEIGHT - 30))
        self.glow = np.exp(-((across - spot[0]) ** 2 + (down - spot[1]) ** 2) / 60**2)
        self.painters: list[list[Painter]] = [[] for _ in range(self.count)]
        self.truth: list[Span] = []
        self.kinds: list[str] = []
        kinds = ["walker", "walker", "animal", "animal", "bird", "bird", "pause", "lamp", "lamp"]
        kinds = random.permutation([*kinds, "car", "car", "nothing"])
        starts = [SLOT * slot + int(random.integers(20, 50)) for slot in range(len(kinds))]
        self._car(*(start for start, kind in zip(starts, kinds, strict=True) if kind == "car"))
        for start, kind in zip(starts, kinds, strict=True):
            if kind not in ("car", "nothing"):
                getattr(self, f"_{kind}")(start)
        for name in self.weather.split(" and ") * (self.weather != "clear"):
            # Showers swell and die away.
            swell = np.sin(np.arange(self.count) / random.uniform(120, 250) + random.uniform(0, 6))
            for number, strength in enumerate((0.4 + 0.6 * swell).clip(0)):
                getattr(self, f"_{name}")(number, strength)

    def _paint(self, number: int, draw: Callable[..., None], *arguments: object) -> None:
        if number < self.count:
            self.painters[number].append(lambda frame: draw(frame, *arguments))

    def _true(self, kind: str, first: int, last: int) -> None:
        self.truth.append((first, last))
        self.kinds.append(kind)

    def _level(self) -> float:
        return self.random.choice([self.random.uniform(10, 40), self.random.uniform(140, 220)])

    def _across(self, margin: float, frames: int) -> np.ndarray:
        across = np.linspace(-margin, WIDTH + margin, frames + 2)[1:-1]
        down = np.linspace(*self.random.uniform(25, HEIGHT - 25, 2), frames)
        return np.column_stack([across[:: self.random.choice([-1, 1])], down])

    def _person(self, start: int, way: np.ndarray) -> None:
        height, level = self.random.uniform(10, 22), self._level()
        gait = np.abs(np.diff(way[:, 0], prepend=way[0, 0])).cumsum() / height * 3
        for number, (place, phase) in enumerate(zip(way, gait, strict=True), start):
            self._paint(number, _ellipse, place, (height / 3, height * 0.7), level)
            for side in (-25, 25):
                leg = place + np.array([0, height * 0.7]), (height / 7, height / 2)
                self._paint(number, _ellipse, *leg, level, side * np.sin(phase))

    def _walker(self, start: int) -> None:
        way = self._across(4, int(self.random.integers(4 * RATE, 14 * RATE)))
        self._person(start, way)
        self._true("walker", start, start + len(way) - 1)

    def _pause(self, start: int) -> None:
        way, wait = self._across(4, 8 * RATE), int(self.random.integers(5 * RATE, 9 * RATE))
        half = len(way) // 2
        self._person(start, np.vstack([way[:half], way[[half] * wait], way[half:]]))
        self._true("stops", start, start + half)
        self._true("goes on", start + half + wait, start + len(way) + wait - 1)

    def _animal(self, start: int) -> None:
        way = self._across(3, int(self.random.integers(5 * RATE, 16 * RATE)))
        way[:, 1] += 10 * np.sin(np.arange(len(way)) / self.random.uniform(6, 15))
        length, level = self.random.uniform(4, 9), self._level()
        for number, place in enumerate(way, start):
            self._paint(number, _ellipse, place, (length, length * 0.6), level)
        self._true("animal", start, start + len(way) - 1)

    def _bird(self, start: int) -> None:
        way, level = self._across(5, int(self.random.integers(3, 8))), self._level()
        span = self.random.uniform(5, 9)
        for number, place in enumerate(way + self.random.normal(0, 1, way.shape), start):
            wings = span, span * self.random.uniform(0.4, 0.8)
            self._paint(number, _ellipse, place, wings, level)
        self._true("bird", start, start + len(way) - 1)

    def _car(self, comes: int, goes: int) -> None:
        place, level = self.random.uniform((60, 40), (190, 120)), self._level()
        frames = int(self.random.integers(3 * RATE, 6 * RATE))
        eased = np.linspace(1, 0, frames) ** 1.5
        across = [
            *(place[0] - (place[0] + 22) * eased),
            *[place[0]] * (goes - comes - frames),
            *(place[0] + (WIDTH + 22 - place[0]) * eased[::-1]),
        ]
        for number, x in enumerate(across, comes):
            self._paint(number, _streak, np.array([x, place[1]]), np.array([34, 0]), 16, level)
            self._paint(number, _ellipse, (x, place[1] - 7), (13, 7), 0.6 * level + 30)
        self._true("parks", comes, comes + frames - 1)
        self._true("leaves", goes, goes + frames - 1)

    def _lamp(self, start: int) -> None:
        self.lamp[start : start + int(self.random.integers(3 * RATE, 30 * RATE))] = 0.7

    def _anywhere(self) -> np.ndarray:
        return self.random.uniform(0, (WIDTH, HEIGHT))

    def _streaks(self, number: int, strength: float) -> None:
        """Snow so near the lens that each flake is in one frame."""
        for _ in range(self.random.poisson(4 * strength)):
            way, level = self.random.normal((2, 14), 4), self.random.uniform(150, 240)
            self._paint(number, _streak, self._anywhere(), way, self.random.integers(2, 5), level)

    def _rain(self, number: int, strength: float) -> None:
        for _ in range(self.random.poisson(4 * strength)):
            way, place = self.random.normal((5, 25), (1, 5)), self._anywhere()
            for step in range(self.random.integers(1, 4)):
                self._paint(number + step, _streak, place + 2 * step * way, way, 1, 190)

    def _flakes(self, number: int, strength: float) -> None:
        """Snow that drifts down through the lamp's beam, in a wind that changes."""
        for _ in range(self.random.poisson(0.5 * strength)):
            place, radius = self._anywhere() - (0, 30), self.random.uniform(1, 3)
            way = radius * self.random.normal((2 * np.sin(number / 70), 3), 0.6)
            for step in range(self.random.integers(3, 25)):
                place = place + way + self.random.normal(0, 0.7, 2)
                self._paint(number + step, _ellipse, place, (radius, radius), 210)

    def _insects(self, number: int, strength: float) -> None:
        for _ in range(self.random.poisson(0.08 * strength)):
            place, radius = self._anywhere(), self.random.uniform(1.5, 4)
            heading, speed = self.random.uniform(0, 7), self.random.uniform(4, 20)
            turn = self.random.normal(0, 0.5)
            for step in range(self.random.integers(2, 25)):
                heading += turn + self.random.normal(0, 0.6)
                way = speed * np.array([np.cos(heading), np.sin(heading)])
                place = place + way
                self._paint(number + step, _streak, place, way / 3, 2 * radius, 235)

    def frames(self) -> Iterator[np.ndarray]:
        for painters, lamp in zip(self.painters, self.lamp, strict=True):
            frame = self.scene.clip(0, 255).astype(np.uint8)
            for paint in painters:
                paint(frame)
            noise = 2 * self.random.standard_normal(frame.shape, np.float32)
            yield (frame * (1 + lamp * self.glow) + noise).clip(0, 255).astype(np.uint8)


def write_video(path: Path, frames: Iterator[np.ndarray], rate: int) -> None:
    with av.open(str(path), "w") as video:
        stream = video.add_stream("libx264", rate, {"crf": "23", "preset": "veryfast"})
        for number, frame in enumerate(frames):
            if not number:
                stream.height, stream.width = frame.shape
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        video.mux(stream.encode())


def hits(found: list[Span], truth: list[Span], slack: float) -> list[Span]:
    """The true events that have a found one of their own, with both ends within `slack`."""
    free, met = list(found), []
    for true in truth:
        near = [span for span in free if np.abs(np.subtract(span, true)).max() <= slack * RATE]
        if near:
            free.remove(near[0])
            met.append(true)
    return met


def _touched(spans: list[Span], others: list[Span]) -> int:
    return sum(any(a <= last and first <= b for a, b in others) for first, last in spans)


def ours(video: Path) -> list[Span]:
    folder = video.with_suffix("")
    separate(video, folder, "--outputs", "events", "--threads", 1)
    events = json.loads((folder / "events.json").read_bytes())["events"]
    return [(event["first_frame"], event["last_frame"]) for event in events]


def dvr_scan(video: Path, python: str) -> list[Span]:
    """It pads events by 1.5 s before and 2 s after, which is taken off again."""
    printed = run(python, "-m", "dvr_scan", "-i", video, "--scan-only", "--quiet")
    stamps = re.findall(r"(\d\d):(\d\d):(\d\d\.\d+)", printed)
    times = np.array(stamps, float).reshape(-1, 2, 3) @ (3600, 60, 1) + (1.5, -2)
    return [(round(min(first, last)), round(max(first, last))) for first, last in RATE * times]


def main(folder: Path, peers: str | None) -> Iterator[dict[str, object]]:
    folder.mkdir(parents=True, exist_ok=True)
    truths, videos = [], [folder / f"{seed}.mp4" for seed in range(NIGHTS)]
    for seed, video in enumerate(videos):
        truths.append((night := Night(seed)).truth)
        if not video.exists():
            write_video(video, night.frames(), RATE)
    tools = {"rpca": ours} | ({"DVR-Scan": lambda video: dvr_scan(video, peers)} if peers else {})
    for tool, scan in tools.items():
        found = list(map(scan, videos))
        for half, share in (("tuned on", np.s_[: NIGHTS // 2]), ("held out", np.s_[NIGHTS // 2 :])):
            pairs = list(zip(found[share], truths[share], strict=True))
            right = sum(len(hits(*pair, SLACK)) for pair in pairs)
            count, true = (sum(map(len, side)) for side in zip(*pairs, strict=True))
            scores = {"precision": right / max(1, count), "recall": right / true}
            # The lenient measure: any overlap at all.
            touched = [sum(_touched(*pair[::way]) for pair in pairs) for way in (1, -1)]
            scores |= {
                "precision by overlap": touched[0] / max(1, count),
                "recall by overlap": touched[1] / true,
            }
            yield {"tool": tool, "hour": half, "true events": true, "found": count} | scores


if __name__ == "__main__":
    print_rows(main(Path(sys.argv[1]), sys.argv[2] if sys.argv[2:] else None))
