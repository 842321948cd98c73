"""Whole generated takes, from a fixed or a moving camera, with their true masks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask, Pixels
from training.camera import Sensor, recorded
from training.objects import KINDS, Sprite, sprite
from training.patterns import Dice, Shape, Surfaces, blurred, colour, field, mixed, patches
from training.scenery import scenery, stirrings

FIXED_SHAPE, MOVING_SHAPE = (144, 176), (160, 256)
# A fixed camera's take is bursts of frames with long gaps, as a window's samples are.
BURSTS, BURST = 11, 3
_MOVING_FRAMES = 14


class Take(NamedTuple):
    shape: Shape
    # Flat 8-bit 4:2:0.
    frames: list[Pixels]
    truth: list[Mask]
    # How much of each frame's luma is its objects', in grey levels.
    contrast: list[Image]


class _Actor(NamedTuple):
    sprite: Sprite
    # Of its middle, in pixels, at time 0; and in pixels a frame.
    place: Image
    velocity: Image
    turn: float
    # False for what passes outside the view, and only throws its shadow in.
    is_seen: bool = True


class _Stage:
    """Puts objects in front of a scene, with their shadows and reflections."""

    def __init__(self, dice: Dice, shape: Shape) -> None:
        self._dice, self._shape = dice, shape
        self._grid = np.indices(shape, np.float32)
        self._shutter = dice.uniform(0, 0.9) if dice.chance(0.5) else 0.0
        self._sun = dice.weighted(none=2.5, ground=5.5, wall=1.2)
        self._cast = dice.normal(0, 0.9), dice.normal(0, 0.25 if dice.chance(0.6) else 0.7)
        is_hard = dice.chance(0.6)
        self._penumbra = dice.scale(0.4, 1.6) if is_hard else dice.scale(1.5, 7)
        depth = dice.uniform(0.35, 0.88) if is_hard else dice.uniform(0.08, 0.45)
        self._shade = 1 - colour(dice, 0.04, 100 * (1 - depth)) / 100
        self._shade -= np.float32([-1, 0, 1]) * dice.uniform(0, 0.12) * (1 - depth) * is_hard
        self._ambient = (
            dice.uniform(0.05, 0.5) * dice.chance(0.6) * (1 if dice.chance(0.85) else -1)
        )
        self._gloss = dice.scale(0.05, 0.45) if dice.chance(0.3) else 0.0
        self._ripple = dice.uniform(0, 2) * field(dice, shape, 2, 8)
        self._haziness = dice.scale(0.7, 4)

    def shot(self, empty: Image, actors: list[_Actor], time: float) -> tuple[Image, Image]:
        """The picture, and how much of each pixel objects cover."""
        layer, mirror = np.zeros((2, *self._shape, 4), np.float32)
        shade, around = np.zeros((2, *self._shape), np.float32)
        for actor in actors:
            picture, alpha, kind = actor.sprite
            (height, width), (x, y) = alpha.shape, actor.place + time * actor.velocity
            turn = actor.turn + (0 if kind == "vehicle" else 3 * math.sin(0.4 * time + width))
            placing = cv2.getRotationMatrix2D((width / 2, height / 2), turn, 1)
            placing[:, 2] += x - width / 2, y - height / 2
            if kind in ("person", "animal"):
                picture, alpha = _swung(np.dstack([picture, alpha]), time)
            feet = y + 0.47 * height
            self._add_shadows(shade, around, alpha, placing, feet, kind)
            if not actor.is_seen:
                continue
            whole = _smeared(np.dstack([picture, alpha]), self._shutter * actor.velocity)
            self._put(layer, whole, placing)
            if self._gloss:
                self._put(
                    mirror, whole, np.array([[1, 0, 0], [0, -1, 2 * feet]]) @ _square(placing)
                )
        picture = empty * (1 - blurred(shade, self._penumbra)[..., None] * self._shade)
        picture *= 1 - self._ambient * around.clip(0, 1)[..., None]
        if self._gloss:
            down, across = self._grid
            mirror = cv2.remap(mirror, across + self._ripple, down, cv2.INTER_LINEAR)
            mirror = self._gloss * blurred(mirror, self._haziness)
            picture = picture * (1 - mirror[..., 3:]) + mirror[..., :3]
        return picture * (1 - layer[..., 3:]) + layer[..., :3], layer[..., 3].copy()

    def _add_shadows(
        self, shade: Image, around: Image, alpha: Image, placing: Image, feet: float, kind: str
    ) -> None:
        (across, down), height, size = self._cast, len(alpha), self._shape[::-1]
        if self._sun == "ground" and kind != "vehicle":
            flat = math.copysign(max(abs(down), 0.12), down)
            casts = [np.array([[1, -across, across * feet], [0, -flat, (1 + flat) * feet]])]
        elif self._sun == "ground":
            # A body with depth shades all the ground from under itself outwards.
            casts = [
                np.array(
                    [
                        [1, 0, n * across * height],
                        [0, 0.55, 0.45 * feet + (0.06 + 0.5 * n * down) * height],
                    ]
                )
                for n in (0, 0.3, 0.6, 0.9, 1.2)
            ]
        else:
            shift = 0.25 * height * np.array([[across], [down]])
            casts = [np.c_[np.eye(2), shift]] if self._sun == "wall" else []
        for cast in casts:
            np.maximum(shade, cv2.warpAffine(alpha, cast @ _square(placing), size), out=shade)
        if self._ambient and height > 8:
            lowered = placing + np.array([[0, 0, 0.1 * across * height], [0, 0, 0.15 * height]])
            around += blurred(cv2.warpAffine(alpha, lowered, size), min(0.12 * height, 16))

    def _put(self, layer: Image, whole: Image, placing: Image) -> None:
        """Over what is there. Both are RGBA with their colours multiplied by alpha."""
        height, width = whole.shape[:2]
        corners = placing @ np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
        left, top = np.floor(corners.min(axis=1) - 1).astype(int).clip(0)
        right, bottom = np.ceil(corners.max(axis=1) + 1).astype(int).clip(0)
        if (place := layer[top:bottom, left:right]).size:
            within = placing - np.array([[0, 0, left], [0, 0, top]])
            moved = cv2.warpAffine(whole, within, place.shape[1::-1])
            place[:] = place * (1 - moved[..., 3:]) + moved


def _square(affine: Image) -> Image:
    return np.vstack([affine, (0, 0, 1)])


def _swung(whole: Image, time: float) -> tuple[Image, Image]:
    """Legs open and close, so that one may stand while the body goes on."""
    height, width = whole.shape[:2]
    down, across = np.indices((height, width), np.float32)
    spread = 1 + 0.35 * math.sin(0.45 * time + height) * (2 * down / height - 1).clip(0)
    moved = cv2.remap(whole, (across - width / 2) * spread + width / 2, down, cv2.INTER_LINEAR)
    return moved[..., :3], moved[..., 3].copy()


def _smeared(picture: Image, path: Image) -> Image:
    sides = np.rint(np.abs(path)).astype(int).clip(1, 9) // 2 * 2 + 1
    return cv2.blur(picture, sides.tolist(), borderType=cv2.BORDER_CONSTANT)


def _lights(dice: Dice, shape: Shape) -> Iterator[Image]:
    """For each burst: exposure, lamps that switch, sun and cloud, and passing beams."""
    lamps = [
        (
            patches(dice, shape, dice.scale(0.08, 4))[..., None] * colour(dice, 0.1, 100) / 100,
            dice.sign() * dice.scale(0.15, 1),
            dice.random(BURSTS) if dice.chance(0.5) else np.arange(BURSTS) > dice.integers(BURSTS),
        )
        for _ in range(dice.choice(3, p=[0.62, 0.28, 0.1]))
    ]
    flicker, unevenness = dice.scale(0.002, 0.08), dice.scale(0.002, 0.05)
    beams = 0.35 * dice.chance(0.3)
    for burst in range(BURSTS):
        logs = dice.normal(0, flicker) + unevenness * field(dice, shape, dice.scale(20, 90))
        logs = logs[..., None] + dice.normal(0, flicker / 4, 3).astype(np.float32)
        light = np.exp(logs)
        for pattern, power, levels in lamps:
            light *= 1 + pattern * (math.expm1(power) * float(levels[burst]))
        if dice.chance(beams):
            beam = patches(dice, shape, dice.scale(0.2, 4))[..., None]
            light *= 1 + beam * math.expm1(dice.sign() * dice.scale(0.1, 0.7))
        yield light


def fixed_take(seed: int) -> Take:
    dice, shape = Dice(seed), FIXED_SHAPE
    surfaces = Surfaces(dice, shape)
    scene = scenery(dice, shape, surfaces)
    stirring, stage, sensor = stirrings(dice, scene), _Stage(dice, shape), Sensor(dice, shape)
    usual_size = dice.scale(*[(2.5, 12), (12, 60), (50, 260)][dice.choice(3, p=[0.17, 0.48, 0.35])])
    crowd = dice.scale(1, max(2, min(18, 220 / usual_size)))
    usual_kind, heading = dice.weighted(**KINDS), dice.uniform(0, math.tau)
    # From a quick camera's steps to photos with nothing in common.
    pace = dice.scale(0.002, 0.35) if dice.chance(0.9) else 5.0
    # Traffic keeps to lanes, where the scene is seldom seen.
    lane = dice.uniform(0.2, 0.8, 2), dice.scale(0.05, 0.6)
    shake = dice.scale(0.03, 0.35) if dice.chance(0.8) else dice.scale(0.4, 4)

    def actor() -> _Actor:
        size = usual_size * dice.scale(0.6, 1.5) if dice.chance(0.8) else dice.scale(3, 130)
        way = np.array([math.cos(heading), math.sin(heading)])
        place = (lane[0] + dice.uniform(-0.6, 0.6) * way + dice.normal(0, lane[1], 2)).clip(
            -0.1, 1.1
        )
        x, y = (place.clip(0, 0.99) * shape[::-1]).astype(int)
        kind = usual_kind if dice.chance(0.7) else dice.weighted(**KINDS)
        found = sprite(dice, surfaces, kind, size, scene[y, x])
        velocity = (way + dice.normal(0, 0.3, 2)) * dice.sign() * pace * min(size + 4, 60)
        turn = dice.normal(0, 4 if kind == "person" else 15)
        return _Actor(found, place * shape[::-1], velocity, turn, dice.chance(0.93))

    # One who loiters leaves the background its ghosts, and may pass for noise.
    loiterer, stay = actor(), range(0)
    if dice.chance(0.35):
        stay = (
            range(BURSTS) if dice.chance(0.5) else range(*sorted(dice.integers(-2, BURSTS + 2, 2)))
        )
        crowd *= dice.scale(0.15, 1)
    stroll = dice.normal(0, (1, 0.3)) * len(loiterer.sprite.alpha) * dice.scale(0.04, 0.5)
    shots = []
    for burst, light in enumerate(_lights(dice, shape)):
        actors = [actor() for _ in range(dice.poisson(crowd))]
        if burst in stay:
            place = loiterer.place + (burst - BURSTS / 2) * stroll + dice.normal(0, 0.5, 2)
            actors.append(loiterer._replace(place=place, velocity=stroll / 8, is_seen=True))
        start, jolt = dice.uniform(0, 2000), shake * dice.scale(0.4, 2)
        for step in range(BURST):
            empty = scene.copy()
            for stir in stirring:
                empty = stir(empty, start + step * (1 + 50 * (pace > 1)))
            picture, cover = stage.shot(empty, actors, step + 1 - BURST)
            contrast = np.abs(picture - empty).mean(axis=2)
            view = cv2.getRotationMatrix2D((80, 70), dice.normal(0, 0.1 * jolt), 1)
            view[:, 2] += dice.normal(0, jolt, 2)
            picture, cover, contrast = (
                cv2.warpAffine(each, view, shape[::-1], None, cv2.INTER_LINEAR, cv2.BORDER_REFLECT)
                for each in (picture * light, cover, contrast)
            )
            if jolt > 1.5 and dice.chance(0.4):
                picture = cv2.blur(picture, dice.choice([1, 3], 2).tolist())
            shots.append((sensor.exposed(picture), sensor.outlined(cover), contrast))
    pictures, truth, contrasts = map(list, zip(*shots, strict=True))
    return Take(shape, recorded(dice, pictures), truth, contrasts)


def speck_take(seed: int) -> Take:
    """Particles, larvae or far birds: plain, small and quick, often on a blank ground."""
    dice, shape = Dice(seed), FIXED_SHAPE
    scene = colour(dice, 0.1) * np.exp(dice.scale(0.001, 0.1) * field(dice, shape, 60))[..., None]
    if dice.chance(0.35):
        scene = scenery(dice, shape, Surfaces(dice, shape))
    blur, noise = dice.scale(0.4, 1.2) * dice.chance(0.5), dice.scale(0.4, 5)
    radius, count, pace = dice.scale(0.7, 6), dice.scale(0.7, 12), dice.scale(0.3, 20)
    step, tail = dice.sign() * dice.scale(4 * noise + 4, 200), dice.uniform(0, 7) * dice.chance(0.4)
    shots = []
    for _ in range(BURSTS):
        specks = dice.poisson(count)
        places, paths = dice.uniform(0, shape[::-1], (specks, 2)), dice.normal(0, pace, (specks, 2))
        sizes = np.rint(3 * radius * np.exp(dice.normal(0, 0.2, specks))).astype(int).tolist()
        for time in range(1 - BURST, 1):
            fine = np.zeros((3 * shape[0], 3 * shape[1]), np.float32)
            for place, path, size in zip(places + time * paths, paths, sizes, strict=True):
                ends = np.rint([3 * place, 3 * place - tail * size * path / np.hypot(*path)])
                head, end = ends.astype(int).tolist()
                cv2.line(fine, head, end, (1,), max(1, size // 2))
                cv2.circle(fine, head, size, (1,), -1)
            cover = blurred(cv2.resize(fine, shape[::-1], interpolation=cv2.INTER_AREA), blur)
            cover = cover if blur else cover.round()
            picture = (scene + step * cover[..., None]).clip(0, 255)
            contrast = np.abs(picture - scene.clip(0, 255)).mean(axis=2)
            picture += noise * dice.standard_normal((*shape, 1), np.float32)
            shots.append((cv2.convertScaleAbs(picture.clip(0)), cover > 0.3, contrast))
    pictures, truth, contrasts = map(list, zip(*shots, strict=True))
    exact = [cv2.cvtColor(each, cv2.COLOR_RGB2YUV_I420).ravel() for each in pictures]
    return Take(shape, recorded(dice, pictures) if dice.chance(0.6) else exact, truth, contrasts)


def moving_take(seed: int) -> Take:
    """A pan, perhaps with zoom and parallax. The camera may follow an object."""
    dice, shape, world = Dice(seed), MOVING_SHAPE, (220, 400)
    surfaces = Surfaces(dice, world)
    scene = scenery(dice, world, surfaces, 40)
    scene *= np.exp(dice.scale(0.02, 0.2) * surfaces.piece(world))[..., None]
    if dice.chance(0.5):
        # Flow is a guess on a bare road, wall or sky.
        bare = (
            colour(dice, 0.1) * np.exp(dice.scale(0.003, 0.03) * surfaces.piece(world))[..., None]
        )
        scene = mixed(scene, bare, patches(dice, world, 0.05))
    stirring, stage, sensor = stirrings(dice, scene), _Stage(dice, shape), Sensor(dice, shape)
    pan = np.array([dice.sign(), dice.normal(0, 0.15)]) * dice.scale(0.15, 10)
    zoom, jitter = dice.normal(0, 0.004), dice.scale(0.05, 1.2)
    down, across = np.indices(shape, np.float32)
    # Nearer parts slide by faster: the ground, and posts or bushes in front of everything.
    parallax = dice.scale(0.05, 0.9) * dice.chance(0.65)
    nearness = parallax * ((down / shape[0] - dice.uniform(0.2, 0.7)).clip(0) * 2)
    nearness += parallax * 0.25 * (patches(dice, shape, 0.3) - 0.5)
    near = None
    if parallax and dice.chance(0.5):
        posts = field(dice, world, *((200, dice.scale(0.03, 0.15)) if dice.chance(0.6) else (40,)))
        alpha = (
            8 * (posts + dice.scale(0.1, 0.9) * surfaces.piece(world) - dice.uniform(0.6, 1.5))
        ).clip(0, 1)
        near = np.dstack(
            [np.exp(0.25 * surfaces.piece(world))[..., None] * colour(dice, 0.2), alpha]
        )
    actors = []
    for index in range(1 + dice.poisson(0.8) if dice.chance(0.85) else 0):
        size, kind = (
            dice.scale(12 if index else 25, 140),
            dice.weighted(**KINDS | {"leaves": 0, "animal": 4}),
        )
        size *= 0.6 if kind == "vehicle" else 1
        own = np.array([dice.sign() * dice.scale(0.5, 6), dice.normal(0, 0.5)])
        is_followed = dice.chance(0.55) and abs(pan[0]) > 0.8
        velocity = dice.normal(0, 0.15 * abs(pan[0]), 2) * (1, 0.4) if is_followed else own - pan
        found = sprite(dice, surfaces, kind, size, scene[110, 200])
        place = dice.uniform(0.25, 0.75, 2) * shape[::-1]
        actors.append(_Actor(found, place, velocity, dice.normal(0, 5)))
    shots, drift = [], np.zeros(2)
    for time in np.arange(_MOVING_FRAMES) - _MOVING_FRAMES / 2:
        empty = scene.copy()
        for stir in stirring:
            empty = stir(empty, time)
        drift = 0.7 * drift + dice.normal(0, jitter, 2)

        def seen(
            picture: Image, speed: Image | float, time: float = time, drift: Image = drift
        ) -> Image:
            maps = (
                (places - side / 2) * (1 + zoom * time) + whole / 2 + speed * step * time + shift
                for places, side, whole, step, shift in zip(
                    (across, down), shape[::-1], world[::-1], pan, drift, strict=True
                )
            )
            x, y = (each.astype(np.float32) for each in maps)
            return cv2.remap(picture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)

        empty = seen(empty, 1 + nearness)
        shaken = [each._replace(place=each.place - drift) for each in actors]
        picture, cover = stage.shot(empty, shaken, float(time))
        if near is not None:
            front = seen(near, 1 + 2 * parallax)
            picture, cover = (
                mixed(picture, front[..., :3], front[..., 3]),
                cover * (1 - front[..., 3]),
            )
        shots.append(
            (sensor.exposed(picture * math.exp(dice.normal(0, 0.005))), sensor.outlined(cover))
        )
    pictures, truth = map(list, zip(*shots, strict=True))
    return Take(shape, recorded(dice, pictures), truth, [])
