"""Draws a street and the people in it."""

import math

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels

Colour = tuple[float, float, float]

_WALLS = ((196, 150, 118), (168, 176, 184), (214, 198, 160), (160, 112, 96), (186, 190, 160))
_SKIN, _HAIR = (226, 176, 140), (52, 36, 28)


def texture(generator: np.random.Generator, width: int, height: int, grain: float) -> Pixels:
    """Smooth noise of unit deviation, with features `grain` pixels wide."""
    coarse = generator.standard_normal(
        (int(height / grain) + 3, int(width / grain) + 3), np.float32
    )
    field = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)
    normalised: Pixels = field / field.std()
    return normalised


def street(generator: np.random.Generator, width: int, height: int) -> Pixels:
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
        cv2.ellipse(
            picture,
            (int(x), horizon - size[1] // 2),
            size,
            0,
            0,
            360,
            (82, 122, 70),
            -1,
            cv2.LINE_AA,
        )
    grain = 3 * texture(generator, width, height, max(1.5, 2 * unit)) + 3 * texture(
        generator, width, height, max(2, 14 * unit)
    )
    painted: Pixels = cv2.GaussianBlur(picture.astype(np.float32), (0, 0), 0.6) + grain[..., None]
    return painted


def person(
    picture: Pixels, mask: Pixels, x: float, y: float, size: float, stride: float, coat: Colour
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
