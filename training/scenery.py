"""What stays: a scene, and the leaves, curtains, water and screens that stir in it."""

import math
from collections.abc import Callable

import cv2
import numpy as np

from rpca_cli.media.frames import Image
from training.objects import KINDS, sprite
from training.patterns import Dice, Shape, Surfaces, blurred, colour, field, fractal, mixed, patches

# Changes a picture to what it is at a time, in frames.
Stirring = Callable[[Image, float], Image]


def scenery(dice: Dice, shape: Shape, surfaces: Surfaces, least_clutter: int = 0) -> Image:
    """Large surfaces such as walls, roads and sky, under clutter of every size."""
    height, width = shape
    vividness, roughest = dice.scale(0.05, 0.5), dice.scale(0.03, 0.5)
    picture = np.empty((*shape, 3), np.float32)

    def paint(points: Image, roughest: float = roughest, level: float | None = None) -> None:
        left, top, across, down = cv2.boundingRect(points.clip(0, (width - 1, height - 1)))
        where, box = (
            np.zeros((down, across), np.uint8),
            np.s_[top : top + down, left : left + across],
        )
        cv2.fillPoly(where, [points - np.int32([left, top])], (255,), cv2.LINE_AA)
        grain = np.exp(dice.scale(0.006, roughest) * surfaces.piece(where.shape))
        paints = grain[..., None] * colour(dice, vividness if level is None else 0.08, level)
        picture[box] = mixed(picture[box], paints, where * np.float32(1 / 255))

    rough = np.exp(dice.scale(0.006, roughest) * surfaces.piece(shape))
    picture[:] = rough[..., None] * colour(dice, vividness, dice.uniform(50, 220))
    sizes = [dice.uniform(50, 150) for _ in range(dice.integers(5))]
    sizes += [dice.scale(2, 40) for _ in range(least_clutter + int(dice.scale(3, 200)) - 1)]
    is_built = dice.chance(0.6)
    for size in sorted(sizes, reverse=True):
        corners = (
            np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
            * size
            * np.exp(dice.normal(-0.5, 0.7, 2))
        )
        if not is_built:
            turns = np.linspace(0, math.tau, 12, endpoint=False)
            corners = np.c_[np.cos(turns), np.sin(turns)] * size * dice.uniform(0.4, 1, (12, 1))
        corners = corners @ (np.eye(2) + dice.normal(0, 0.15, (2, 2)))
        paint((corners + dice.uniform(0, (width, height))).astype(np.int32))
    for _ in range(int(dice.scale(1, 30)) if is_built else 0):
        start, end = dice.integers(-20, (width + 20, height + 20), (2, 2)).tolist()
        if dice.chance(0.6):
            # Posts, frames and shelves.
            axis = dice.integers(2)
            end[axis] = start[axis] + int(dice.integers(-3, 4))
        cv2.line(
            picture, start, end, colour(dice, 0.1).tolist(), int(dice.scale(1, 4)), cv2.LINE_AA
        )
    if not least_clutter and dice.chance(0.3):
        # A road or a floor, on which a shadow shows little texture.
        verge = dice.uniform(-0.2, 0.5, 2) * height
        ground = np.array([(0, verge[0]), (width, verge[1]), (width, height), (0, height)])
        paint(ground.astype(np.int32), 0.04, dice.uniform(70, 190))
    # Parked cars and statues: an object's looks alone must not mark it.
    for _ in range(dice.integers(4)):
        found = sprite(dice, surfaces, dice.weighted(**KINDS), dice.scale(10, 50), picture[0, 0])
        top, left = (dice.integers(shape[n] - found.alpha.shape[n]) for n in (0, 1))
        place = picture[top : top + len(found.alpha), left : left + found.alpha.shape[1]]
        place[:] = place * (1 - found.alpha[..., None]) + found.picture
    picture *= np.exp(dice.uniform(0.03, 0.25) * field(dice, shape, dice.scale(30, 120)))[..., None]
    if dice.chance(0.25):
        picture *= 1 - dice.uniform(0.3, 0.7) * patches(dice, shape, 0.1)[..., None]
    return blurred(picture, 0.35)


def stirrings(dice: Dice, picture: Image) -> list[Stirring]:
    """Paints their resting look into `picture`."""
    shares = (
        (_sky, 0.08),
        (_foliage, 0.17),
        (_water, 0.17),
        (_curtain, 0.06),
        (_screen, 0.08),
        (_shimmer, 0.1),
    )
    return [make(dice, picture) for make, share in shares if dice.chance(share)]


def _waves(dice: Dice, shape: Shape, grain: float, stretch: float = 1) -> Callable[[float], Image]:
    """A field that changes smoothly, and does not repeat."""
    fields = np.stack([field(dice, shape, grain, stretch) for _ in range(8)]) / 2
    rates = np.repeat(dice.scale(0.05, 0.9) * dice.uniform(0.5, 1.5, 4), 2)
    phases = np.tile([0, math.pi / 2], 4)
    return lambda time: np.tensordot(np.sin(rates * time + phases).astype(np.float32), fields, 1)


def _displaced(picture: Image, across: Image | float, down: Image | float) -> Image:
    rows, columns = np.indices(picture.shape[:2], np.float32)
    return cv2.remap(
        picture, columns + across, rows + down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
    )


