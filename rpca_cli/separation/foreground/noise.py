"""Measures how far each part of the scene strays from its background when nothing passes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Homography, Image, Mask
from rpca_cli.separation.camera.alignment import warp_plane
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.grids import nearest
from rpca_cli.separation.images import order_statistic
from rpca_cli.separation.morphology import disc

# In grey levels: the deviation where the background was never seen.
UNKNOWN = 1e3
# In grey levels: rounding, which a codec that repeats its blocks hides from any measure.
ROUNDING = 0.6
# A change of this many times what a block shows in its calmest third of the time is no noise.
_PLAIN = 6.0


class Noise(NamedTuple):
    # For each block of 2 x 2 pixels, in grey levels: of a rise, of a fall, and of colour.
    deviations: Image
    # How far the clip's objects stand out, in grey levels. It is reported, and shapes no mask.
    contrast: float = 0.0

    def moved(self, motion: Homography) -> "Noise":
        """Where the camera looks beyond the model, nothing is known."""
        planes = [warp_plane(each, motion, UNKNOWN) for each in self.deviations]
        return self._replace(deviations=np.stack(planes))


def measure_noise(frames: Sequence[Residual], objects: Sequence[Mask]) -> Noise:
    """Root mean squares of the changes that lie clear of each frame's `objects`."""
    shape, contrasts = frames[0].blocks.shape[1:], []
    count, rises, rising, either, colour = sums = np.zeros((5, *shape), np.float32)
    for frame, mask in zip(frames, objects, strict=True):
        (luma, tint), covered = frame.blocks, nearest(mask, shape)
        clear = (cv2.dilate(covered, disc(2)) == 0).view(np.uint8)
        rose = (luma > 0).view(np.uint8) & clear
        cv2.accumulate(clear, count)
        cv2.accumulate(rose, rises)
        for change, total, where in (
            (luma, rising, rose),
            (luma, either, clear),
            (tint, colour, clear),
        ):
            cv2.accumulateSquare(change, total, where)
        contrasts.append(luma[::2, ::2][covered[::2, ::2] > 0])
    # Where objects leave few samples, the surroundings count for about one.
    weights = len(frames) * np.float32(1)
    count, rises, rising, either, colour = (
        np.maximum(
            cv2.blur(each, (3, 3)) + (cv2.blur(each, (15, 15)) + 0.01 * each.mean()) / weights, 0
        )
        for each in sums
    )
    overall = either / (count + 1e-9)
    # Foam only brightens water, and leaves only darken the sky. Each direction also gets one
    # sample of the overall mean, in case it was never seen.
    variances = (
        (rising + overall) / (rises + 1),
        np.maximum(either - rising + overall, 0) / (count - rises + 1),
        colour / (count + 1e-9),
    )
    sizes = np.abs(np.concatenate(contrasts))
    contrast = float(np.quantile(sizes, 0.9)) if sizes.size else 0.0
    return Noise(np.sqrt(np.stack(variances) + np.float32(ROUNDING**2)), contrast)


def plain_objects(frames: Sequence[Residual]) -> Iterator[Mask]:
    """Ones on the blocks that no noise explains, before any noise has been measured."""
    squares = [np.square(each.blocks[0]) for each in frames]
    few = squares[:: -(-len(squares) // 16)]
    calm = order_statistic([cv2.blur(each, (3, 3)) for each in few], len(few) // 3)
    least = _PLAIN**2 * (calm + 1)
    return ((each > least).view(np.uint8) for each in squares)


def registration_noise(residual: Residual, objects: Mask, known: Mask) -> Noise:
    """The noise of one frame of a moving camera, which sees no pixel for long enough to measure it.

    Parallax shifts the background by a pixel or so, so its own edges say how far a block may stray.
    """
    shape = residual.blocks.shape[1:]
    clear = np.abs(residual.blocks[:, ::4, ::4])[:, objects[::8, ::8] == 0]
    usual = np.quantile(clear, 0.7, axis=1) if clear.size else np.zeros(2)
    edges = cv2.morphologyEx(resize(residual.expected[0], shape), cv2.MORPH_GRADIENT, disc(1))
    luma, colour = (
        np.sqrt(np.square(edges * np.float32(share)) + np.float32(level**2 + ROUNDING**2))
        for share, level in zip((1 / 5, 1 / 25), usual, strict=True)
    )
    return Noise(np.where(nearest(known, shape) > 127, [luma, luma, colour], np.float32(UNKNOWN)))
