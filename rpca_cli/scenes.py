"""Generated scenes whose true masks and backgrounds are known.

`python -m rpca_cli.scenes FOLDER` remakes the samples.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import BT709, Image, Mask, Timing
from rpca_cli.media.images.pictures import from_array
from rpca_cli.media.writing.videos import Encoding, VideoWriter

Colour = tuple[float, float, float]

_WALLS = ((196, 150, 118), (168, 176, 184), (214, 198, 160), (160, 112, 96), (186, 190, 160))
_SKIN, _HAIR = (226, 176, 140), (52, 36, 28)


def texture(generator: np.random.Generator, width: int, height: int, grain: float) -> Image:
    """Smooth noise of unit deviation, with features `grain` pixels wide."""
    coarse = generator.standard_normal(
        (int(height / grain) + 3, int(width / grain) + 3), np.float32
    )
    field = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)
    normalised: Image = field / field.std()
    return normalised


def street(generator: np.random.Generator, width: int, height: int) -> Image:
    """Sky, houses, hedges and paving, as float RGB."""
    unit, horizon = height / 240, int(height * generator.uniform(0.42, 0.52))
    picture = np.empty((height, width, 3), np.uint8)
    picture[:] = np.linspace((128, 168, 214), (230, 226, 220), height)[:, None]
    left = 0
    while left < width:
        right = left + max(2, int(generator.uniform(45, 85) * unit))
        top = int(generator.uniform(0.08, 0.6) * horizon)
        picture[top:horizon, left:right] = _WALLS[generator.integers(len(_WALLS))]
        picture[top : top + math.ceil(3 * unit), left:right] = (96, 78, 72)
        for y in np.arange(top + 10 * unit, horizon - 22 * unit, 21 * unit).astype(int):
            for x in np.arange(left + 7 * unit, right - 12 * unit, 17 * unit).astype(int):
                picture[y : y + int(12 * unit), x : x + int(9 * unit)] = generator.uniform(
                    0.8, 1.3
                ) * np.array((70, 88, 108))
        left = right
    picture[horizon:] = (158, 152, 144)
    for row in range(1, 9):
        y = horizon + int((height - horizon) * (row / 8) ** 1.6)
        cv2.line(picture, (0, y), (width, y), (128, 122, 116), math.ceil(unit / 2))
    for x in np.arange(-width, 2 * width, 46 * unit):
        far = (int(width / 2 + 0.45 * (x - width / 2)), horizon)
        cv2.line(picture, far, (int(x), height), (128, 122, 116), math.ceil(unit / 2), cv2.LINE_AA)
    for x in generator.uniform(0, width, max(2, int(width / unit / 45))):
        size = (int(generator.uniform(10, 22) * unit), int(generator.uniform(7, 12) * unit))
        centre = (int(x), horizon - size[1] // 2)
        cv2.ellipse(picture, centre, size, 0, 0, 360, (82, 122, 70), -1, cv2.LINE_AA)
    grain = 3 * texture(generator, width, height, max(1.5, 2 * unit)) + 3 * texture(
        generator, width, height, max(2, 14 * unit)
    )
    painted: Image = cv2.GaussianBlur(picture.astype(np.float32), (0, 0), 0.6) + grain[..., None]
    return painted


def person(
    picture: Image, mask: Mask, x: float, y: float, size: float, stride: float, coat: Colour
) -> None:
    """Someone `size` tall with their feet at (x, y). `stride`, from -1 to 1, swings the limbs."""

    def limb(
        start: tuple[float, float], end: tuple[float, float], thickness: float, colour: Colour
    ) -> None:
        ends = [(round(x + across * size), round(y - up * size)) for across, up in (start, end)]
        for target, value in ((picture, colour), (mask, (255,))):
            cv2.line(target, ends[0], ends[1], value, max(1, round(thickness * size)))

    sleeve = (0.7 * coat[0], 0.7 * coat[1], 0.7 * coat[2])
    for side in (-1, 1):
        limb((0.04 * side, 0.45), (side * (0.05 + 0.11 * stride), 0.04), 0.11, (38, 44, 72))
    limb((0, 0.69), (0, 0.5), 0.24, coat)
    limb((0, 0.73), (-0.14 * stride, 0.47), 0.07, sleeve)
    limb((0, 0.9), (0, 0.89), 0.16, _HAIR)
    limb((0.01, 0.87), (0.01, 0.86), 0.13, _SKIN)


@dataclass(frozen=True)
class Walker:
    """Places are fractions of the frame, and times are fractions of the clip."""

    # Pairs of a time and a place across; the walker moves evenly between them.
    path: tuple[tuple[float, float], ...]
    feet: float = 0.88
    size: float = 0.42
    coat: Colour = (190, 44, 52)


CROSSING = Walker(((0, 1.1), (1, -0.1)), feet=0.68, size=0.3, coat=(36, 96, 176))
PAUSING = Walker(((0.02, -0.1), (0.2, 0.36), (0.76, 0.36), (1, 1.1)))


class Shot(NamedTuple):
    """8-bit: RGB, RGB without people, ripples or noise, and 255 where people are."""

    picture: Image
    background: Image
    mask: Mask


@dataclass(frozen=True)
class Scene:
    width: int = 320
    height: int = 240
    frames: int = 100
    seed: int = 0
    walkers: tuple[Walker, ...] = (CROSSING, PAUSING)
    # The sensor's, in grey levels.
    noise: float = 2.0
    # The share of light lost over the clip, more on one side than on the other.
    dusk: float = 0.0
    # The time at which most of the light goes out.
    lights_out: float | None = None
    # The time at which a lamp with sharp shadows comes on.
    lamp: float | None = None
    # How many times the sun comes and goes, and its sharp shadows with it.
    clouds: float = 0.0
    # The times between which the signal is lost, and between which the picture is frozen.
    lost: tuple[float, float] = (0.0, 0.0)
    frozen: tuple[float, float] = (0.0, 0.0)
    # In grey levels, on water along the bottom.
    ripples: float = 0.0
    # The share of light that people's shadows take.
    shadows: float = 0.0
    # As fractions of the width: the camera's jitter, and its travel over the clip.
    shake: float = 0.0
    pan: float = 0.0
    # The times between which it travels. Before and after, it rests.
    panning: tuple[float, float] = (0.0, 1.0)
    # The share by which the view is magnified over the clip.
    zoom: float = 0.0

    def shots(self) -> Iterator[Shot]:
        """A frame that is lost or frozen shows nobody, so its true mask is empty."""
        held = None
        for index, shot in enumerate(self._filmed()):
            time, nobody = index / max(1, self.frames - 1), np.zeros_like(shot.mask)
            if self.lost[0] <= time < self.lost[1]:
                yield Shot(np.full_like(shot.picture, 128), shot.background, nobody)
            elif held is not None and self.frozen[0] <= time < self.frozen[1]:
                yield held._replace(mask=nobody)
            else:
                yield (held := shot)

    def _filmed(self) -> Iterator[Shot]:
        generator = np.random.default_rng(self.seed)
        margin = math.ceil(4 * self.shake * self.width)
        width = self.width + 2 * margin + round(self.pan * self.width)
        height = self.height + 2 * margin
        empty = street(generator, width, height)
        lit = (8 * texture(np.random.default_rng(self.seed + 1), width, height, height / 4)).clip(
            0, 1
        )
        shore = int(0.75 * height)
        if self.ripples:
            empty[shore:] = (70, 110, 140)
        for index in range(self.frames):
            time = index / max(1, self.frames - 1)
            back, front = empty, empty.copy()
            if self.ripples:
                water = front[shore:]
                waves = texture(generator, width // 3 + 1, len(water), 2.5)
                water += self.ripples * cv2.resize(waves, water.shape[1::-1])[..., None]
            mask = self._add_people(front, time, margin)
            light = self._light(time, lit[..., None])
            offset = margin + generator.normal(0, self.shake * self.width, 2).clip(-margin, margin)
            offset[0] += self.pan * self.width * np.interp(time, self.panning, (0, 1))
            front, back, mask = (
                self._viewed(p, offset, 1 + self.zoom * time)
                for p in (front * light, back * light, mask)
            )
            front += self.noise * generator.standard_normal(front.shape, np.float32)
            yield Shot(
                _bytes(front), _bytes(back), np.where(mask > 127, np.uint8(255), np.uint8(0))
            )

    def _add_people(self, front: Image, time: float, margin: int) -> Image:
        mask = np.zeros(front.shape[:2], np.uint8)
        for walker in sorted(self.walkers, key=lambda each: each.feet):
            times, places = zip(*walker.path, strict=True)
            place = float(np.interp(time, times, places))
            x, y = margin + place * self.width, margin + walker.feet * self.height
            size = walker.size * self.height
            if self.shadows:
                shade = np.zeros_like(mask, np.float32)
                centre = (round(x + 0.4 * size), round(y))
                axes = (round(0.45 * size), round(0.07 * size))
                cv2.ellipse(shade, centre, axes, 0, 0, 360, (self.shadows,), -1)
                front *= 1 - cv2.GaussianBlur(shade, (0, 0), 0.02 * size)[..., None]
            person(front, mask, x, y, size, math.sin(place * self.width / size * 9), walker.coat)
        return mask

    def _light(self, time: float, lit: Image) -> Image:
        """`lit` is 1 where the sun and the lamp reach."""
        across = np.linspace(0, 1, lit.shape[1], dtype=np.float32)[:, None]
        loss = np.array([1, 1, 0.9], np.float32) * (self.dusk * time)
        light: Image = 1 - loss * (0.6 + 0.4 * across)
        if self.lights_out is not None and time >= self.lights_out:
            light *= 0.35 + 0.3 * across
        if self.lamp is not None:
            light = light * (0.45 + 0.6 * lit * (time >= self.lamp))
        if self.clouds:
            light = light * (
                0.85 + 0.25 * lit * math.cos(math.tau * self.clouds * time) - 0.1 * lit
            )
        return light

    def _viewed(self, picture: Image, offset: Image, scale: float) -> Image:
        if not (self.shake or self.pan or self.zoom):
            return picture
        centre = np.array([self.width - 1, self.height - 1]) / 2
        shift = np.column_stack([scale * np.eye(2), centre - scale * (centre + offset)])
        return cv2.warpAffine(
            picture, shift, (self.width, self.height), borderMode=cv2.BORDER_REPLICATE
        )


def _bytes(picture: Image) -> Image:
    rounded: Image = picture.round().clip(0, 255).astype(np.uint8)
    return rounded


SAMPLES = {
    "street": Scene(seed=3, dusk=0.2),
    "lights-out": Scene(240, 160, 80, seed=5, lights_out=0.55),
    "riverside": Scene(
        240, 160, 80, seed=8, ripples=12, walkers=(CROSSING, Walker(((0, -0.1), (1, 1.1)), 0.8))
    ),
    "panning": Scene(
        frames=60, seed=4, pan=0.9, zoom=0.2, walkers=(Walker(((0, 0.45), (1, 1.45)), 0.85),)
    ),
}


FILES = ("video.mp4", "background.mp4", "truth.mkv")
_CRF = {"video.mp4": 16, "background.mp4": 6}


def record(scene: Scene, folder: Path) -> Path:
    """Write the video, its true background and its true mask. Returns the video's path."""
    folder.mkdir(parents=True, exist_ok=True)
    writers: dict[str, VideoWriter] = {}
    for number, shot in enumerate(scene.shots()):
        for name, picture in zip(FILES, shot, strict=True):
            pixels, layout = from_array(picture)
            if name not in writers:
                writers[name] = VideoWriter(
                    folder / name, replace(layout, transfer=BT709), Encoding(crf=_CRF.get(name, 0))
                )
            writers[name].write(pixels, Timing(number, number * layout.time_base, layout.time_base))
    for writer in writers.values():
        writer.finish()
    return folder / FILES[0]


if __name__ == "__main__":
    for name, sample in SAMPLES.items():
        record(sample, Path(sys.argv[1]) / name)
