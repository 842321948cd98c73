"""Converts between PyAV's frames and ours, and deinterlaces them."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
import av.filter
import numpy as np
from av.video.reformatter import ColorRange, VideoReformatter

from rpca_cli.media.colour import LUMA_WEIGHTS
from rpca_cli.media.frames import BT601, RGB, FrameFormat, Image, Pixels
from rpca_cli.media.video.decoding import Decoded

_PLANAR_YUV = re.compile(r"yuv[ja]?(4\d\d)p(\d+le)?")
_SHIFTS = {"420": (1, 1), "422": (1, 0), "444": (0, 0)}
# FFmpeg stores planar RGB as G, B, R.
_RGB_PLANES = (2, 0, 1)


class Orientation(NamedTuple):
    """What makes a stored frame upright: the transposition first, then the flips."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Orientation":
        matrix: Any = frame.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return cls()
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        return cls(True, b < 0, c < 0) if abs(b) > abs(a) else cls(False, d < 0, a < 0)

    def apply(self, plane: Image) -> Image:
        plane = plane.T if self.transpose else plane
        return plane[:: -1 if self.flip_rows else 1, :: -1 if self.flip_columns else 1]


def stored_format(frame: av.VideoFrame, turned: bool) -> FrameFormat:
    """The nearest of our formats that loses nothing but alpha."""
    pix_fmt = frame.format
    depth = max(component.bits for component in pix_fmt.components)
    is_float = re.search(r"f(16|32)", pix_fmt.name)
    bits = 32 if is_float else next(b for b in (8, 10, 12, 16) if b >= min(depth, 16))
    coloured = pix_fmt.is_rgb or pix_fmt.has_palette or pix_fmt.is_bayer
    grey = not coloured and len(pix_fmt.components) < 3
    shift = (0, 0)
    if not coloured and not grey:
        shift = (int(pix_fmt.chroma_width(64) < 64), int(pix_fmt.chroma_height(64) < 64))
        if shift == (0, 1) or (turned and shift == (1, 0)):
            shift = (0, 0)
    full = frame.color_range == ColorRange.JPEG or pix_fmt.name.startswith("yuvj")
    return FrameFormat(
        frame.width,
        frame.height,
        channels=1 if grey else 3,
        chroma_shift=shift,
        bits=bits,
        full_range=full
        or coloured
        or bits == 32
        or (grey and frame.color_range != ColorRange.MPEG),
        # Like FFmpeg, read untagged video as BT.601.
        matrix=RGB if coloured else frame.colorspace if frame.colorspace in LUMA_WEIGHTS else BT601,
        primaries=frame.color_primaries,
        transfer=frame.color_trc,
    )


def pixel_format(layout: FrameFormat) -> str:
    depth = {8: "", 32: "f32le"}.get(layout.bits, f"{layout.bits}le")
    if layout.channels == 1:
        return f"gray{depth}"
    if layout.is_rgb:
        return f"gbrp{depth}"
    return (
        "yuv"
        + next(k for k, shift in _SHIFTS.items() if shift == layout.chroma_shift)
        + f"p{depth}"
    )


def colour_range(layout: FrameFormat) -> ColorRange:
    return ColorRange.JPEG if layout.full_range else ColorRange.MPEG


def conform(
    frame: av.VideoFrame, layout: FrameFormat, reformatter: VideoReformatter
) -> av.VideoFrame:
    """`frame` in that size and layout. It may keep an alpha plane after the others."""
    planar = _PLANAR_YUV.fullmatch(frame.format.name)
    name = f"yuv{planar[1]}p{planar[2] or ''}" if planar else frame.format.name
    same_size = (frame.width, frame.height) == (layout.width, layout.height)
    other_range = ColorRange.MPEG if layout.full_range else ColorRange.JPEG
    if (
        same_size
        and name == pixel_format(layout)
        and not (planar and frame.color_range == other_range)
    ):
        return frame
    if frame.format.has_palette:
        # The scaler's direct path from a palette to planar RGB is not exact.
        frame = frame.reformat(format="rgb24", threads=1)
    return reformatter.reformat(
        frame,
        layout.width,
        layout.height,
        pixel_format(layout),
        src_color_range=frame.color_range or colour_range(layout),
        dst_color_range=colour_range(layout),
        interpolation="BICUBIC",
        threads=1,
    )


def plane_views(frame: av.VideoFrame, layout: FrameFormat) -> list[Image]:
    views = []
    for index, (rows, columns) in enumerate(layout.plane_shapes):
        plane: Any = frame.planes[_RGB_PLANES[index] if layout.is_rgb else index]
        samples = np.frombuffer(plane, layout.dtype).reshape(plane.height, -1)
        views.append((samples[::-1] if plane.line_size < 0 else samples)[:rows, :columns])
    return views


def to_av(pixels: Pixels, layout: FrameFormat) -> av.VideoFrame:
    """The frame may share the memory of `pixels`."""
    pix_fmt = pixel_format(layout)
    if pix_fmt == "yuv420p" and layout.width % 2 == layout.height % 2 == 0:
        frame = av.VideoFrame.from_numpy_buffer(pixels.reshape(-1, layout.width), pix_fmt)
    else:
        frame = av.VideoFrame(layout.width, layout.height, pix_fmt)
        for target, plane in zip(plane_views(frame, layout), layout.planes(pixels), strict=True):
            target[:] = plane
    frame.color_range, frame.colorspace = colour_range(layout), layout.matrix
    return frame


def filter_graph(layout: FrameFormat, pix_fmt: str, name: str, arguments: str) -> av.filter.Graph:
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=layout.width,
        height=layout.height,
        format=av.VideoFormat(pix_fmt),
        time_base=layout.time_base,
    )
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink"))
    graph.configure()
    return graph


def deinterlaced(decoded: Iterator[Decoded], stored: FrameFormat) -> Iterator[Decoded]:
    """One frame out for each frame in, with the input's timestamps."""
    pix_fmt, reformatter = pixel_format(stored), VideoReformatter()
    graph = filter_graph(stored, pix_fmt, "yadif", "mode=send_frame")
    waiting: deque[Decoded] = deque()
    for item in itertools.chain(decoded, [None]):
        if item is not None:
            waiting.append(item)
        graph.push(item and conform(item.frame, stored, reformatter))
        while waiting:
            try:
                frame = graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                break
            original = waiting.popleft()
            frame.pts, frame.duration = original.frame.pts, original.frame.duration
            yield original._replace(frame=frame)
    yield from waiting
