"""A scene's description, and its frames with their truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.scenes.painting import Colour, person, street, texture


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

    picture: Pixels
    background: Pixels
    mask: Pixels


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
    # In grey levels, on water along the bottom.
    ripples: float = 0.0
    # The share of light that people's shadows take.
    shadows: float = 0.0
    # As fractions of the width: the camera's jitter, and its travel over the clip.
    shake: float = 0.0
    pan: float = 0.0
    # The share by which the view is magnified over the clip.
    zoom: float = 0.0

    def shots(self) -> Iterator[Shot]:
        generator = np.random.default_rng(self.seed)
        margin = math.ceil(4 * self.shake * self.width)
        width = self.width + 2 * margin + round(self.pan * self.width)
        height = self.height + 2 * margin
        empty = street(generator, width, height)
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
            light = self._light(time, width)
            offset = margin + generator.normal(0, self.shake * self.width, 2).clip(-margin, margin)
            offset[0] += self.pan * self.width * time
            front, back, mask = (
                self._viewed(p, offset, 1 + self.zoom * time)
                for p in (front * light, back * light, mask)
            )
            front += self.noise * generator.standard_normal(front.shape, np.float32)
            yield Shot(
                _bytes(front), _bytes(back), np.where(mask > 127, np.uint8(255), np.uint8(0))
            )

    def _add_people(self, front: Pixels, time: float, margin: int) -> Pixels:
        mask = np.zeros(front.shape[:2], np.uint8)
        for walker in sorted(self.walkers, key=lambda each: each.feet):
            times, places = zip(*walker.path, strict=True)
            place = float(np.interp(time, times, places))
            x, y = margin + place * self.width, margin + walker.feet * self.height
            size = walker.size * self.height
            if self.shadows:
                shade = np.zeros_like(mask, np.float32)
                centre, axes = (
                    (round(x + 0.4 * size), round(y)),
                    (round(0.45 * size), round(0.07 * size)),
                )
                cv2.ellipse(shade, centre, axes, 0, 0, 360, (self.shadows,), -1)
                front *= 1 - cv2.GaussianBlur(shade, (0, 0), 0.02 * size)[..., None]
            person(front, mask, x, y, size, math.sin(place * self.width / size * 9), walker.coat)
        return mask

    def _light(self, time: float, width: int) -> Pixels:
        across = np.linspace(0, 1, width, dtype=np.float32)[:, None]
        loss = np.array([1, 1, 0.9], np.float32) * (self.dusk * time)
        light: Pixels = 1 - loss * (0.6 + 0.4 * across)
        if self.lights_out is not None and time >= self.lights_out:
            light *= 0.35 + 0.3 * across
        return light

    def _viewed(self, picture: Pixels, offset: Pixels, scale: float) -> Pixels:
        if not (self.shake or self.pan or self.zoom):
            return picture
        centre = np.array([self.width - 1, self.height - 1]) / 2
        shift = np.column_stack([scale * np.eye(2), centre - scale * (centre + offset)])
        return cv2.warpAffine(
            picture, shift, (self.width, self.height), borderMode=cv2.BORDER_REPLICATE
        )


def _bytes(picture: Pixels) -> Pixels:
    rounded: Pixels = picture.round().clip(0, 255).astype(np.uint8)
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
