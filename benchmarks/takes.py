"""Generated takes of a figure whose true alpha and colours are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.scenes import street, texture

# The figure is drawn this many times as large, so that a hair can be thinner than a pixel.
_FINER = 4
_EXPOSURES = 9
_GAMMA = 2.2


class Shot(NamedTuple):
    """Floats in 0-1: the RGB picture, the alpha, and the figure's RGB times its alpha."""

    picture: np.ndarray
    alpha: np.ndarray
    premultiplied: np.ndarray


@dataclass(frozen=True)
class Take:
    """The empty scene, and then a figure that crosses it and waves. Lengths are in pixels."""

    width: int = 640
    height: int = 360
    empty_frames: int = 12
    frames: int = 5
    seed: int = 0
    hairs: int = 0
    # A frame. The shutter is open for half of that.
    speed: float = 2.0
    # The deviation of the lens's blur.
    defocus: float = 0.6
    # The sensor's, in grey levels.
    noise: float = 2.0
    # The share of the figure's colours that is the scene's mean colour.
    camouflage: float = 0.0
    # The share of light that the figure's soft shadow takes from the scene behind it.
    shadow: float = 0.0
    # Mix light as a lens does, not coded values as an editor does.
    is_linear: bool = False

    def shots(self) -> Iterator[Shot]:
        random = np.random.default_rng(self.seed)
        scene = street(random, self.width, self.height)
        scene += 10 * np.dstack([texture(random, self.width, self.height, 9) for _ in "rgb"])
        scene = (scene / 255).clip(0, 1)
        body, arm = self._figure(random, scene.mean(axis=(0, 1)))
        power = _GAMMA if self.is_linear else 1
        for layer in (body, arm):
            layer[..., :3] = (layer[..., :3] / layer[..., 3:].clip(1e-4)) ** power * layer[..., 3:]
        for index in range(-self.empty_frames, self.frames):
            figure = np.zeros((self.height, self.width, 4), np.float32)
            if index >= 0:
                for time in index + np.linspace(-0.25, 0.25, _EXPOSURES):
                    figure += self._posed(body, arm, time) / _EXPOSURES
                figure = cv2.GaussianBlur(figure, (0, 0), self.defocus)
            light, alpha = figure[..., :3], figure[..., 3:]
            shade = np.roll(cv2.blur(alpha, (self.height // 8,) * 2), self.height // 12, axis=1)
            behind = (scene * (1 - self.shadow * shade[..., None])) ** power
            picture = (light + (1 - alpha).clip(0) * behind) ** (1 / power)
            picture += self.noise / 255 * random.standard_normal(picture.shape, np.float32)
            own = (light / alpha.clip(1e-4)) ** (1 / power) * alpha
            yield Shot(picture.clip(0, 1), alpha[..., 0].clip(0, 1), own)

    def _posed(self, body: np.ndarray, arm: np.ndarray, time: float) -> np.ndarray:
        side, size = len(body), (self.width, self.height)
        left = (self.width - side) / 2 + self.speed * (time - self.frames / 2)
        # The hand swings about as fast as the body moves.
        swing = 25 * np.sin(time * self.speed / side * 6)
        layers = []
        for layer, angle in ((body, 0), (arm, swing)):
            motion = cv2.getRotationMatrix2D((0.62 * side, 0.42 * side), angle, 1)
            motion[0, 2] += left
            layers.append(cv2.warpAffine(layer, motion, size))
        return layers[1] + (1 - layers[1][..., 3:]) * layers[0]

    def _figure(self, random: np.random.Generator, usual: np.ndarray) -> list[np.ndarray]:
        """The body and one arm, as premultiplied RGBA squares of the frame's height."""
        side = _FINER * self.height
        body, arm = np.zeros((2, side, side, 4), np.uint8)

        def stroke(layer: np.ndarray, points: object, width: float, colour: np.ndarray) -> None:
            mixed = colour + self.camouflage * (255 * usual - colour)
            line = (side * np.array(points)).round().astype(np.int32)
            cv2.polylines(layer, [line], False, (*mixed.tolist(), 255), max(1, round(width * side)))

        coat, stripe, trousers = random.uniform(15, 225, (3, 3))
        skin = np.array([226, 176, 140]) * random.uniform(0.4, 1)
        hair = np.array([150, 110, 70]) * random.uniform(0.2, 1.2)
        for foot in (0.42, 0.59):
            stroke(body, [(0.25 + foot / 2, 0.7), (foot, 1.05)], 0.1, trousers / 2)
        stroke(body, [(0.5, 0.47), (0.5, 0.63)], 0.25, coat)
        stroke(body, [(0.38, 0.42), (0.31, 0.56), (0.33, 0.7)], 0.06, 0.8 * coat)
        for y in (0.5, 0.58, 0.66):
            stroke(body, [(0.385, y), (0.615, y)], 0.02, stripe)
        stroke(body, [(0.5, 0.2), (0.5, 0.23)], 0.19, hair)
        for angle in random.uniform(-3.6, 0.5, self.hairs):
            turns = angle + np.cumsum(random.normal(0, 0.16, 12))
            steps = np.column_stack([np.cos(turns), np.sin(turns) + np.linspace(0, 0.7, 12)])
            root = (0.5 + 0.07 * np.cos(angle), 0.2 + 0.07 * np.sin(angle))
            strand = root + np.cumsum(steps, axis=0) * random.uniform(0.002, 0.007)
            stroke(body, strand, 0.001, hair * random.uniform(0.7, 1.3))
        stroke(body, [(0.51, 0.24), (0.51, 0.3)], 0.13, skin)
        stroke(arm, [(0.62, 0.42), (0.74, 0.5), (0.82, 0.4)], 0.06, 0.8 * coat)
        for finger in np.linspace(-0.03, 0.05, 4):
            stroke(arm, [(0.83, 0.38), (0.85 + finger, 0.3 + finger / 3)], 0.014, skin)
        layers = []
        for layer in (body, arm):
            small = cv2.resize(layer, (self.height,) * 2, interpolation=cv2.INTER_AREA)
            small = small.astype(np.float32) / 255
            folds = sum(texture(random, self.height, self.height, grain) for grain in (3, 20))
            small[..., :3] = np.minimum(
                small[..., :3] * (1 + 0.07 * folds[..., None]), small[..., 3:]
            )
            layers.append(small)
        return layers


def edge_error(alphas: np.ndarray, truth: np.ndarray) -> float:
    """The mean absolute error within 3 pixels of a truly soft one, over a stack of frames."""
    soft = ((truth > 0.02) & (truth < 0.98)).view(np.uint8)
    near = np.stack([cv2.dilate(each, np.ones((7, 7), np.uint8)) for each in soft]) > 0
    return float(np.abs(alphas - truth)[near].mean())
