"""The range of deep data: the values shown as black and white, and samples far outside it."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import cv2
import numpy as np

from rpca_cli.media.frames import FrameFormat, Image, Pixels

# Frames, spread over the input, from which the limits are taken.
SAMPLED_FRAMES = 32
# Pixels of each plane that are looked at, which bounds the memory.
_MOST_PIXELS = 100_000
# The share of a frame's pixels that may lie beyond each limit, as a cosmic ray's track does.
_STRAY_PIXELS = 1e-4
# The share of frames that may lie far beyond each limit, as a flash or a dropped frame does.
_STRAY_FRAMES = 0.1
# The least span, in typical changes of a pixel between frames: noise then stays near 8 of 255.
_LEAST_SPAN = 32
# Of the span, on each side, for what the samples missed.
_MARGIN = 0.15


def may_stretch(layout: FrameFormat) -> bool:
    return layout.bits > 8 and layout.full_range and (layout.channels == 1 or layout.is_rgb)


def with_levels(layout: FrameFormat, samples: Iterable[Pixels]) -> FrameFormat:
    """Stretch deep grey or RGB data for display if they leave most of their range unused."""
    limits = _limits(layout, samples) if may_stretch(layout) else None
    if limits is None:
        return layout
    low, high = limits
    fits = low >= -0.25 * layout.peak and high <= 1.25 * layout.peak
    if fits and (high - low >= 0.25 * layout.peak or high == low):
        return layout
    if high == low:
        return replace(layout, levels=(min(0.0, 2 * low), max(0.0, 2 * high)))
    margin = _MARGIN * (high - low)
    floor = low - margin if low < 0 else max(0.0, low - margin)
    return replace(layout, levels=(floor, high + margin))


def _limits(layout: FrameFormat, samples: Iterable[Pixels]) -> tuple[float, float] | None:
    """The range of the scene, whatever hot, dead or stuck pixels and stray frames hold."""
    thinned = [_thinned(layout, pixels) for pixels in samples]
    if not thinned:
        return None
    raw, smooth = np.stack(thinned, axis=1)
    changes = np.fmax.reduce(raw) > np.fmin.reduce(raw)
    # Among noisy pixels, one that never changes is stuck, saturated or padding. Without noise,
    # only those at either end of the range are known to be.
    alive = changes if changes.mean() > 0.5 else changes | ~np.isin(raw[0], (0, layout.peak))
    if alive.any():
        raw, smooth = raw[:, alive], smooth[:, alive]
    shares = (_STRAY_PIXELS, 1 - _STRAY_PIXELS)
    ranges = [np.quantile(v, shares, method="nearest") for v in map(_finite, smooth) if v.size]
    if not ranges:
        return None
    lows, highs = np.array(ranges, float).T
    low = float(np.quantile(lows, _STRAY_FRAMES, method="higher"))
    high = float(np.quantile(highs, 1 - _STRAY_FRAMES, method="lower"))
    span = abs(high - low)
    low, high = lows[lows >= low - span].min(), highs[highs <= high + span].max()
    # Objects of a pixel or two were smoothed away too, so leave them room above the noise.
    steps = _finite(np.abs(np.diff(raw, axis=0)))
    noise = max(float(np.median(steps)) if steps.size else 0.0, float(layout.bits < 32))
    room = max(0.0, _LEAST_SPAN * noise - (high - low)) if high > low else math.inf
    low = max(low - room / 2, float(np.nanmin(raw)))
    return float(low), float(min(high + room, float(np.nanmax(raw))))


def _thinned(layout: FrameFormat, pixels: Pixels) -> Image:
    """Some of a frame's samples as they are, and the same ones without lone pixels and lines."""
    stride = math.ceil(math.sqrt(layout.width * layout.height / _MOST_PIXELS))
    pairs = []
    for plane in layout.planes(pixels):
        known = np.isfinite(plane)
        filled = plane if known.all() else np.where(known, plane, _typical(plane[known]))
        # Mirrored, since a repeated edge pixel would decide its own median.
        padded = cv2.copyMakeBorder(filled, 1, 1, 1, 1, cv2.BORDER_REFLECT_101)
        smooth = cv2.medianBlur(padded, 3)[1:-1, 1:-1]
        chosen = np.s_[::stride, ::stride]
        pair = np.where(
            known[chosen], np.array([plane[chosen], smooth[chosen]], np.float32), np.nan
        )
        pairs.append(pair.reshape(2, -1))
    return np.concatenate(pairs, axis=1)


def _typical(values: Image) -> float:
    return float(np.median(values)) if values.size else 0.0


def _finite(values: Image) -> Image:
    finite: Image = values[np.isfinite(values)]
    return finite


MENDED_NOTE = (
    "has samples that are NaN, infinite or wildly out of range. "
    "Each is replaced by its pixel's usual value."
)
# Whole frames are held to find the usual values, so few are used.
FRAMES_FOR_USUAL = 7
# In spans from black to white. Beyond this, float32 sums would lose the scene in rounding.
_FURTHEST = 1e5


class Mender:
    """Replaces NaN, infinities and markers such as -3.4e38 by the pixel's median over time."""

    def __init__(self, layout: FrameFormat, samples: Callable[[], Iterable[Pixels]]) -> None:
        self._format, self._samples = layout, samples

    def mend(self, pixels: Pixels) -> bool:
        """In place; tells whether there was anything to mend."""
        unusable = self._unusable(pixels)
        if not unusable.any():
            return False
        np.copyto(pixels, self._usual, where=unusable)
        return True

    def _unusable(self, pixels: Pixels) -> Pixels:
        black, white = self._format.black, self._format.white
        reach = min(_FURTHEST * (white - black), float(np.finfo(np.float32).max) / 2)
        return ~((pixels > np.float64(black - reach)) & (pixels < np.float64(white + reach)))

    @functools.cached_property
    def _usual(self) -> Pixels:
        samples = [np.where(self._unusable(each), np.nan, each) for each in self._samples()]
        # A pixel that is never known has no median.
        with warnings.catch_warnings(action="ignore"):
            usual: Pixels = np.nanmedian(samples, axis=0)
        return np.nan_to_num(usual, nan=self._format.black)
