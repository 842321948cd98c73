"""One page of a TIFF file: what its samples mean, and how they become a picture."""

from typing import Any, NamedTuple

import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.media.images import SIDEWAYS, upright
from rpca_cli.media.reels import Look, bits_for

# Values of PhotometricInterpretation. Sensors' mosaics and linear raw data are read as they are.
_WHITE_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6
_AS_STORED = (_WHITE_IS_ZERO, 1, _RGB, _PALETTE, 32803, 34892)
# The JPEG compressions, whose decoder turns YCbCr into RGB.
_JPEG = (6, 7, 33007, 34892)
# Values of ExtraSamples.
_ALPHA = (1, 2)
_UNCOMPRESSED = 1


def decoded(page: Any) -> Pixels:
    """A page's samples. Recent tifffile pads a cut page with zeros, which would pass for motion."""
    size = page.parent.filehandle.size
    parts = zip(page.dataoffsets, page.databytecounts, strict=False)
    lost = sum(min(count, max(0, offset + count - size)) for offset, count in parts)
    # Some programs state a full last strip where the picture needs only part of one.
    is_plain = page.keyframe.compression == _UNCOMPRESSED
    if lost > (max(0, sum(page.databytecounts) - page.keyframe.nbytes) if is_plain else 0):
        raise EOFError
    return np.asarray(page.asarray(maxworkers=1))


class Style(NamedTuple):
    """All that is needed of a page's tags. Most pages of a stack have the same."""

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bits: int
    photometric: int
    has_alpha: bool
    orientation: int

    @classmethod
    def of(cls, page: Any, is_imagej: bool) -> "Style":
        photometric, extra = int(page.photometric), page.extrasamples
        if photometric == _YCBCR and page.compression in _JPEG and page.planarconfig == 1:
            photometric = _RGB
        if photometric == _PALETTE and (is_imagej or page.samplesperpixel > 1):
            # ImageJ's palette only tints the measured values for display.
            photometric = 1
        return cls(
            page.axes,
            page.shape,
            np.dtype(page.dtype.char),
            int(np.max(page.bitspersample)),
            photometric,
            len(extra) == 1 and extra[0] in _ALPHA,
            int(page.tags.valueof("Orientation", 1)),
        )

    @property
    def needs_pillow(self) -> bool:
        """Colour spaces for print and the like, which tifffile does not convert."""
        return self.photometric not in _AS_STORED

    @property
    def has_palette(self) -> bool:
        return self.photometric == _PALETTE

    @property
    def has_colour_samples(self) -> bool:
        """Or grey and alpha: either way they are not channels to choose from."""
        return self.photometric == _RGB or self.needs_pillow or self.has_alpha

    def look(self, width: int, height: int) -> Look:
        if self.orientation in SIDEWAYS:
            width, height = height, width
        if self.needs_pillow or self.has_palette:
            return Look(width, height, True, 8)
        return Look(width, height, self.photometric == _RGB, bits_for(self.dtype))

    def values(self, samples: Pixels) -> Pixels:
        """Samples that rise with brightness, and fill 8 bits if they are stored in fewer."""
        if self.photometric == _WHITE_IS_ZERO:
            peak = 2**self.bits - 1 if self.dtype.kind == "u" else 1
            samples = peak - samples if self.dtype.kind in "uf" else ~samples
        if 1 < self.bits < 8 and not self.has_palette:
            samples = np.rint(samples * (255 / (2**self.bits - 1))).astype(np.uint8)
        return samples

    def shown(self, picture: Pixels, colormap: Pixels | None) -> Pixels:
        """Rows x columns x samples, upright and in the palette's colours."""
        if colormap is not None:
            # The standard says 16 bits, and some programs write 8.
            colours = colormap >> 8 if colormap.max() > 255 else colormap
            picture = colours.T.astype(np.uint8)[picture[..., 0].astype(np.intp)]
        return upright(picture, self.orientation)
