"""A frame in memory, and the format that all frames of a clip share. No codecs here."""

import functools
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[Any]

RGB, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6
SRGB_TRANSFER, PQ, HLG = 13, 16, 18


class Photo(NamedTuple):
    """What a photo states beside its pixels, or what the photos of a burst share."""

    # ICC. None is taken as sRGB.
    profile: bytes | None = None
    # As a TIFF file's bytes, with only the tags that a still keeps.
    exif: bytes = b""
    # The codes of an HDR photo's primaries and transfer function, which ICC only approximates.
    hdr: tuple[int, int] | None = None
    # For each camera model, the multipliers with which its raw files are developed.
    white_balances: tuple[tuple[str, tuple[float, ...]], ...] = ()


@dataclass(frozen=True)
class FrameFormat:
    """Frames are upright planes laid end to end in one flat array: grey, Y Cb Cr, or R G B."""

    width: int
    height: int
    channels: int = 3
    # log2 of the chroma subsampling, across and down: (1, 1) is 4:2:0 and (0, 0) is 4:4:4.
    chroma_shift: tuple[int, int] = (1, 1)
    # 8 is uint8, 9 to 16 are uint16 in the low bits, 32 is float32 in 0-1.
    bits: int = 8
    full_range: bool = False
    # FFmpeg's codes (ITU-T H.273) for the matrix, primaries and transfer function.
    matrix: int = BT601
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    # The values shown as black and white, for data that use a small part of their range.
    levels: tuple[float, float] | None = None
    rate: Fraction = Fraction(25)
    time_base: Fraction = Fraction(1, 25)
    pixel_aspect: Fraction = Fraction(1)
    photo: Photo | None = None

    @functools.cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype({8: np.uint8, 32: np.float32}.get(self.bits, np.uint16))

    @property
    def peak(self) -> float:
        """The largest value that a sample can hold."""
        return 1.0 if self.bits == 32 else float(2**self.bits - 1)

    @property
    def black(self) -> float:
        if self.levels is not None:
            return self.levels[0]
        return 0.0 if self.full_range else float(16 << (self.bits - 8))

    @property
    def white(self) -> float:
        if self.levels is not None:
            return self.levels[1]
        return self.peak if self.full_range else float(235 << (self.bits - 8))

    @property
    def neutral(self) -> float:
        """The chroma of grey."""
        return 0.5 if self.bits == 32 else float(1 << (self.bits - 1))

    @property
    def is_rgb(self) -> bool:
        return self.channels == 3 and self.matrix == RGB

    @functools.cached_property
    def plane_scales(self) -> list[tuple[float, float]]:
        """For each plane, its value in a black frame, and the span of its nominal range."""
        luma = (self.black, self.white - self.black)
        chroma = (self.neutral, self.peak if self.full_range else float(224 << (self.bits - 8)))
        return [luma] * 3 if self.is_rgb else [luma, chroma, chroma][: self.channels]

    @functools.cached_property
    def plane_shapes(self) -> tuple[tuple[int, int], ...]:
        across, down = self.chroma_shift
        chroma = (-(-self.height >> down), -(-self.width >> across))
        return ((self.height, self.width), chroma, chroma)[: self.channels]

    @functools.cached_property
    def size(self) -> int:
        """Samples in a frame."""
        return sum(rows * columns for rows, columns in self.plane_shapes)

    def planes(self, pixels: Pixels) -> list[Pixels]:
        """Views of a flat frame, one for each plane."""
        views, offset = [], 0
        for rows, columns in self.plane_shapes:
            views.append(pixels[offset : offset + rows * columns].reshape(rows, columns))
            offset += rows * columns
        return views

    def empty(self) -> Pixels:
        return np.empty(self.size, self.dtype)

    def as_rgb(self, bits: int = 8) -> "FrameFormat":
        return replace(
            self,
            channels=3,
            chroma_shift=(0, 0),
            bits=bits,
            full_range=True,
            matrix=RGB,
            levels=None,
        )

    def resized(self, width: int, height: int) -> "FrameFormat":
        return replace(self, width=width, height=height)

    def as_mask(self) -> "FrameFormat":
        grey = replace(self.as_rgb(), channels=1, matrix=BT601)
        return replace(grey, primaries=UNSPECIFIED, transfer=UNSPECIFIED, photo=None)


class Timing(NamedTuple):
    """A frame's place in its input; times are in seconds, as the input states them."""

    number: int
    time: Fraction
    duration: Fraction


class Frame(NamedTuple):
    pixels: Pixels
    timing: Timing


class Glimpse:
    """A frame for a reader that seldom needs it whole. Its planes may be the decoder's own."""

    def __init__(self, planes: list[Pixels], timing: Timing, pixels: Pixels | None = None) -> None:
        self.planes, self.timing, self._pixels = planes, timing, pixels

    @classmethod
    def of(cls, frame: Frame, kind: FrameFormat) -> "Glimpse":
        return cls(kind.planes(frame.pixels), frame.timing, frame.pixels)

    @property
    def pixels(self) -> Pixels:
        if self._pixels is None:
            ends = np.cumsum([plane.size for plane in self.planes])
            self._pixels = np.empty(ends[-1], self.planes[0].dtype)
            for plane, end in zip(self.planes, ends, strict=True):
                self._pixels[end - plane.size : end].reshape(plane.shape)[:] = plane
        return self._pixels

    def whole(self) -> Frame:
        return Frame(self.pixels, self.timing)
