"""The sizes at which frames are studied, so that every parameter is the same at any resolution."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import convert, convert_planes, has_same_axes, resize
from rpca_cli.media.frames import BT709, Box, Frame, FrameFormat, Image, Indices, Mask, Pixels

_MOST_WORKING_PIXELS = 250_000
_COARSE_PIXELS = 5000
_LEAST_SIDE = 8


class Grids:
    """Frames are solved and masked on the working grid. The start is found on the coarse one.

    Working frames are Y Cb Cr 4:2:0, or grey, in 8-bit units; deeper input stays float32.
    Coarse frames are float32 of shape (channels, rows, columns), with black at zero.
    """

    def __init__(self, full: FrameFormat) -> None:
        self.full = full
        width, height = full.width, full.height
        while width * height > _MOST_WORKING_PIXELS:
            width, height = width // 2, height // 2
        width, height = (max(_LEAST_SIDE, side + side % 2) for side in (width, height))
        deep = full.bits > 8
        self.working = replace(
            full.resized(width, height),
            chroma_shift=(1, 1) if full.channels == 3 else full.chroma_shift,
            bits=32 if deep else 8,
            full_range=deep or full.full_range,
            matrix=BT709 if full.is_rgb else full.matrix,
            levels=None,
        )
        # The same kind of frame at the input's size, for edges and small objects.
        self.fine = self.working.resized(full.width, full.height)
        # A sample of each plane for each block of 2 x 2 working pixels.
        self.blocks = replace(self.working.resized(width // 2, height // 2), chroma_shift=(0, 0))
        self.shrink = max(1, round(full.width / width))
        self.unit = 255.0 if deep else 1.0
        self.zeros = [zero * self.unit for zero, _ in self.working.plane_scales]
        # One step of the input, in working units.
        self.level = 255 / (full.white - full.black) if deep else 1.0
        shrink = min(1.0, math.sqrt(_COARSE_PIXELS / (width * height)))
        self.coarse_shape = tuple(
            max(_LEAST_SIDE, round(side * shrink)) for side in (height, width)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.working.height, self.working.width

    @functools.cached_property
    def loses_detail(self) -> bool:
        return self.working != self.full or self.full.bits > 8

    def to_working(self, pixels: Pixels) -> Pixels:
        return self._in_levels(convert(pixels, self.full, self.working))

    def working_of(self, frame: Frame) -> Pixels:
        if frame.working is None:
            frame.working = (
                self._in_levels(convert_planes(frame.planes, self.full, self.working))
                if self.loses_detail
                else frame.pixels
            )
        return frame.working

    def blocks_of(self, frame: Frame) -> Pixels:
        return self._in_levels(convert_planes(frame.planes, self.full, self.blocks))

    def to_fine(self, pixels: Pixels) -> Pixels:
        return self._in_levels(convert(pixels, self.full, self.fine))

    def _in_levels(self, pixels: Pixels) -> Pixels:
        return pixels if self.unit == 1 else pixels * np.float32(self.unit)

    def in_input_colours(self, difference: Pixels) -> list[Image]:
        """A difference between working frames in the input's planes and units, not yet enlarged."""
        planes, scales = self.working.planes(difference), self.working.plane_scales
        if has_same_axes(self.working, self.full):
            spans = zip(planes, scales, self.full.plane_scales, strict=True)
            return [
                plane * np.float32(span / own / self.unit) for plane, (_, own), (_, span) in spans
            ]
        working = replace(self.working, bits=32, full_range=True)
        centred = [
            plane.ravel() / np.float32(span * self.unit) + np.float32(zero)
            for plane, (_, span), (zero, _) in zip(
                planes, scales, working.plane_scales, strict=True
            )
        ]
        small = replace(self.full, bits=32, full_range=True, levels=None).resized(*self.shape[::-1])
        converted = small.planes(convert(np.concatenate(centred), working, small))
        spans = zip(converted, small.plane_scales, self.full.plane_scales, strict=True)
        return [(plane - zero) * span for plane, (zero, _), (_, span) in spans]

    def box_in_full(self, box: Sequence[int]) -> Box:
        scales = [self.full.width / self.working.width, self.full.height / self.working.height] * 2
        x, y, width, height = (round(side * scale) for side, scale in zip(box, scales, strict=True))
        return x, y, width, height

    def to_coarse(self, working: Pixels) -> Image:
        coarse = np.empty((self.working.channels, *self.coarse_shape), np.float32)
        for target, plane, zero in zip(
            coarse, self.working.planes(working), self.zeros, strict=True
        ):
            np.subtract(resize(plane, self.coarse_shape), zero, out=target, dtype=np.float32)
        return coarse

    def from_coarse(self, coarse: Image) -> Pixels:
        """A difference on the coarse grid as one on the working grid."""
        sized = zip(coarse, self.working.plane_shapes, strict=True)
        return np.concatenate([resize(plane, shape).ravel() for plane, shape in sized])


def black_frame(layout: FrameFormat, zeros: list[float] | None = None) -> Pixels:
    zeros = zeros or [zero for zero, _ in layout.plane_scales]
    return np.repeat(np.array(zeros, np.float32), [math.prod(s) for s in layout.plane_shapes])


def nearest_cells(pixels: int, cells: int) -> Indices:
    """For each pixel of a line, the cell that its middle is in."""
    return (2 * np.arange(pixels) + 1) * cells // (2 * pixels)


def nearest(picture: Image, shape: tuple[int, ...]) -> Image:
    if picture.shape == shape:
        return picture
    # For whole multiples the two agree, and the plain one is quicker.
    is_multiple = shape[0] % picture.shape[0] == shape[1] % picture.shape[1] == 0
    method = cv2.INTER_NEAREST if is_multiple else cv2.INTER_NEAREST_EXACT
    if shape[0] <= len(picture):
        return cv2.resize(picture, shape[::-1], interpolation=method)
    # Whole rows are copied much more quickly than their pixels are.
    wide = cv2.resize(picture, (shape[1], len(picture)), interpolation=method)
    return np.asarray(wide.take(nearest_cells(shape[0], len(wide)), 0))


def extent(mask: Mask, margin: int = 0) -> tuple[slice, slice]:
    """The rows and columns around all that a mask holds; none if it is empty."""
    x, y, width, height = cv2.boundingRect(mask)
    margin = margin if width else 0
    return np.s_[max(0, y - margin) : y + height + margin, max(0, x - margin) : x + width + margin]


class Sample(NamedTuple):
    number: int
    working: Pixels
    # Kept for some samples, when the full frame holds more than the working one.
    full: Pixels | None
    # A thumbnail of how much changed around this frame.
    motion: Pixels
    # In how many frames since the sample before the whole view was sliding by.
    sweeping: int = 0
    is_frozen: bool = False
    # Its log luma, at the size of `motion`.
    thumbnail: Image | None = None
