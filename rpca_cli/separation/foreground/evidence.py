"""How far each pixel's change stands out of the background's noise, as a z-score."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import cv2
import numpy as np

from rpca_cli.kernels.foreground import (
    DARKENINGS,
    darkening_bins,
    half_changes,
    local_means,
    total_evidence,
)
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Frame, Homography, Image, Mask, Pixels
from rpca_cli.separation.camera.alignment import warp_plane
from rpca_cli.separation.camera.flow import Stretch
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.images import DARK
from rpca_cli.solvers.base import Array

Planes = tuple[Image, ...]
NO_DARKENING = math.prod(DARKENINGS)


class Changes:
    """The planes are Y Cb Cr 4:2:0 or grey, and `zeros` are their values for black."""

    def __init__(
        self, seen: Sequence[Image], expected: Sequence[Image], zeros: Sequence[float]
    ) -> None:
        self.seen, self.expected = with_chroma(seen), with_chroma(expected)
        self._dark = np.float32(DARK - zeros[0])
        self._neutral = np.float32(zeros[1] if len(seen) == 3 else 0)
        # A frame with no colour at all, such as a night shot, says nothing of colour.
        if len(seen) == 3 and all(_is_flat(each[::7, ::7], zeros[1]) for each in seen[1:]):
            self.expected = self.expected[0], *self.seen[1:]
        # At half size: the frame's luma, its change, and the squared change of colour.
        self.halves = np.empty((3, *self.seen[1].shape), np.float32)
        half_changes(self.seen, self.expected, self._neutral, self.halves)
        self.colour = self.halves[2]
        # The change over 10 x 10 pixels, and its square over 6 x 6.
        self.smooth, self.pooled = np.empty((2, *self.colour.shape), np.float32)
        rows = np.empty((2, self.colour.shape[1] + 4), np.float32)
        local_means(self.halves[1], rows, self.smooth, self.pooled)

    def luma(self, where: tuple[slice, slice] | tuple[Image, ...]) -> Image:
        change: Image = self.seen[0][where].astype(np.float32) - self.expected[0][where]
        return change

    def darkening(self) -> Image:
        bins = np.empty(self.colour.shape, np.uint16)
        darkening_bins(self.seen, self.expected, self.halves, self._dark, self._neutral, bins)
        return bins


def _is_flat(plane: Image, level: float) -> bool:
    return bool(plane.item(0) == level and (plane == level).all())


def with_chroma(planes: Sequence[Image]) -> Planes:
    if len(planes) == 3:
        return tuple(planes)
    none = _no_chroma(tuple(-(-side // 2) for side in planes[0].shape), planes[0].dtype.str)
    return planes[0], none, none


@functools.lru_cache(4)
def _no_chroma(shape: tuple[int, ...], dtype: str) -> Image:
    return np.zeros(shape, dtype)


UNKNOWN = 1e6


class Noise(NamedTuple):
    """What the background may do unnoticed. The maps are variances, floors included."""

    rising: Image
    falling: Image
    detail: Image
    # At half size.
    colour: Image
    pooled: Image
    # For each bin of darkening, the share of its evidence that stands: none for a shadow.
    solidity: Array
    # How far the clip's objects stand out, in grey levels, and their usual area in pixels.
    contrast: float
    object_area: float

    @property
    def maps(self) -> tuple[Image, ...]:
        return self[:5]

    def with_maps(self, maps: list[Image]) -> "Noise":
        return self._replace(**dict(zip(self._fields, maps, strict=False)))  # type: ignore[arg-type]

    def moved(self, motion: Homography) -> "Noise":
        """Where the camera looks beyond the model, nothing is known and nothing is flagged."""
        return self.with_maps([warp_plane(each, motion, UNKNOWN) for each in self.maps])


def dimness(luma: Image, typical: Image, black: float, parameters: MaskParameters) -> Image:
    """In a scene's darker parts, light and objects alike change less: by this share at `luma`."""
    dark = np.float32(black - DARK)
    lit = max(float(np.quantile(typical[::4, ::4], parameters.lit_share) - dark), DARK)
    shares: Image = ((luma - dark) / np.float32(lit)).clip(parameters.dimmest, 1)
    return shares


