"""Matroska files for high-speed video. FFmpeg writes whole milliseconds, which frames would share.

The format itself has any unit. So microseconds are handed to FFmpeg as if they were milliseconds,
and the finished header is then made to state the true unit.
"""

import re
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import av

from rpca_cli.media.frames import FrameFormat

_MILLISECOND, _MICROSECOND = Fraction(1, 10**3), Fraction(1, 10**6)
# Frames a second. Beyond this, rounding to milliseconds moves a frame by over a quarter step.
_FASTEST_IN_MILLISECONDS = 500
# With one track, everything before the first frame fits in this many bytes.
_HEADER_BYTES = 16384
# The TimestampScale element and its length, before three bytes of nanoseconds.
_UNIT = b"\x2a\xd7\xb1\x83"
_DURATION_TAG = re.compile(rb"(?<=DURATION\x44\x87.)(\d+):(\d\d):(\d\d\.\d{9})", re.DOTALL)


def tick_for(kind: FrameFormat) -> Fraction:
    """The unit, in seconds, in which to time the frames of a Matroska file."""
    if kind.rate > _FASTEST_IN_MILLISECONDS:
        return _MICROSECOND
    return max(kind.time_base, _MILLISECOND)


class MatroskaOutput:
    """An output container that keeps the times of packets that are timed in microseconds."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_fine = path, False
        # A checksum would not survive the change to the header.
        self._container = av.open(f"file:{path}", "w", options={"write_crc32": "0"})
        self.add_stream = self._container.add_stream
        self.add_stream_from_template = self._container.add_stream_from_template

    def mux(self, packet: Any) -> None:
        if packet.time_base == _MICROSECOND:
            packet.time_base, self._is_fine = _MILLISECOND, True
        self._container.mux(packet)

    def close(self) -> None:
        self._container.close()
        if self._is_fine:
            self._is_fine = False
            _state_microseconds(self._path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _state_microseconds(path: Path) -> None:
    with path.open("r+b") as file:
        old, new = (_UNIT + int(unit * 10**9).to_bytes(3) for unit in (_MILLISECOND, _MICROSECOND))
        header = file.read(_HEADER_BYTES).replace(old, new, 1)
        file.seek(0)
        file.write(_DURATION_TAG.sub(_true_duration, header, 1))


def _true_duration(tag: re.Match[bytes]) -> bytes:
    stated = 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3])
    minutes, seconds = divmod(stated * _MICROSECOND / _MILLISECOND, 60)
    return (b"%02d:%02d:%012.9f" % (*divmod(minutes, 60), seconds)).ljust(len(tag[0]), b"\0")
