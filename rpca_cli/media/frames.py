"""A frame in memory, and the format that all frames of a clip share. No codecs here."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# One frame's planes, laid end to end in a flat array.
Pixels = NDArray[Any]
# Rows by columns, perhaps with channels; or a stack of such pictures.
Image = NDArray[Any]
# An image that is zero outside a region.
Mask = NDArray[Any]
# A 3 x 3 matrix that maps the points of one view to another.
Homography = NDArray[Any]
Indices = NDArray[np.intp]
# Left, top, width and height, in pixels.
Box = tuple[int, int, int, int]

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
    def grey_level(self) -> float:
        """A 255th of the way from black to white, in the samples' units."""
        return (self.white - self.black) / 255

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

    def planes(self, pixels: Pixels) -> list[Image]:
        """Views of a flat frame, one for each plane."""
        views, offset = [], 0
        for rows, columns in self.plane_shapes:
            views.append(pixels[offset : offset + rows * columns].reshape(rows, columns))
            offset += rows * columns
        return views

    def packed(self, planes: list[Image]) -> Pixels:
        """A copy of the planes as one flat frame."""
        pixels = self.empty()
        for target, plane in zip(self.planes(pixels), planes, strict=True):
            target[:] = plane
        return pixels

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

    def as_grey_or_rgb(self) -> "FrameFormat":
        """In the full range of the same depth, and with every pixel's own colour."""
        if self.channels == 1:
            return replace(self, full_range=True)
        return replace(self, full_range=True, chroma_shift=(0, 0), matrix=RGB)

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


class Frame:
    """A frame's timing, and its pixels, which are decoded when they are first asked for.

    Args:
        timing: Its place in the input.
        frame_format: The layout of its pixels.
        read: Makes the pixels. It is called at most once.
        borrow: Gives the same pixels as the decoder's own planes, without a copy.
    """

    def __init__(
        self,
        timing: Timing,
        frame_format: FrameFormat,
        read: Callable[[], Pixels],
        borrow: Callable[[], list[Image]] | None = None,
    ) -> None:
        self.timing, self.format, self._borrow = timing, frame_format, borrow
        self._read: Callable[[], Pixels] | None = read
        self._pixels: Pixels | None = None
        self._planes: list[Image] | None = None
        # Its pixels on the working grid, once `Grids.working_of` has made them.
        self.working: Pixels | None = None
        # Set if it only repeats a picture that has stood for too long to be a live one.
        self.is_frozen = False
        # Set if --quick found no sign of motion near it, and so it is not decoded.
        self.is_passed_over = False
        # A picture that differs from it only by noise, and needs no decoding.
        self.stand_in: Frame | None = None
        # The share of what is `studied` that differs from what it was for the frame before.
        self.renewed = 1.0

    @classmethod
    def of(cls, timing: Timing, frame_format: FrameFormat, pixels: Pixels) -> "Frame":
        return cls(timing, frame_format, lambda: pixels)

    def load(self, in_place: bool = False) -> "Frame":
        """Decode now, so that any thread may use it. `in_place` puts off copying the planes."""
        if in_place and self._borrow:
            self._planes, self._borrow = self._borrow(), None
            self._read = functools.partial(self.format.packed, self._planes)
        else:
            _ = self.pixels
        return self

    def give(self, pixels: Pixels) -> None:
        """Its pixels are known, and need not be decoded."""
        self._pixels, self._read, self._borrow = pixels, None, None

    @property
    def is_repeat(self) -> bool:
        return self.renewed == 0

    @property
    def studied(self) -> "Frame":
        """What masks and events are found in, whether or not an output has the frame decoded."""
        return self.stand_in or self

    @property
    def pixels(self) -> Pixels:
        if (read := self._read) is not None:
            self.give(read())
        assert self._pixels is not None
        return self._pixels

    @property
    def planes(self) -> list[Image]:
        return self._planes or self.format.planes(self.pixels)