def evidence(changed: Changes, noise: Noise, certain: float, shadows: bool = True) -> Image:
    """0 to 255, which stands for `certain` deviations. With `shadows`, those have none."""
    gain, found = np.float32(255 / certain), np.empty(changed.seen[0].shape, np.uint8)
    if shadows and noise.solidity.min() < 1:
        bins, gains = changed.darkening(), noise.solidity * gain
    else:
        bins, gains = np.zeros(changed.colour.shape, np.uint16), np.array([gain])
    halves = changed.colour, changed.smooth, changed.pooled
    rows = np.empty((4, changed.seen[0].shape[1]), np.float32)
    total_evidence(
        changed.seen[0], changed.expected[0], halves, noise.maps, bins, gains, rows, found
    )
    return found


class Prediction(abc.ABC):
    """What a model expects one frame to show. Each part is computed when it is first asked for."""

    frame: Frame
    # Set where the first pass has shown that the frame holds no object.
    is_quiet = False
    # Why the frame has no foreground, whatever is in it: "no_view" or "frozen".
    ignored: str | None = None
    # Why the model itself does not trust its prediction: a cause of `doubts.ADVICE`.
    doubt: str | None = None
    # Burned-in clocks, on the working grid.
    overlays: Sequence[Box] = ()

    @property
    def view(self) -> "MovingView | None":
        """None for a fixed camera."""
        return None

    @property
    @abc.abstractmethod
    def background(self) -> Pixels:
        """On the working grid."""

    @property
    @abc.abstractmethod
    def noise(self) -> Noise:
        """How far the frame may stray from that background with no object in it."""

    @property
    @abc.abstractmethod
    def full_background(self) -> Pixels:
        """In the input's format."""

    @property
    @abc.abstractmethod
    def coefficients(self) -> Array:
        """The weight of each component of the model, in grey levels."""

    @property
    def grain(self) -> Image | None:
        """The deviation of the luma that the working grid loses, in quarters of a grey level."""
        return None

    def shown(self) -> tuple[Pixels, Array]:
        """The background for videos, and its coefficients. Frames should be asked in order."""
        return self.full_background, self.coefficients


class MovingView(Protocol):
    """Where a moving camera looks in one frame. Images are on the working grid."""

    # From this frame's pixels to those of the frame before. None where the camera was lost.
    to_last: Homography | None
    # 0 to 255: the flow that the camera does not explain.
    motion: Image
    # Ones on objects. The segmenter adds those that it finds, which later fits leave out.
    objects: Mask
    # The frames that share a canvas with this one, and the way to their key frame.
    stretch: Stretch
    to_key: Homography

    @property
    def known(self) -> Mask:
        """255 where some frame has shown the background."""


def in_light(noise: Noise, usual: Image, now: Image, black: float) -> Noise:
    """The noise where the background's luma is `now`. Objects are fainter in a dimmer light."""
    dark = np.float32(black - DARK)
    overall = min(1.0, float((cv2.mean(now)[0] - dark) / max(cv2.mean(usual)[0] - dark, 1)))
    dimmed = ((now - dark) / (usual - dark).clip(1)).clip(
        DEFAULTS.dimmest, max(overall, DEFAULTS.dimmest)
    )
    lost = 1 - np.square(dimmed)
    luma = lost * np.square(
        DEFAULTS.luma_floor * noise.contrast * dimness(usual, usual, black, DEFAULTS)
    )
    fine = lost * np.float32(DEFAULTS.fine_floor * noise.contrast) ** 2
    maps = (noise.rising, noise.falling, noise.detail, noise.colour)
    less = (luma, luma, fine, resize(fine, noise.colour.shape))
    return noise.with_maps(
        [
            np.maximum(own - each, np.float32(DEFAULTS.rounding**2))
            for own, each in zip(maps, less, strict=True)
        ]
    )
