"""The things that pass: people, animals, vehicles, lumps, leaves and very thin shapes."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Image
from training.patterns import Dice, Surfaces, blurred, colour, field

KINDS = {"person": 5, "vehicle": 3, "animal": 1.5, "lump": 2, "thin": 0.8, "leaves": 0.8}
_PARTS = 8
# Of a vehicle: windows and wheels.
_DARK_PARTS = (6, 7)


class Sprite(NamedTuple):
    picture: Image
    alpha: Image
    kind: str


class _Pen:
    """Draws numbered parts in a square of side 1, whose y runs down."""

    def __init__(self, side: int) -> None:
        self.parts, self._side = np.zeros((side, side), np.uint8), side

    def line(self, part: int, width: float, *points: tuple[float, float]) -> None:
        thickness = max(1, round(width * self._side))
        cv2.polylines(self.parts, [self._pixels(points)], False, (part,), thickness)

    def polygon(self, part: int, *points: tuple[float, float]) -> None:
        cv2.fillPoly(self.parts, [self._pixels(points)], (part,))

    def oval(self, part: int, x: float, y: float, a: float, b: float, turn: float = 0) -> None:
        centre, axes = self._pixels(((x, y), (a, b))).tolist()
        cv2.ellipse(self.parts, centre, axes, turn, 0, 360, (part,), -1)

    def limb(
        self, parts: tuple[int, int], width: float, x: float, y: float, *bones: tuple[float, float]
    ) -> None:
        """Each bone is a length, and an angle from straight down."""
        for part, (length, angle) in zip(parts, bones, strict=True):
            end = x + length * math.sin(angle), y + length * math.cos(angle)
            self.line(part, width, (x, y), end)
            (x, y), width = end, 0.78 * width
        self.oval(5, x, y, 0.75 * width, 0.5 * width)

    def _pixels(self, points: tuple[tuple[float, float], ...]) -> Image:
        return np.rint(np.array(points) * self._side).astype(np.int32)


def _person(dice: Dice, pen: _Pen) -> None:
    half, stride, lean = dice.uniform(0.065, 0.14), dice.uniform(0, 0.45), dice.normal(0, 0.03)
    for side in (-1, 1):
        bones = (0.22, side * stride), (0.22, side * stride - dice.uniform(0, 0.4))
        pen.limb((1, 1), dice.uniform(0.075, 0.11), 0.5 + side * half * 0.4, 0.52, *bones)
    top, hem = 0.5 + lean, dice.uniform(0.5, 0.68 if dice.chance(0.3) else 0.55)
    pen.polygon(2, (top - half, 0.21), (top + half, 0.21), (0.5 + half, hem), (0.5 - half, hem))
    pen.oval(2, top, 0.22, half, 0.06)
    sleeves = (2, 2) if dice.chance(0.5) else (2, 3)
    for side in (-1, 1):
        swing = side * dice.normal(0.15, 0.3)
        bones = (0.16, swing), (0.15, swing + dice.normal(0, 0.6))
        pen.limb(sleeves, 0.06, top + side * half, 0.23, *bones)
    pen.oval(4, top + lean, 0.08, 0.052, 0.065)
    pen.oval(3, top + lean + dice.normal(0, 0.012), 0.115, 0.04, dice.uniform(0.03, 0.06))
    if dice.chance(0.5):
        pen.oval(6, dice.normal(0.5, 0.07), dice.uniform(0.3, 0.55), *dice.uniform(0.02, 0.09, 2))


def _vehicle(dice: Dice, pen: _Pen) -> None:
    belt, roof, inset = dice.uniform(0.45, 0.65), dice.uniform(0.05, 0.3), dice.uniform(0.08, 0.3)
    for x in (0.2, 0.8):
        pen.oval(7, x, 0.87, 0.1, 0.12)
    pen.line(7, dice.uniform(0.02, 0.1), (0.1, 0.88), (0.9, 0.88))
    left, right = inset * dice.uniform(0.6, 1.3), 1 - inset
    pen.polygon(1, (0.06, belt), (left, roof), (right, roof), (0.94, belt))
    pen.line(1, 0.08, (left, roof + 0.02), (right, roof + 0.02))
    pen.line(1, 0.1, (0.07, belt), (0.07, 0.8), (0.93, 0.8), (0.93, belt))
    pen.polygon(1, (0.06, belt), (0.94, belt), (0.94, 0.85), (0.06, 0.85))
    glass = dice.uniform(roof + 0.03, belt - 0.1)
    pen.polygon(6, (0.14, belt), (left + 0.03, glass), (right - 0.03, glass), (0.86, belt))
    for x in dice.uniform(0.3, 0.7, dice.integers(3)):
        pen.line(1, 0.03, (x, roof), (x, belt))
    pen.line(int(dice.choice([2, 7])), dice.uniform(0.01, 0.1), (0.2, 0.76), (0.8, 0.76))
    for x in (0.15, 0.85):
        pen.oval(3, x, 0.72, 0.06, 0.03)


def _animal(dice: Dice, pen: _Pen) -> None:
    depth, width, back = dice.uniform(0.09, 0.2), dice.scale(0.012, 0.07), dice.uniform(0.4, 0.6)
    for x in ((0.3, 0.34, 0.58, 0.62), (0.44, 0.5), ())[dice.integers(3)]:
        bones = [((0.96 - back) / 2, dice.normal(0, 0.3)) for _ in range(2)]
        pen.limb((1, 2), width, x, back, *bones)
    head = dice.uniform(0.75, 0.88), dice.uniform(0.12, back + 0.1)
    pen.line(1, dice.uniform(0.04, 0.14), (0.6, back), head)
    pen.line(2, dice.scale(0.01, 0.06), (0.25, back), (0.1, back), (0.02, dice.uniform(0.3, 0.8)))
    pen.oval(1, 0.46, back, 0.27, depth, dice.normal(0, 10))
    pen.oval(3, *head, 0.1, 0.055, dice.uniform(0, 50))
    pen.oval(4, 0.45, back + depth / 2, 0.15, depth / 3)


def _lump(dice: Dice, pen: _Pen) -> None:
    pen.oval(1, 0.5, 0.5, dice.uniform(0.3, 0.48), dice.uniform(0.2, 0.48), dice.uniform(0, 180))
    for part in dice.integers(1, _PARTS, dice.integers(5)).tolist():
        x, y, a, b = *dice.uniform(0.3, 0.7, 2), *dice.uniform(0.04, 0.3, 2)
        if dice.chance(0.5):
            pen.oval(part, x, y, a, b, dice.uniform(0, 180))
        else:
            pen.polygon(part, (x - a, y - b), (x + a, y - b), (x + a, y + b), (x - a, y + b))


def _thin(dice: Dice, pen: _Pen) -> None:
    points = [tuple(each) for each in dice.uniform(0.05, 0.95, (dice.integers(2, 5), 2))]
    pen.line(1, dice.scale(0.015, 0.08), *points)
    pen.oval(2, *points[0], *dice.uniform(0.02, 0.1, 2))


def _leaves(dice: Dice, pen: _Pen) -> None:
    for part in dice.integers(1, 4, dice.integers(3, 12)).tolist():
        place, axes = dice.uniform(0.25, 0.75, 2), dice.uniform(0.06, 0.25, 2)
        pen.oval(part, *place, *axes, dice.uniform(0, 180))


_DRAWINGS = dict(zip(KINDS, (_person, _vehicle, _animal, _lump, _thin, _leaves), strict=True))


def sprite(dice: Dice, surfaces: Surfaces, kind: str, size: float, behind: Image) -> Sprite:
    """An object `size` pixels tall. Some take after `behind`, the colour of the scene there."""
    pen = _Pen(round(max(24, min(2 * size, size + 40))))
    _DRAWINGS[kind](dice, pen)
    parts, shape = pen.parts, pen.parts.shape
    if size > 16:
        down, across = np.indices(shape, np.float32)
        bends = (0.012 * len(parts) * field(dice, shape, len(parts) / 7) for _ in range(2))
        parts = cv2.remap(parts, across + next(bends), down + next(bends), cv2.INTER_NEAREST)
    colours = _colours(dice, kind, behind)
    shading = dice.scale(0.04, 0.3) * field(dice, shape, len(parts) / dice.uniform(3, 12))
    # Folds in cloth and fur, and glints on paint.
    creases = field(dice, shape, max(2, len(parts) / dice.uniform(6, 25)), dice.scale(0.3, 3))
    shading += dice.scale(0.04, 0.4) * (np.abs(creases).clip(0, 0.8) - 0.55)
    shading += dice.uniform(0, 2.5 if kind == "vehicle" else 0.5) * (creases - 1.3).clip(0, 0.5)
    roughness = np.exp(dice.uniform(math.log(0.01), math.log(0.25), _PARTS)).astype(np.float32)
    shading += roughness[parts] * surfaces.piece(shape)
    alpha = (parts > 0).astype(np.float32)
    shading += dice.normal(0.15, 0.25) * (blurred(alpha, len(parts) / 30) - 0.8)
    picture = colours[parts] * (np.exp(shading) * alpha)[..., None]
    if dice.chance(0.08):
        picture = behind * alpha[..., None] + dice.scale(0.2, 0.6) * (
            picture - behind * alpha[..., None]
        )
    width = size * (dice.scale(0.9, 2.8) if kind == "vehicle" else dice.scale(0.85, 1.2))
    sides = max(2, round(width)), max(2, round(size))
    picture, alpha = (cv2.resize(p, sides, interpolation=cv2.INTER_AREA) for p in (picture, alpha))
    if size > 60 and dice.chance(0.15):
        # Too near to be in focus.
        picture = blurred(picture, 2) / (blurred(alpha, 2) + 1e-3)[..., None] * alpha[..., None]
    return Sprite(picture, alpha, kind)


def _colours(dice: Dice, kind: str, behind: Image) -> Image:
    vividness = dice.scale(0.05, 0.8)
    # Clothes and cars are more often dark than the scenes behind them are.
    levels = 255 * dice.beta(0.85, 1.35, _PARTS) + 4
    if kind in ("leaves", "animal") or dice.chance(0.2):
        base = colour(dice, vividness, levels[0])
        colours = base * np.exp(dice.normal(0, 0.25, (_PARTS, 1))).astype(np.float32)
    else:
        colours = np.stack([colour(dice, vividness, level) for level in levels])
    if kind == "vehicle":
        colours[_DARK_PARTS, :] = [colour(dice, 0.1, dice.scale(8, top)) for top in (110, 45)]
    if dice.chance(0.3):
        colours[dice.integers(1, 3)] = behind * np.exp(
            dice.normal(0, 0.08) + dice.normal(0, 0.03, 3)
        )
    return colours
