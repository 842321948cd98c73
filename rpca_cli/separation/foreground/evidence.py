"""How unlikely each pixel's change is, given what the background does on its own."""

from typing import NamedTuple

import numpy as np

from rpca_cli.kernels.foreground import total_evidence
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.camera.alignment import warp_plane
from rpca_cli.separation.foreground.changes import Changes
from rpca_cli.separation.foreground.parameters import MaskParameters
from rpca_cli.separation.texture import DARK

UNKNOWN = 1e6


class Noise(NamedTuple):
    """What the background may do unnoticed. The maps are variances, floors included."""

    rising: Pixels
    falling: Pixels
    detail: Pixels
    # At half size.
    colour: Pixels
    pooled: Pixels
    # For each bin of darkening, the share of its evidence that stands: none for a shadow.
    solidity: Pixels
    # How far the clip's things stand out, in grey levels, and their usual area in pixels.
    contrast: float
    thing_area: float

    @property
    def maps(self) -> tuple[Pixels, ...]:
        return self[:5]

    def with_maps(self, maps: list[Pixels]) -> "Noise":
        return self._replace(**dict(zip(self._fields, maps, strict=False)))  # type: ignore[arg-type]

    def moved(self, motion: Pixels) -> "Noise":
        """Where the camera looks beyond the model, nothing is known and nothing is flagged."""
        return self.with_maps([warp_plane(each, motion, UNKNOWN) for each in self.maps])


def dimness(luma: Pixels, typical: Pixels, black: float, parameters: MaskParameters) -> Pixels:
    """In a scene's darker parts, light and things alike change less: by this share at `luma`."""
    dark = np.float32(black - DARK)
    middle = max(float(np.median(typical[::4, ::4]) - dark), DARK)
    shares: Pixels = ((luma - dark) / np.float32(middle)).clip(parameters.dimmest, 1)
    return shares


def evidence(changed: Changes, noise: Noise, certain: float, shadows: bool = True) -> Pixels:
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
