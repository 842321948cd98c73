"""Turns frames into packets, without encoding again a picture that has not changed."""

from collections import deque
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.frame import PictureType

from rpca_cli.media.frames import Pixels
from rpca_cli.media.mask_packets import MaskPackets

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
        """The last array is kept, so no other can be at its address."""
        return self._last is not None and self._last.ctypes.data == pixels.ctypes.data

    def _packet(self, content: bytes, pts: int, is_key: bool) -> Any:
        packet = av.Packet(content)
        packet.stream, packet.time_base, packet.is_keyframe = self._stream, self._tick, is_key
        packet.pts = packet.dts = pts
        return packet


class IntraEncoder(Encoder):
    """For FFV1 in which every frame stands alone, so that a packet can be written twice."""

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

    There a frame that only skips its blocks has the same bytes whatever the picture, except for
    its number. So whole rounds of numbers are put in between the encoder's own frames.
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
        # The times of repeats: those of a round that is not yet whole, and those of whole rounds.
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
    """Frames 1 to 16 of a flat grey video. None of them, unless frame 17 is frame 1 again."""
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
