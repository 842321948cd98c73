"""Writes and joins video files, with the input's size, timing and colour tags."""

import contextlib
import itertools
import re
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
import cv2
import numpy as np
from av.video.frame import PictureType

from rpca_cli.kernels.ffv1 import CONTEXTS, FIRST_STATE, code_slice
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import (
    BT601,
    BT709,
    RGB,
    UNSPECIFIED,
    FrameFormat,
    Image,
    Mask,
    Pixels,
    Timing,
)
from rpca_cli.media.video import av_frames
from rpca_cli.media.video.decoding import open_container
from rpca_cli.signals import stop_if_told

SLICES = 4
# A slice ends with three bytes of its size, one of its error status and four of its checksum.
_SIZE_BYTES, _FOOTER_BYTES = 3, 8
_MOST_BYTES_A_PIXEL = 4
_PATTERN_SIDE = 48
# Larger slices might not fit their size in its three bytes.
_MOST_PIXELS = 3840 * 2160 * 2
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class MaskPackets:
    """Codes masks as FFmpeg's FFV1 would: version 3, two by two slices, every frame a key frame.

    For 576 frames of 720p it takes 0.3 s of CPU time where FFmpeg takes 4.3 s. That saves 28% of
    a default job, and 37% of one that writes only the mask.
    """

    def __init__(self, height: int, width: int) -> None:
        self._shape = height, width
        down, across = (itertools.pairwise((0, side // 2, side)) for side in self._shape)
        self._boxes = [
            (left, top, right, bottom)
            for (top, bottom), (left, right) in itertools.product(down, across)
        ]
        self._blank = np.zeros(width, np.uint8)
        self._out = np.empty(_MOST_BYTES_A_PIXEL * (height // 2 + 2) * (width // 2 + 2), np.uint8)
        self._headers: list[bytes] = []

    @classmethod
    def like(
        cls, encode: Callable[[Pixels], bytes], height: int, width: int
    ) -> "MaskPackets | None":
        """Takes the slices' headers from a packet of FFmpeg's. None unless the rest agrees too."""
        if height * width > _MOST_PIXELS:
            return None
        made, pattern = cls(height, width), np.zeros((height, width), np.uint8)
        patch = pattern[
            tuple(
                slice(max(0, n // 2 - _PATTERN_SIDE), n // 2 + _PATTERN_SIDE) for n in pattern.shape
            )
        ]
        patch[:] = 255 * (np.random.default_rng(0).random(patch.shape) < 0.2)
        rest = theirs = encode(pattern.ravel())
        for samples in reversed(made._coded(pattern)):
            body, size = rest[:-_FOOTER_BYTES], int.from_bytes(rest[-_FOOTER_BYTES:][:_SIZE_BYTES])
            rest, content = body[: len(body) - size], body[len(body) - size :]
            made._headers.insert(0, content.removesuffix(samples))
        return made if made(pattern) == theirs else None

    def __call__(self, mask: Mask) -> bytes:
        slices = zip(self._headers, self._coded(mask), strict=True)
        return b"".join(_with_footer(header + samples) for header, samples in slices)

    def _coded(self, mask: Mask) -> list[bytes]:
        mask, slices = np.require(mask, np.uint8, ("C", "W")).reshape(self._shape), []
        for box in self._boxes:
            states = np.full((CONTEXTS, len(FIRST_STATE)), FIRST_STATE)
            slices.append(
                self._out[: code_slice(mask, box, self._blank, states, self._out)].tobytes()
            )
        return slices


def _with_footer(content: bytes) -> bytes:
    content += len(content).to_bytes(_SIZE_BYTES) + b"\0"
    # FFV1's checksum is zlib's with the bits of each byte in the other order, and no inversions.
    checksum = zlib.crc32(content.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return content + checksum.to_bytes(4, "little").translate(_MIRRORED)


# x264's own default, in frames.
_KEY_INTERVAL = 250
# H.264 numbers its frames from the last key frame on, and x264 starts again after this many.
_FRAME_NUMBERS = 16


class Encoder:
    """Times are in ticks of `tick`. Packets come out in the order of their times."""

    def __init__(
        self, stream: Any, tick: Fraction, to_frame: Callable[[Pixels], av.VideoFrame]
    ) -> None:
        self._stream, self._tick, self._to_frame = stream, tick, to_frame
        self._last: Pixels | None = None

    def packets(self, pixels: Pixels, pts: int) -> list[Any]:
        return self._encoded(pixels, pts)

    def last_packets(self) -> list[Any]:
        return list(self._stream.encode(None))

    def _encoded(self, pixels: Pixels, pts: int, as_key: bool = False) -> list[Any]:
        frame = self._to_frame(pixels)
        frame.pts, frame.time_base = pts, self._tick
        if as_key:
            frame.pict_type = PictureType.I
        return list(self._stream.encode(frame))

    def _repeats(self, pixels: Pixels) -> bool:
        """Whether it is the last frame's array, which is kept so that its address is not reused."""
        return self._last is not None and self._last.ctypes.data == pixels.ctypes.data

    def _packet(self, content: bytes, pts: int, is_key: bool) -> Any:
        packet = av.Packet(content)
        packet.stream, packet.time_base, packet.is_keyframe = self._stream, self._tick, is_key
        packet.pts = packet.dts = pts
        return packet


class IntraEncoder(Encoder):
    """For ProRes and FFV1, where every frame stands alone and a packet can be written twice."""

    _content = b""

    def packets(self, pixels: Pixels, pts: int) -> list[Any]:
        if not self._repeats(pixels):
            self._last, self._content = pixels, self._coded(pixels, pts)
        return [self._packet(self._content, pts, is_key=True)]

    def _coded(self, pixels: Pixels, pts: int) -> bytes:
        (packet,) = self._encoded(pixels, pts)
        return bytes(packet)


class MaskEncoder(IntraEncoder):
    _quick: MaskPackets | None = None

    def _coded(self, pixels: Pixels, pts: int) -> bytes:
        by_ffmpeg, codec = super()._coded, self._stream.codec_context
        if not self._content:
            self._quick = MaskPackets.like(
                lambda each: by_ffmpeg(each, pts - 1), codec.height, codec.width
            )
        return by_ffmpeg(pixels, pts) if self._quick is None else self._quick(pixels)


class SkippingEncoder(Encoder):
    """For H.264 with one reference frame, no B-frames and a constant quantiser.

    A frame that repeats the last one is then all skipped blocks, whose bytes depend only on its
    frame number, modulo 16. So runs of 16 ready-made frames go between the encoder's own.
    For 576 backgrounds of 720p this takes 0.3 s of CPU time where x264 takes 1.7 s, which saves
    10% of a default job.
    """

    def __init__(
        self,
        stream: Any,
        tick: Fraction,
        to_frame: Callable[[Pixels], av.VideoFrame],
        options: dict[str, str],
    ) -> None:
        super().__init__(stream, tick, to_frame)
        self._options = options
        self._skips: list[bytes] | None = None
        # The times of repeats: those of a run that is still short of 16, and those of full runs.
        self._held: list[int] = []
        self._skipped: deque[int] = deque()
        self._taken = self._number = 0

    def packets(self, pixels: Pixels, pts: int) -> list[Any]:
        is_key, self._taken = self._taken % _KEY_INTERVAL == 0, self._taken + 1
        if self._repeats(pixels) and not is_key:
            self._held.append(pts)
            if len(self._held) == _FRAME_NUMBERS and self._can_skip():
                self._skipped += self._held
                self._held.clear()
            return []
        packets = self._encode_held()
        self._last = pixels
        return self._with_skips(packets + self._encoded(pixels, pts, is_key))

    def last_packets(self) -> list[Any]:
        packets = self._with_skips(self._encode_held() + super().last_packets())
        return packets + [self._skip(pts) for pts in self._skipped]

    def _encode_held(self) -> list[Any]:
        held, self._held, last = self._held, [], self._last
        return [packet for pts in held if last is not None for packet in self._encoded(last, pts)]

    def _with_skips(self, packets: list[Any]) -> list[Any]:
        merged = []
        for packet in packets:
            while self._skipped and self._skipped[0] < packet.pts:
                merged.append(self._skip(self._skipped.popleft()))
            merged.append(packet)
            self._number = 0 if packet.is_keyframe else self._number + 1
        return merged

    def _skip(self, pts: int) -> Any:
        assert self._skips
        self._number += 1
        return self._packet(self._skips[(self._number - 1) % _FRAME_NUMBERS], pts, is_key=False)

    def _can_skip(self) -> bool:
        if self._skips is None:
            self._skips = _skip_frames(self._stream.codec_context, self._options)
        return bool(self._skips)


def _skip_frames(like: Any, options: dict[str, str]) -> list[bytes]:
    """The 16 skip frames, cut from a flat grey video. Empty if they do not repeat after 16."""
    codec: Any = av.CodecContext.create(like.name, "w")
    codec.width, codec.height, codec.pix_fmt = like.width, like.height, like.pix_fmt
    codec.time_base, codec.options, codec.thread_count = like.time_base, dict(options), 1
    grey, packets = av.VideoFrame(like.width, like.height, like.pix_fmt), []
    for plane in grey.planes:
        plane.update(np.full(plane.buffer_size, 128, np.uint8).tobytes())
    for grey.pts in range(_FRAME_NUMBERS + 2):
        packets += codec.encode(grey)
    _, *skips, again = map(bytes, packets + codec.encode(None))
    return skips if skips[0] == again else []


_MILLISECOND, _MICROSECOND = Fraction(1, 10**3), Fraction(1, 10**6)
# Frames a second. Beyond this, rounding to milliseconds moves a frame by over a quarter step.
_FASTEST_IN_MILLISECONDS = 500
# With one track, everything before the first frame fits in this many bytes.
_HEADER_BYTES = 16384
# The TimestampScale element and its length, before three bytes of nanoseconds.
_UNIT = b"\x2a\xd7\xb1\x83"
_DURATION_TAG = re.compile(rb"(?<=DURATION\x44\x87.)(\d+):(\d\d):(\d\d\.\d{9})", re.DOTALL)


def tick_for(layout: FrameFormat) -> Fraction:
    """The unit, in seconds, in which to time the frames of a Matroska file."""
    if layout.rate > _FASTEST_IN_MILLISECONDS:
        return _MICROSECOND
    return max(layout.time_base, _MILLISECOND)


class MicrosecondMatroska:
    """An output container that keeps the times of packets that are timed in microseconds.

    FFmpeg writes whole milliseconds, which high-speed frames would share. So microseconds are
    handed to it as if they were milliseconds, and the header is then patched to state the unit.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._is_open = path, True
        # A checksum would not survive the change to the header.
        self._container = av.open(f"file:{path}", "w", options={"write_crc32": "0"})
        self.add_stream = self._container.add_stream
        self.add_stream_from_template = self._container.add_stream_from_template

    def mux(self, packet: Any) -> None:
        packet.time_base = _MILLISECOND
        self._container.mux(packet)

    def close(self) -> None:
        self._container.close()
        was_open, self._is_open = self._is_open, False
        # FFmpeg makes the file with its first packet.
        if was_open and self._path.exists():
            with self._path.open("r+b") as file:
                old, new = (
                    _UNIT + int(unit * 10**9).to_bytes(3) for unit in (_MILLISECOND, _MICROSECOND)
                )
                header = file.read(_HEADER_BYTES).replace(old, new, 1)
                file.seek(0)
                file.write(_DURATION_TAG.sub(_true_duration, header, 1))


def _true_duration(tag: re.Match[bytes]) -> bytes:
    stated = 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3])
    minutes, seconds = divmod(stated * _MICROSECOND / _MILLISECOND, 60)
    return (b"%02d:%02d:%012.9f" % (*divmod(minutes, 60), seconds)).ljust(len(tag[0]), b"\0")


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


# With a fixed quantiser the encoder tries no others, which takes a fifth of the time. FFmpeg
# counts it in units of 1/118.
_PRORES = {"profile": "4444", "alpha_bits": "16", "global_quality": str(118 * 2)}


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
    # For a .mov: ProRes 4444, in place of QuickTime RLE.
    is_prores: bool = False


def viewable(layout: FrameFormat) -> FrameFormat:
    """What browsers play: 8-bit limited-range 4:2:0. Only 4:4:4 can keep an odd size."""
    odd = layout.width % 2 or layout.height % 2
    return replace(
        layout,
        channels=3,
        chroma_shift=(0, 0) if odd else (1, 1),
        bits=8,
        full_range=False,
        matrix=BT709 if layout.matrix == RGB else layout.matrix,
        levels=None,
    )


def as_prores(layout: FrameFormat) -> FrameFormat:
    """10-bit limited-range 4:4:4, the deepest that FFmpeg's ProRes encoders take."""
    return replace(viewable(layout), chroma_shift=(0, 0), bits=10)


def open_output(path: Path, tick: Fraction | None = None, **options: str) -> Any:
    """A container for packets timed in `tick`s of a second. Matroska takes no options."""
    if path.suffix == ".mkv":
        return MicrosecondMatroska(path) if tick == _MICROSECOND else av.open(f"file:{path}", "w")
    if path.suffix == ".mp4":
        options.setdefault("movflags", "+faststart")
    return av.open(f"file:{path}", "w", options=options)


class VideoWriter:
    """H.264 for .mp4, lossless FFV1 for .mkv, and QuickTime RLE or ProRes with alpha for .mov.

    A .mov takes frames with an alpha plane appended, of 8 bits for RLE and 10 for ProRes. Times
    count from the first frame.
    """

    def __init__(self, path: Path, layout: FrameFormat, encoding: Encoding | None = None) -> None:
        threads, crf, qp, endless, even, is_mask, colours, is_prores = encoding or Encoding()
        self._format = self._unpadded = layout
        if path.suffix == ".mp4":
            options = _H264 | {"crf": str(crf)} if qp is None else _H264_PLAIN | {"qp": str(qp)}
            if even:
                self._format = layout = layout.resized(
                    layout.width + layout.width % 2, layout.height + layout.height % 2
                )
            codec, self._stored = "libx264", viewable(layout)
            pix_fmt = av_frames.pixel_format(self._stored)
        elif is_prores:
            codec, options, pix_fmt = "prores_ks", _PRORES, "yuva444p10le"
            self._stored = as_prores(layout)
        elif path.suffix == ".mov":
            codec, options, self._stored, pix_fmt = "qtrle", {}, layout.as_rgb(), "argb"
        else:
            if layout.bits != 32:
                self._format = replace(layout, levels=None)
            # Version 3 codes slices, and a sliver of a frame has no room for them.
            codec, options = (
                "ffv1",
                {"level": "3" if min(layout.width, layout.height) >= 8 else "1"},
            )
            # Every frame stands alone, so one that repeats needs no encoding.
            options["g"] = "1"
            if is_mask and options["level"] == "3":
                options["slices"] = str(SLICES)
            self._stored = replace(layout, bits=min(layout.bits, 16), levels=None)
            pix_fmt = av_frames.pixel_format(self._stored)
            pix_fmt = "bgr0" if pix_fmt == "gbrp" else pix_fmt
        self._tick = tick_for(layout) if path.suffix == ".mkv" else layout.time_base
        self._container = open_output(path, self._tick, **_FRAGMENTS if endless else {})
        self._stream = stream = self._container.add_stream(codec, layout.rate, dict(options))
        self._pix_fmt, encoder = pix_fmt, stream.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = layout.width, layout.height, pix_fmt
        stream.time_base = encoder.time_base = self._tick
        self._tag(encoder)
        if colours:
            encoder.colorspace, encoder.color_primaries, encoder.color_trc = colours
        encoder.thread_count, encoder.thread_type = threads, "SLICE" if is_prores else "AUTO"
        self._aspect_tagger = None
        if codec == "ffv1" and layout.pixel_aspect != 1:
            # FFV1 takes the aspect from each frame, where only a filter can set it.
            aspect = f"sar={layout.pixel_aspect}:max=65535"
            self._aspect_tagger = av_frames.filter_graph(layout, pix_fmt, "setsar", aspect)
        self._origin: Fraction | None = None
        self._durations: dict[int, int] = {}
        choice: Callable[..., Encoder] = Encoder
        if codec == "ffv1":
            choice = MaskEncoder if is_mask else IntraEncoder
        elif is_prores:
            choice = IntraEncoder
        elif "qp" in options:
            choice = partial(SkippingEncoder, options=options)
        self._encoder = choice(stream, self._tick, self._frame)

    def _tag(self, codec: Any) -> None:
        layout = self._stored
        codec.sample_aspect_ratio = layout.pixel_aspect
        codec.color_range = av_frames.colour_range(layout)
        if layout.channels == 3:
            implied = {BT709: BT709, BT601: BT601, 5: 5}.get(layout.matrix, UNSPECIFIED)
            untagged = (0, UNSPECIFIED, 3)
            codec.colorspace = layout.matrix
            codec.color_primaries = implied if layout.primaries in untagged else layout.primaries
            codec.color_trc = BT709 if layout.transfer in untagged else layout.transfer

    def write(self, pixels: Pixels, timing: Timing) -> None:
        """`pixels` must not change afterwards."""
        if self._origin is None:
            self._origin = timing.time
        pts = round((timing.time - self._origin) / self._tick)
        self._durations[pts] = max(1, round(timing.duration / self._tick))
        self._mux(self._encoder.packets(pixels, pts))

    def _frame(self, pixels: Pixels) -> av.VideoFrame:
        if self._format.plane_shapes != self._unpadded.plane_shapes:
            planes = zip(self._unpadded.planes(pixels), self._format.plane_shapes, strict=True)
            pixels = np.concatenate([_padded(plane, shape).ravel() for plane, shape in planes])
        colours = convert(pixels[: self._format.size], self._format, self._stored)
        if self._pix_fmt in ("argb", "bgr0"):
            frame = self._packed(colours, pixels[self._format.size :])
        elif self._pix_fmt.startswith("yuva"):
            frame = self._with_alpha(colours, pixels[self._format.size :])
        else:
            frame = av_frames.to_av(colours, self._stored)
        if self._aspect_tagger is not None:
            self._aspect_tagger.push(frame)
            frame = self._aspect_tagger.vpull()
        return frame

    def _packed(self, colours: Pixels, alpha: Image) -> av.VideoFrame:
        red, green, blue = self._stored.planes(colours)
        fourth = alpha.reshape(red.shape).astype(np.uint8) if alpha.size else red
        order = (fourth, red, green, blue) if alpha.size else (blue, green, red, fourth)
        frame = av.VideoFrame(self._stored.width, self._stored.height, self._pix_fmt)
        plane: Any = frame.planes[0]
        rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
        rows[:, : 4 * plane.width] = np.stack(order, axis=-1).reshape(plane.height, -1)
        return frame

    def _with_alpha(self, colours: Pixels, alpha: Image) -> av.VideoFrame:
        layout, codec = self._stored, self._stream.codec_context
        frame = av.VideoFrame(layout.width, layout.height, self._pix_fmt)
        planes: Any = frame.planes
        for plane, samples in zip(planes, [*layout.planes(colours), alpha], strict=True):
            rows = np.frombuffer(plane, np.uint16).reshape(layout.height, -1)
            rows[:, : layout.width] = samples.reshape(layout.height, -1)
        # ProRes repeats the colour tags in each frame, and decoders believe those.
        for tag in ("color_range", "colorspace", "color_primaries", "color_trc"):
            setattr(frame, tag, getattr(codec, tag))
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


def _padded(plane: Image, shape: tuple[int, int]) -> Image:
    down, across = np.subtract(shape, plane.shape).tolist()
    return cv2.copyMakeBorder(plane, 0, down, 0, across, cv2.BORDER_REPLICATE)


class FloatStackWriter:
    """A TIFF stack, since no video codec that players read keeps float samples."""

    def __init__(self, path: Path, layout: FrameFormat) -> None:
        import tifffile

        self._format = layout
        self._file = tifffile.TiffWriter(path, bigtiff=True)

    def write(self, pixels: Pixels, timing: Timing) -> None:
        planes = self._format.planes(pixels)
        picture = np.stack(planes, axis=-1) if self._format.is_rgb else planes[0]
        photometric = "rgb" if self._format.is_rgb else "minisblack"
        self._file.write(picture, photometric=photometric, contiguous=True)

    def finish(self) -> None:
        self._file.close()

    def abandon(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()


def open_writer(
    path: Path, layout: FrameFormat, encoding: Encoding
) -> VideoWriter | FloatStackWriter:
    is_stack = path.suffix == ".tif"
    return FloatStackWriter(path, layout) if is_stack else VideoWriter(path, layout, encoding)


def join_videos(parts: Sequence[Path], starts: Sequence[Fraction], target: Path) -> None:
    """`parts` were written alike by our writers; each is moved to its time in `starts`."""
    if target.suffix == ".tif":
        _join_stacks(parts, target)
        return
    with open_container(parts[0]) as container:
        tick: Any = container.streams.video[0].time_base
    with contextlib.closing(open_output(target, tick)) as output:
        joined: Any = None
        for part, start in zip(parts, starts, strict=True):
            with open_container(part) as container:
                stream: Any = container.streams.video[0]
                if joined is None:
                    joined = output.add_stream_from_template(stream, opaque=True)
                    joined.time_base = stream.time_base
                shift = round(start / tick)
                for packet in container.demux(stream):
                    stop_if_told()
                    if packet.size:
                        packet.pts = packet.dts = packet.pts + shift
                        packet.stream = joined
                        output.mux(packet)


def _join_stacks(parts: Sequence[Path], target: Path) -> None:
    import tifffile

    with tifffile.TiffWriter(target, bigtiff=True) as output:
        for part in parts:
            with tifffile.TiffFile(part) as file:
                photometric = file.pages.first.photometric
                for page in file.pages:
                    stop_if_told()
                    output.write(page.asarray(), photometric=photometric, contiguous=True)
