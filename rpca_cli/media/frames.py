"""A frame in memory, and the format that all frames of a clip share. No codecs here."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[Any]


@dataclass(frozen=True)
class FrameFormat:
    """Frames are upright planes, Y alone or Y, Cb and Cr, laid end to end in one flat array."""

    width: int
    height: int
    channels: int = 3
    # log2 of the chroma subsampling, across and down: (1, 1) is 4:2:0 and (0, 0) is 4:4:4.
    chroma_shift: tuple[int, int] = (1, 1)
    # 8 is uint8, 9 to 16 are uint16 in the low bits, 32 is float32 in 0-1.
    bits: int = 8
    full_range: bool = False
    matrix: str = "bt709"
    rate: Fraction = Fraction(25)
    time_base: Fraction = Fraction(1, 25)
    pixel_aspect: Fraction = Fraction(1)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype({8: np.uint8, 32: np.float32}.get(self.bits, np.uint16))

    @property
    def peak(self) -> float:
        """The largest value that a sample can hold."""
        return 1.0 if self.bits == 32 else float(2**self.bits - 1)

    @property
    def black(self) -> float:
        return 0.0 if self.full_range else float(16 << (self.bits - 8))

    @property
    def white(self) -> float:
        return self.peak if self.full_range else float(235 << (self.bits - 8))

    @property
    def neutral(self) -> float:
        """The chroma of grey."""
        return 0.5 if self.bits == 32 else float(1 << (self.bits - 1))

    @property
    def plane_shapes(self) -> tuple[tuple[int, int], ...]:
        across, down = self.chroma_shift
        chroma = (-(-self.height >> down), -(-self.width >> across))
        return ((self.height, self.width), chroma, chroma)[: self.channels]

    @property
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


class Timing(NamedTuple):
    """A frame's place in its input; times are in seconds, as the input states them."""

    number: int
    time: Fraction
    duration: Fraction


class Frame(NamedTuple):
    pixels: Pixels
    timing: Timing
