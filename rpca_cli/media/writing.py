"""Video files out, with the input's size, timing and colour tags."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import av
import cv2
import numpy as np

from rpca_cli.media import av_frames, matroska
from rpca_cli.media.colour import convert
from rpca_cli.media.encoders import Encoder, IntraEncoder, MaskEncoder, SkippingEncoder
from rpca_cli.media.frames import BT601, BT709, RGB, UNSPECIFIED, FrameFormat, Pixels, Timing
from rpca_cli.media.mask_packets import SLICES

CRF = 18
# Without B-frames, times stay in order, so files can be joined and variable rates stay exact.
# The preset's look-ahead of ten frames would double the encoder's memory.
_H264 = {"preset": "veryfast", "bf": "0", "x264-params": "stitchable=1:rc-lookahead=2"}
# A plain MP4's index is held in memory until the file is closed; a fragment's is written with it.
_FRAGMENTS = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
# For pictures that hardly change or are mostly black, there is no motion to search for, and no
# need to look ahead for a rate.
_H264_PLAIN = {
    "preset": "ultrafast",
    "bf": "0",
    "x264-params": "stitchable=1:cabac=1:deblock=1:8x8dct=1",
}


class Encoding(NamedTuple):
    threads: int = 1
    crf: int = CRF
    # A constant quantiser in place of the CRF, for a plain picture.
    qp: int | None = None
    endless: bool = False
    # Pad an odd size by a pixel, so that it can be 4:2:0.
    even: bool = False
    # Every sample is 0 or 255.
    is_mask: bool = False
    # The matrix, primaries and transfer function to state, in place of those the format implies.
    colours: tuple[int, int, int] | None = None


class Writer(Protocol):
    def write(self, pixels: Pixels, timing: Timing) -> None: ...

    def finish(self) -> None: ...

    def abandon(self) -> None: ...


def viewable(kind: FrameFormat) -> FrameFormat:
    """What browsers play: 8-bit limited-range 4:2:0. Only 4:4:4 can keep an odd size."""
    odd = kind.width % 2 or kind.height % 2
    return replace(
        kind,
        channels=3,
        chroma_shift=(0, 0) if odd else (1, 1),
        bits=8,
        full_range=False,
        matrix=BT709 if kind.matrix == RGB else kind.matrix,
        levels=None,
    )


def open_output(path: Path, **options: str) -> Any:
    if path.suffix == ".mkv":
        return matroska.MatroskaOutput(path)
    if path.suffix == ".mp4":
        options.setdefault("movflags", "+faststart")
    return av.open(f"file:{path}", "w", options=options)


class VideoWriter:
    """H.264 for .mp4, lossless FFV1 for .mkv, and QuickTime RLE with alpha for .mov.

    A .mov takes frames with an 8-bit alpha plane appended. Times count from the first frame.
    """

    def __init__(self, path: Path, kind: FrameFormat, encoding: Encoding | None = None) -> None:
        threads, crf, qp, endless, even, is_mask, colours = encoding or Encoding()
        self._kind = self._unpadded = kind
        if path.suffix == ".mp4":
            options = _H264 | {"crf": str(crf)} if qp is None else _H264_PLAIN | {"qp": str(qp)}
            if even:
                self._kind = kind = kind.resized(
                    kind.width + kind.width % 2, kind.height + kind.height % 2
                )
            codec, self._stored = "libx264", viewable(kind)
            layout = av_frames.pixel_format(self._stored)
        elif path.suffix == ".mov":
            codec, options, self._stored, layout = "qtrle", {}, kind.as_rgb(), "argb"
        else:
            if kind.bits != 32:
                self._kind = replace(kind, levels=None)
            # Version 3 codes slices, and a sliver of a frame has no room for them.
            codec, options = "ffv1", {"level": "3" if min(kind.width, kind.height) >= 8 else "1"}
            # Every frame stands alone, so one that repeats needs no encoding.
            options["g"] = "1"
            if is_mask and options["level"] == "3":
                options["slices"] = str(SLICES)
            self._stored = replace(kind, bits=min(kind.bits, 16), levels=None)
            layout = av_frames.pixel_format(self._stored)
            layout = "bgr0" if layout == "gbrp" else layout
        self._container = open_output(path, **_FRAGMENTS if endless else {})
        self._stream = stream = self._container.add_stream(codec, kind.rate, dict(options))
        self._layout, encoder = layout, stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = kind.width, kind.height, layout
        self._tick = matroska.tick_for(kind) if path.suffix == ".mkv" else kind.time_base
        stream.time_base = encoder.time_base = self._tick
        self._tag(encoder)
        if colours:
            encoder.colorspace, encoder.color_primaries, encoder.color_trc = colours
        encoder.thread_count, encoder.thread_type = threads, "AUTO"
        self._aspect_tagger = None
        if codec == "ffv1" and kind.pixel_aspect != 1:
            # FFV1 takes the aspect from each frame, where only a filter can set it.
            aspect = f"sar={kind.pixel_aspect}:max=65535"
            self._aspect_tagger = av_frames.filter_graph(kind, layout, "setsar", aspect)
        self._origin: Fraction | None = None
        self._durations: dict[int, int] = {}
        choice: Callable[..., Encoder] = Encoder
        if codec == "ffv1":
            choice = MaskEncoder if is_mask else IntraEncoder
        elif "qp" in options:
            choice = partial(SkippingEncoder, options=options)
        self._encoder = choice(stream, self._tick, self._frame)

    def _tag(self, codec: Any) -> None:
        kind = self._stored
        codec.sample_aspect_ratio = kind.pixel_aspect
        codec.color_range = av_frames.colour_range(kind)
        if kind.channels == 3:
            implied = {BT709: BT709, BT601: BT601, 5: 5}.get(kind.matrix, UNSPECIFIED)
            untagged = (0, UNSPECIFIED, 3)
            codec.colorspace = kind.matrix
            codec.color_primaries = implied if kind.primaries in untagged else kind.primaries
            codec.color_trc = BT709 if kind.transfer in untagged else kind.transfer

    def write(self, pixels: Pixels, timing: Timing) -> None:
        """`pixels` must not change afterwards."""
        if self._origin is None:
            self._origin = timing.time
        pts = round((timing.time - self._origin) / self._tick)
        self._durations[pts] = max(1, round(timing.duration / self._tick))
        self._mux(self._encoder.packets(pixels, pts))

    def _frame(self, pixels: Pixels) -> av.VideoFrame:
        if self._kind.plane_shapes != self._unpadded.plane_shapes:
            planes = zip(self._unpadded.planes(pixels), self._kind.plane_shapes, strict=True)
            pixels = np.concatenate([_padded(plane, shape).ravel() for plane, shape in planes])
        colours = convert(pixels[: self._kind.size], self._kind, self._stored)
        if self._layout in ("argb", "bgr0"):
            frame = self._packed(colours, pixels[self._kind.size :])
        else:
            frame = av_frames.to_av(colours, self._stored)
        if self._aspect_tagger is not None:
            self._aspect_tagger.push(frame)
            frame = self._aspect_tagger.vpull()
        return frame

    def _packed(self, colours: Pixels, alpha: Pixels) -> av.VideoFrame:
        red, green, blue = self._stored.planes(colours)
        fourth = alpha.reshape(red.shape).astype(np.uint8) if alpha.size else red
        order = (fourth, red, green, blue) if alpha.size else (blue, green, red, fourth)
        frame = av.VideoFrame(self._stored.width, self._stored.height, self._layout)
        plane: Any = frame.planes[0]
        rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
        rows[:, : 4 * plane.width] = np.stack(order, axis=-1).reshape(plane.height, -1)
        return frame

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            self._container.mux(packet)

    def finish(self) -> None:
        self._mux(self._encoder.last_packets())
        self._container.close()

    def abandon(self) -> None:
        with contextlib.suppress(av.FFmpegError, OSError):
            self._container.close()


def _padded(plane: Pixels, shape: tuple[int, int]) -> Pixels:
    down, across = np.subtract(shape, plane.shape).tolist()
    return cv2.copyMakeBorder(plane, 0, down, 0, across, cv2.BORDER_REPLICATE)


class FloatStackWriter:
    """A TIFF stack, since no video codec that players read keeps float samples."""

    def __init__(self, path: Path, kind: FrameFormat) -> None:
        import tifffile

        self._kind = kind
        self._file = tifffile.TiffWriter(path, bigtiff=True)

    def write(self, pixels: Pixels, timing: Timing) -> None:
        planes = self._kind.planes(pixels)
        picture = np.stack(planes, axis=-1) if self._kind.is_rgb else planes[0]
        photometric = "rgb" if self._kind.is_rgb else "minisblack"
        self._file.write(picture, photometric=photometric, contiguous=True)

    def finish(self) -> None:
        self._file.close()

    def abandon(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()


def open_writer(path: Path, kind: FrameFormat, encoding: Encoding) -> Writer:
    is_stack = path.suffix == ".tif"
    return FloatStackWriter(path, kind) if is_stack else VideoWriter(path, kind, encoding)