def _sky(dice: Dice, picture: Image) -> Stirring:
    shape, grain = picture.shape[:2], dice.scale(6, 30)
    above = ((dice.uniform(0.2, 0.7) * shape[0] - np.indices(shape, np.float32)[0]) / 3).clip(0, 1)
    picture[:] = mixed(picture, colour(dice, 0.2, dice.uniform(70, 200)), above)
    banks, wisps = (_waves(dice, shape, each, 4) for each in (grain, grain / 3))
    cloud, depth = colour(dice, 0.15, dice.uniform(60, 255)), dice.uniform(0.2, 0.9)

    def stir(under: Image, time: float) -> Image:
        cover = (banks(time / 10) + 0.4 * wisps(time / 10)).clip(0, 1)
        return mixed(under, cloud, depth * above * cover)

    return stir


def _foliage(dice: Dice, picture: Image) -> Stirring:
    shape, leaf = picture.shape[:2], dice.scale(1.5, 9)
    crown = 2.5 * patches(dice, shape, 1.5) - 2
    density = field(dice, shape, leaf) + 0.7 * field(dice, shape, 3 * leaf) + 1.5 * crown
    alpha = (3 * density * (crown > -1.9)).clip(0, 1)
    leaves = np.exp(dice.uniform(0.15, 0.6) * fractal(dice, shape, leaf))[..., None]
    layer = np.dstack([leaves * colour(dice, 0.3, dice.uniform(25, 140)), alpha])
    reach, grain = dice.scale(0.4, 9), dice.scale(12, 90)
    across, down = _waves(dice, shape, grain), _waves(dice, shape, grain)

    def stir(under: Image, time: float) -> Image:
        gust = reach * (1 + 0.7 * math.sin(time / 37))
        moved = _displaced(layer, gust * across(time), 0.5 * gust * down(time))
        return mixed(under, moved[..., :3], moved[..., 3])

    return stir


def _water(dice: Dice, picture: Image) -> Stirring:
    shape, grain, stretch = picture.shape[:2], dice.scale(1.2, 7), dice.scale(1.5, 7)
    down, across = np.indices(shape, np.float32)
    shore = dice.uniform(-0.6, 0.7) * shape[0] + dice.normal(0, 0.1) * across
    wet = ((down - shore) / 3).clip(0, 1)
    tone = colour(dice, 0.15, dice.uniform(50, 180))
    picture[:] = mixed(picture, tone, wet * dice.uniform(0.7, 1))
    ripples, swell = _waves(dice, shape, grain, stretch), _waves(dice, shape, 4 * grain, stretch)
    depth, heave, skew = dice.scale(0.02, 0.35), dice.uniform(0, 0.8), dice.normal(0, 0.25)
    drift, foam = dice.normal(0, 0.6, 2), fractal(dice, shape, 1.5, 2)
    surf = _waves(dice, shape, dice.scale(8, 30), dice.uniform(3, 9)) if dice.chance(0.4) else None
    white, rarity = dice.uniform(25, 110), dice.uniform(0.4, 1.6)

    def stir(under: Image, time: float) -> Image:
        level = ripples(time) + heave * swell(time)
        change = tone.mean() * depth * (level + skew * np.square(level))
        if surf is not None:
            crest = surf(time / 3)
            change += white * (1.5 * (crest + 0.3 * foam + 0.2 * level - rarity)).clip(0, 1)
            change += 0.12 * white * crest
        change = np.roll(change, np.rint(drift * time).astype(int), (0, 1))
        stirred: Image = under + (wet * change)[..., None]
        return stirred

    return stir


def _curtain(dice: Dice, picture: Image) -> Stirring:
    shape = picture.shape[:2]
    folds = np.exp(dice.uniform(0.1, 0.45) * field(dice, shape, 200, dice.scale(1.5, 8) / 200))
    alpha = np.zeros(shape, np.float32)
    left = dice.integers(shape[1] // 2)
    alpha[: dice.integers(shape[0] // 2, 2 * shape[0]), left : left + dice.integers(30, 170)] = 1
    layer = np.dstack([folds[..., None] * colour(dice, 0.15), alpha])
    sway, light = _waves(dice, shape, 200, dice.scale(0.05, 0.5)), _waves(dice, shape, 150, 0.1)
    reach = dice.scale(1, 9) * np.linspace(0.2, 1, shape[0], dtype=np.float32)[:, None]
    shading = dice.uniform(0, 0.2)

    def stir(under: Image, time: float) -> Image:
        moved = _displaced(layer, reach * sway(time / 2), 0.0)
        lit = moved[..., :3] * np.exp(shading * light(time / 2))[..., None]
        return mixed(under, lit, moved[..., 3])

    return stir


def _screen(dice: Dice, picture: Image) -> Stirring:
    top, left, height, width = *dice.integers(100, size=2), *dice.integers(6, 60, 2)
    box, depth, period = (
        np.s_[top : top + height, left : left + width],
        dice.scale(0.05, 0.4),
        dice.uniform(4, 20),
    )
    picture[box] = 0.3 * picture[box] + 0.7 * colour(dice, 0.4)

    def stir(under: Image, time: float) -> Image:
        bars = np.tanh(3 * np.sin(np.arange(len(under[box])) / period + 2.4 * time))
        under[box] *= 1 + depth * bars[:, None, None]
        return under

    return stir


def _shimmer(dice: Dice, picture: Image) -> Stirring:
    reach, grain = dice.scale(0.15, 1), dice.scale(4, 25)
    across, down = (_waves(dice, picture.shape[:2], grain) for _ in range(2))
    return lambda under, time: _displaced(under, reach * across(2 * time), reach * down(2 * time))
