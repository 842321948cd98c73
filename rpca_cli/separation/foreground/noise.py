"""How much each pixel changes when nothing passes: sensor noise, water, leaves, curtains."""

from collections.abc import Sequence

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.masks import CERTAIN_SIGMAS, MaskMaker, Noise
from rpca_cli.separation.grids import disc, nearest

# For luma and for colour: the least deviation, in grey levels, and the measured one's weight.
_FLOORS, _WEIGHTS = (1.5, 2.0), (0.6, 0.9)
_ROUNDS = 2
# Whatever a more sensitive mask finds is left out, so that crowds do not pass for noise.
_NOISE_SENSITIVITY = 1.5
_LEAST_TOLERANCE, _MOST_TOLERANCE = 0.012, 0.035


def measure_noise(
    frames: Sequence[Pixels], backgrounds: Sequence[Pixels], covered: Pixels, masks: MaskMaker
) -> Noise:
    """Start from what the solver saw of each pixel, then average what the mask leaves."""
    changes = [
        _changes(frame, back, masks) for frame, back in zip(frames, backgrounds, strict=True)
    ]
    variances = [_first_guess(sizes, covered) for sizes in zip(*changes, strict=True)]
    variances = [cv2.blur(variance, (5, 5)) for variance in variances]
    tolerance = _tolerance(frames, backgrounds, changes, masks, _noise(variances, _LEAST_TOLERANCE))
    sensitive, margin = masks.with_sensitivity_times(_NOISE_SENSITIVITY), disc(2)
    for _ in range(_ROUNDS):
        noise = _noise(variances, tolerance)
        sums = [variance / 2 for variance in variances]
        counts = [np.full_like(variance, 0.5) for variance in variances]
        for frame, background, sizes in zip(frames, backgrounds, changes, strict=True):
            clear = (cv2.dilate(sensitive(frame, background, noise), margin) == 0).view(np.uint8)
            for size, total, count in zip(sizes, sums, counts, strict=True):
                where = nearest(clear, size.shape)
                cv2.accumulateSquare(size, total, where)
                cv2.accumulate(where, count)
        variances = [
            cv2.blur(t, (3, 3)) / cv2.blur(c, (3, 3)) for t, c in zip(sums, counts, strict=True)
        ]
    return _noise(variances, tolerance)


def _first_guess(sizes: Sequence[Pixels], covered: Pixels) -> Pixels:
    total, count = np.zeros((2, *sizes[0].shape), np.float32)
    for size, cells in zip(sizes, covered, strict=True):
        where = nearest((~cells).view(np.uint8), size.shape)
        cv2.accumulate(size, total, where)
        cv2.accumulate(where, count)
    variance: Pixels = np.square(1.25 * total / np.maximum(count, 1))
    return variance


def _changes(frame: Pixels, background: Pixels, masks: MaskMaker) -> list[Pixels]:
    """The sizes of the change in luma and in colour, in whole grey levels."""
    luma, *colour = masks.grids.working.planes(cv2.absdiff(frame, background).ravel())
    sizes = [luma]
    if colour:
        sizes.append(cv2.magnitude(colour[0].astype(np.float32), colour[1].astype(np.float32)))
    return [cv2.convertScaleAbs(size) for size in sizes]


def _noise(variances: list[Pixels], tolerance: float) -> Noise:
    luma, *colour = (
        np.float32(floor**2) + np.float32(weight**2) * variance
        for variance, floor, weight in zip(variances, _FLOORS, _WEIGHTS, strict=False)
    )
    return Noise(luma, colour[0] if colour else np.empty((0, 0), np.float32), tolerance)


def _tolerance(
    frames: Sequence[Pixels],
    backgrounds: Sequence[Pixels],
    changes: list[list[Pixels]],
    masks: MaskMaker,
    noise: Noise,
) -> float:
    """Shadows and reflections are weaker than the things that cause them.

    So where all things are faint, the allowance for them shrinks until the things are certain.
    """
    contrasts = []
    for index in range(0, len(frames), 3):
        found = masks(frames[index], backgrounds[index], noise) > 0
        brightness = masks.grids.working.planes(backgrounds[index])[0][found]
        contrasts.append(changes[index][0][found] / np.maximum(brightness, 16))
    pooled = np.concatenate(contrasts)
    strong = float(np.quantile(pooled, 0.9)) if pooled.size else 0.0
    return float(np.clip(strong / (1.5 * CERTAIN_SIGMAS), _LEAST_TOLERANCE, _MOST_TOLERANCE))
