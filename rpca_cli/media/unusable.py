"""Float samples that no solver can use: NaN, infinities, and markers such as -3.4e38."""

import functools
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from rpca_cli.media.frames import FrameFormat, Pixels

NOTE = (
    "has samples that are NaN, infinite or wildly out of range. "
    "Each is replaced by its pixel's usual value."
)
# Whole frames are held to find the usual values, so few are used.
FRAMES_FOR_USUAL = 7
# In spans from black to white. Beyond this, float32 sums would lose the scene in rounding.
_FURTHEST = 1e5


class Mender:
    """A pixel's usual value, unlike zero, does not look like something that moves."""

    def __init__(self, kind: FrameFormat, samples: Callable[[], Iterable[Pixels]]) -> None:
        self._kind, self._samples = kind, samples

    def mend(self, pixels: Pixels) -> bool:
        """In place; tells whether there was anything to mend."""
        unusable = self._unusable(pixels)
        if not unusable.any():
            return False
        np.copyto(pixels, self._usual, where=unusable)
        return True

    def _unusable(self, pixels: Pixels) -> Pixels:
        black, white = self._kind.black, self._kind.white
        reach = min(_FURTHEST * (white - black), float(np.finfo(np.float32).max) / 2)
        return ~((pixels > np.float64(black - reach)) & (pixels < np.float64(white + reach)))

    @functools.cached_property
    def _usual(self) -> Pixels:
        samples = [np.where(self._unusable(each), np.nan, each) for each in self._samples()]
        # A pixel that is never known has no median.
        with warnings.catch_warnings(action="ignore"):
            usual: Pixels = np.nanmedian(samples, axis=0)
        return np.nan_to_num(usual, nan=self._kind.black)
