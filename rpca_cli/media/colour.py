"""Conversions between frame formats: size, depth, range, chroma and matrix."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.lib.stride_tricks import as_strided

from rpca_cli.kernels.pixels import quarter
from rpca_cli.media.frames import BT601, BT709, FrameFormat, Image, Pixels

# The weights of red and blue in luma, by matrix code.
LUMA_WEIGHTS = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    BT601: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
_DEPTHS = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "float32": cv2.CV_32F}


def convert(pixels: Pixels, source: FrameFormat, target: FrameFormat) -> Pixels:
    """A frame of `source` as a frame of `target`; the same array if nothing differs."""
    layouts = [(f.plane_shapes, f.plane_scales, f.dtype) for f in (source, target)]
    if layouts[0] == layouts[1] and pixels.dtype == target.dtype and has_same_axes(source, target):
        return pixels
    return convert_planes(source.planes(pixels), source, target)


def has_same_axes(source: FrameFormat, target: FrameFormat) -> bool:
    """Whether each plane of `target` comes from one of `source` alone."""
    if source.channels == 3 and target.channels == 1:
        return not source.is_rgb
    return source.channels == 1 or source.matrix == target.matrix


def convert_planes(planes: list[Image], source: FrameFormat, target: FrameFormat) -> Pixels:
    out = target.empty()
    targets = target.planes(out)
    if has_same_axes(source, target):
        for index, (plane, scale) in enumerate(zip(targets, target.plane_scales, strict=True)):
            if index < source.channels or target.is_rgb:
                own = min(index, source.channels - 1)
                sized = resize(planes[own], plane.shape)
                plane[:] = _rescale(sized, source.plane_scales[own], scale, target)
            else:
                plane[:] = scale[0]
        return out
    shape = target.plane_shapes[0]
    stacked = cv2.merge([resize(plane, shape) for plane in planes])
    if not stacked.dtype == target.dtype == np.uint8:
        stacked = stacked.astype(np.float32)
    mixed = cv2.transform(stacked, (np.linalg.inv(_to_rgb(target)) @ _to_rgb(source))[:3])
    for plane, channel in zip(targets, cv2.split(mixed), strict=False):
        plane[:] = quantise(resize(channel, plane.shape), target)
    return out


def to_picture(pixels: Pixels, source: FrameFormat, longest_side: int | None = None) -> Image:
    """An 8-bit height x width x RGB array; with `longest_side`, a preview with square pixels."""
    target = source.as_rgb()
    if longest_side is not None:
        width = source.width * float(source.pixel_aspect)
        shrink = min(1.0, longest_side / max(width, source.height))
        target = target.resized(
            max(1, round(width * shrink)), max(1, round(source.height * shrink))
        )
    return cv2.merge(target.planes(convert(pixels, source, target)))


def colour_in(target: FrameFormat, rgb: tuple[float, float, float]) -> list[float]:
    """Each plane's value for a colour given in 0-1."""
    values = np.linalg.inv(_to_rgb(target)) @ (*rgb, 1.0)
    return [float(value) for value in values[: target.channels]]


def resize(plane: Image, shape: tuple[int, ...]) -> Image:
    if plane.shape == shape:
        return plane
    # OpenCV halves quickly, but averages over other areas slowly.
    while plane.shape[0] >= 2 * shape[0] and plane.shape[1] >= 2 * shape[1]:
        if plane.shape[0] % 2 or plane.shape[1] % 2:
            break
        plane = _shrunk(plane, shape)
    aliases = plane.shape[0] > 1.6 * shape[0] or plane.shape[1] > 1.6 * shape[1]
    method = cv2.INTER_AREA if aliases else cv2.INTER_LINEAR
    return plane if plane.shape == shape else cv2.resize(plane, shape[::-1], interpolation=method)


def _shrunk(plane: Image, least: tuple[int, ...]) -> Image:
    """At half the size, or at a quarter where one pass can do that."""
    (height, width), stride = plane.shape[:2], plane.strides[0]
    fits = height % 4 == width % 4 == 0 and height >= 4 * least[0] and width >= 4 * least[1]
    if not (fits and plane.dtype == np.uint8 and plane.strides[1:] == (1,) and stride > 0):
        return cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    # Passed as one contiguous row, since numba does not vectorise strided arrays.
    samples = as_strided(plane, ((height - 1) * stride + width,), (1,), writeable=False)
    out, sums = np.empty((height // 4, width // 4), np.uint8), np.empty(width, np.uint16)
    quarter(samples, stride, sums, sums.view(np.uint64), out)
    return out


def quantise(values: Image, target: FrameFormat) -> Image:
    if values.dtype == target.dtype or target.bits == 32:
        return values.astype(target.dtype, copy=False)
    rounded: Image = np.rint(np.clip(values, 0, target.peak)).astype(target.dtype)
    return rounded


def _rescale(
    plane: Image, old: tuple[float, float], new: tuple[float, float], target: FrameFormat
) -> Image:
    gain = new[1] / old[1]
    offset = new[0] - gain * old[0]
    if math.isclose(gain, 1) and offset == 0 and plane.dtype == target.dtype:
        return plane
    return cv2.addWeighted(plane, gain, plane, 0, offset, dtype=_DEPTHS[target.dtype.name])


def _to_rgb(layout: FrameFormat) -> Any:
    """The affine map, 4 x 4, from stored samples to RGB in 0-1."""
    scales = (layout.plane_scales + [(0.0, 1.0)] * 2)[:3]
    normalise = np.diag([1 / span for _, span in scales] + [1.0])
    normalise[:3, 3] = [-zero / span for zero, span in scales]
    if layout.is_rgb:
        return normalise
    red, blue = LUMA_WEIGHTS.get(layout.matrix, LUMA_WEIGHTS[BT601])
    luma = np.array([red, 1 - red - blue, blue])
    forward = np.eye(4)
    forward[:3, :3] = luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)
    return np.linalg.inv(forward) @ normalise
