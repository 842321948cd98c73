"""IDF1 on generated tanks where animals cross and rest, beside trackpy given the same boxes.

usage: python -m benchmarks.tanks FOLDER PEERS_PYTHON
The tanks are kept in FOLDER. The defaults were chosen on those with even numbers.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import av
import cv2
import numpy as np

from benchmarks.measuring import print_rows, run, separate
from benchmarks.nights import write_video
from rpca_cli.separation.morphology import boxes_of

WIDTH, HEIGHT, RATE, FRAMES, TANKS = 320, 240, 25, 1500, 10
# For each pair of tanks: the animals, and how far their lengths and shades spread each way.
KINDS = ((2, 0.15), (4, 0.15), (6, 0.15), (8, 0.15), (4, 0.0))
LENGTH = 26


class Tank:
    """Fish that swim in bursts, turn at the walls, follow each other, and rest for 1 to 12 s."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.count, self.spread = KINDS[seed // 2 % len(KINDS)]
        self.lengths = LENGTH * (1 + self.spread * random.uniform(-1, 1, self.count))
        self.shades = 0.4 * (1 + self.spread * random.uniform(-1, 1, self.count))
        across, down = np.meshgrid(np.linspace(-1, 1, WIDTH), np.linspace(-1, 1, HEIGHT))
        gravel = cv2.resize(random.normal(0, 4, (30, 40)), (WIDTH, HEIGHT))
        self.scene = (200 - 30 * (across**2 + down**2) + gravel).astype(np.float32)
        self.poses = np.array(list(self._swim()))

    def _swim(self) -> Iterator[np.ndarray]:
        random, count, middle = self.random, self.count, np.array([WIDTH, HEIGHT]) / 2
        places = random.uniform(30, 2 * middle - 30, (count, 2))
        headings, turns = random.uniform(0, 7, count), np.zeros(count)
        speeds, rests, beats = np.ones(count), np.zeros(count), np.zeros(count)
        for _ in range(FRAMES):
            tired = (rests <= 0) & (random.random(count) < 1 / (15 * RATE))
            rests = np.where(tired, random.uniform(RATE, 12 * RATE, count), rests - 1)
            bursts = (random.random(count) < 0.08) * random.uniform(1, 3, count)
            speeds = np.where(rests > 0, 0.7 * speeds, 0.95 * speeds + 0.03 + bursts / 2)
            is_near_wall = (np.abs(places - middle) > middle - 35).any(axis=1)
            goals = np.where(is_near_wall[:, None], middle, places.mean(axis=0)) - places
            bearing = np.angle(np.exp(1j * (np.arctan2(goals[:, 1], goals[:, 0]) - headings)))
            turns = 0.8 * turns + random.normal(0, 0.04, count)
            pull = np.where(is_near_wall, 0.12, 0.01) * bearing
            headings = headings + (turns + pull) * (speeds / 1.5).clip(0, 1)
            ways = np.column_stack([np.cos(headings), np.sin(headings)])
            places = (places + speeds[:, None] * ways).clip(15, 2 * middle - 15)
            beats = beats + 0.4 * speeds
            yield np.column_stack([places, headings, beats])

    def _outline(self, fish: int, x: float, y: float, heading: float, beat: float) -> np.ndarray:
        along = np.linspace(0, 1, 12)
        spine = 0.4 - along + 0.1j * along**2 * np.sin(beat - 3 * along)
        girth = 0.02j + 0.13j * np.sin(np.pi * along**0.6)
        outline = np.concatenate([spine + girth, (spine - girth)[::-1]]) * self.lengths[fish]
        outline = complex(x, y) + outline * np.exp(1j * heading)
        return np.column_stack([outline.real, outline.imag])

    def frames(self) -> Iterator[np.ndarray]:
        for poses in self.poses:
            shade = np.full((HEIGHT, WIDTH), 255, np.uint8)
            for fish, pose in enumerate(poses):
                outline = np.round(16 * self._outline(fish, *pose)).astype(np.int32)
                cv2.fillPoly(shade, [outline], 255 * self.shades[fish], cv2.LINE_AA, 4)
            noise = 2 * self.random.standard_normal(shade.shape, np.float32)
            yield (self.scene * shade / 255 + noise).clip(0, 255).astype(np.uint8)

    def truth(self) -> np.ndarray:
        """In MOTChallenge's columns, which count from 1."""
        rows = []
        for number, poses in enumerate(self.poses, 1):
            for fish, pose in enumerate(poses):
                outline = self._outline(fish, *pose)
                rows.append(
                    [number, fish + 1, *outline.min(axis=0) + 1, *np.ptp(outline, axis=0) + 1]
                )
        return np.array(rows)


def blobs(mask: Path) -> np.ndarray:
    with av.open(str(mask)) as video:
        masks = (frame.to_ndarray(format="gray") for frame in video.decode(video=0))
        rows = [(n, 0, *box) for n, each in enumerate(masks, 1) for box in boxes_of(each)]
    return np.add(rows, (0, 0, 1, 1, 0, 0))


def main(folder: Path, peers: str) -> Iterator[dict[str, object]]:
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(TANKS):
        tank, video, out = Tank(seed), folder / f"{seed}.mp4", folder / str(seed)
        if not video.exists():
            write_video(video, tank.frames(), RATE)
        separate(video, out, "--outputs", "tracks,mask", "--animals", tank.count, "--threads", 1)
        truth, boxes = folder / f"{seed}-truth.txt", folder / f"{seed}-boxes.txt"
        np.savetxt(truth, tank.truth(), delimiter=",")
        np.savetxt(boxes, blobs(out / "mask.mkv"), delimiter=",")
        script = Path(__file__).with_name("peers") / "idf1.py"
        scores = json.loads(run(peers, script, truth, out / "tracks_mot.txt", boxes, LENGTH, RATE))
        yield {"tank": seed, "animals": tank.count, "spread": tank.spread} | scores


if __name__ == "__main__":
    print_rows(main(Path(sys.argv[1]), sys.argv[2]))
