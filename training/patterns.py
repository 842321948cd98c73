"""Random colours, surfaces and fields. Pictures are float32 RGB, with white at 255."""

import math

import cv2
import numpy as np

from rpca_cli.media.frames import Image

Shape = tuple[int, ...]


class Dice(np.random.Generator):
    """A random generator with the draws that scenes are written in."""

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def scale(self, low: float, high: float) -> float:
        """Each doubling is as likely as any other."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def weighted(self, **weights: float) -> str:
        shares = np.array(list(weights.values()))
        return list(weights)[self.choice(len(shares), p=shares / shares.sum())]


def blurred(picture: Image, deviation: float) -> Image:
    if deviation > 3:
        side = 2 * round(1.2 * deviation) + 1
        return cv2.blur(cv2.blur(picture, (side, side)), (side, side))
    return cv2.GaussianBlur(picture, (0, 0), deviation) if deviation > 0.3 else picture


def field(dice: Dice, shape: Shape, grain: float, stretch: float = 1.0) -> Image:
    """Smooth noise of about unit deviation. Its features are `stretch` times as wide as tall."""
    sides = int(shape[0] / grain) + 2, int(shape[1] / (grain * stretch)) + 2
    coarse = dice.standard_normal(sides, np.float32)
    return cv2.resize(coarse, (shape[1], shape[0]), interpolation=cv2.INTER_CUBIC)


def fractal(dice: Dice, shape: Shape, finest: float = 1.2, stretch: float = 1.0) -> Image:
    slope, grains = dice.uniform(-0.4, 0.7), finest * 2.2 ** np.arange(5)
    weights = grains**slope / np.linalg.norm(grains**slope)
    return np.sum(
        [float(w) * field(dice, shape, g, stretch) for w, g in zip(weights, grains, strict=True)], 0
    )


def patches(dice: Dice, shape: Shape, softness: float) -> Image:
    """From 0 to 1, as sunlight or a lamp falls. Rims are about `softness` of a patch wide."""
    level = field(dice, shape, dice.scale(25, 120)) + dice.uniform(0, 0.4) * field(dice, shape, 8)
    shares: Image = (0.5 + (level + dice.uniform(-0.8, 0.6)) / softness).clip(0, 1)
    return shares


def colour(dice: Dice, vividness: float, level: float | None = None) -> Image:
    level = 255 * dice.beta(1.8, 1.8) if level is None else level
    warmth, green = dice.laplace(0.15, 0.6), dice.laplace(0, 0.3)
    tint = np.exp(vividness * np.array([warmth - green / 2, green, -warmth - green / 2]))
    shade: Image = (level * tint / tint.mean()).clip(0, 255).astype(np.float32)
    return shade


def surface(dice: Dice, shape: Shape) -> Image:
    """A texture of about unit deviation: rough, streaked, striped, tiled or speckled."""
    kind = dice.weighted(rough=5, streaked=1.5, striped=1, tiled=1, speckled=1.5)
    rough = fractal(dice, shape, dice.scale(1, 3), dice.scale(0.15, 8) if kind == "streaked" else 1)
    if kind in ("striped", "tiled"):
        down, across = np.indices(shape[:2], np.float32)
        angle, period, width = dice.normal(0, 0.4), dice.scale(3, 24), dice.uniform(0, 0.9)
        angle += math.pi / 2 * dice.chance(0.5)
        for turn in (angle, angle + 1.5)[: 1 + (kind == "tiled")]:
            phase = (across * math.cos(turn) + down * math.sin(turn)) * (math.tau / period)
            rough = 0.5 * rough - np.tanh(3 * (np.sin(phase) - width))
        rough -= rough.mean()
    elif kind == "speckled":
        spots = field(dice, shape, dice.scale(1.3, 5)) + 0.5 * rough - dice.uniform(0, 1.5)
        rough = 0.4 * rough + dice.sign() * 2.5 * spots.clip(0, 1)
    return rough


class Surfaces:
    """A few textures, from which many pieces are cut."""

    def __init__(self, dice: Dice, shape: Shape) -> None:
        self._dice, self._sheets = dice, [surface(dice, shape) for _ in range(6)]

    def piece(self, shape: Shape) -> Image:
        sheet = self._sheets[self._dice.integers(len(self._sheets))]
        if shape[0] > sheet.shape[0] or shape[1] > sheet.shape[1]:
            return cv2.resize(sheet, (shape[1], shape[0]))
        top, left = (self._dice.integers(sheet.shape[n] - shape[n] + 1) for n in (0, 1))
        return sheet[top : top + shape[0], left : left + shape[1]]


def mixed(under: Image, over: Image, share: Image) -> Image:
    blend: Image = under + share[..., None] * (over - under)
    return blend
