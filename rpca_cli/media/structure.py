"""Reads a container's outermost lengths, to tell a cut file from one with a wrong header."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_MP4_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip")
_MOST_BOXES = 100_000


class Structure(NamedTuple):
    # None where the container states no length.
    is_cut: bool | None
    lacks_mp4_index: bool = False


def inspect(path: Path) -> Structure:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        head = file.read(400).ljust(400, b"\0")
        if head[4:8] in _MP4_FIRST_BOXES:
            return _mp4(file, size)
        if head[:4] == b"RIFF":
            return Structure(_riff_is_cut(file, size))
        if head[:4] == b"\x1a\x45\xdf\xa3":
            return Structure(_matroska_is_cut(head, size))
        if head[:4] == b"GIF8":
            file.seek(max(0, size - 64))
            return Structure(b"\0;" not in file.read()[-8:])
        if head[:4] == b"\x89PNG":
            return Structure(b"IEND" not in png_chunks(file))
        for packet, sync in ((188, 0), (192, 4)):
            if head[sync] == head[sync + packet] == 0x47:
                return Structure(True if size % packet else None)
    return Structure(None)


def png_chunks(file: BinaryIO) -> Iterator[bytes]:
    """The kind of each chunk, for as long as their lengths lead from one to the next."""
    file.seek(8)
    while len(header := file.read(8)) == 8 and header[4:].isalpha():
        yield header[4:]
        file.seek(int.from_bytes(header[:4]) + 4, os.SEEK_CUR)


def _mp4(file: BinaryIO, size: int) -> Structure:
    offset, has_index = 0, False
    for _ in range(_MOST_BOXES):
        file.seek(offset)
        header = file.read(16)
        if len(header) < 8:
            break
        length, kind, long_length = struct.unpack(">I4sQ", header.ljust(16, b"\0"))
        length = {0: size - offset, 1: long_length}.get(length, length)
        # Some cameras append data of their own, which is no box.
        if length < 8 or (offset + length > size and kind not in (b"mdat", b"moov", b"moof")):
            break
        offset += length
        has_index |= kind == b"moov" and offset <= size
    return Structure(offset > size, not has_index)


def _riff_is_cut(file: BinaryIO, size: int) -> bool:
    offset = 0
    while offset + 8 <= size:
        file.seek(offset)
        kind, length = struct.unpack("<4sI", file.read(8))
        if kind != b"RIFF":
            break
        if length in (0, 0xFFFFFFFF):
            return False
        offset += 8 + length + length % 2
    return offset > size + 1


def _matroska_is_cut(head: bytes, size: int) -> bool | None:
    at = head.find(b"\x18\x53\x80\x67", 0, 200) + 4
    if at < 4 or head[at] == 0:
        return None
    width = 9 - head[at].bit_length()
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(head[at : at + width]) & unknown
    return None if length == unknown else at + width + length > size
