"""Works out whether a recording is cut, how many frames it lost, and where."""

import os
import statistics
import struct
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import av
from av.container import InputContainer

from rpca_cli.media.frames import FrameFormat, Timing
from rpca_cli.media.source import Fault, Faults
from rpca_cli.media.video.decoding import Decoded, Tally

# Reordering delays a gap's appearance by up to this many frames after its cause.
_SUSPECT_FRAMES = 8
# Headers that state no length of their own are a few frames off in whole files.
_HEADER_SLACK_SECONDS = 1.0
_PROBED_SECONDS = 5


class LossFinder:
    """A gap in time is a loss only near a decoding error, since variable-rate video has gaps."""

    def __init__(
        self,
        container: InputContainer,
        index: int,
        is_cut: bool | None,
        layout: FrameFormat,
        faults: Faults,
        tally: Tally,
    ) -> None:
        stream: Any = container.streams[index]
        self._faults, self._is_cut, self._tally = faults, is_cut, tally
        self._stated_frames = stream.frames
        lists_every_frame = container.format.name.startswith(("mov", "avi"))
        self._listed = len(stream.index_entries) if lists_every_frame and is_cut is False else 0
        self._stated_end = Fraction(container.duration or 0, av.time_base)
        self._starts_at_zero = container.format.name.startswith("matroska")
        if not self._starts_at_zero:
            self._stated_end += Fraction(container.start_time or 0, av.time_base)
        self._steps = deque([float(1 / layout.rate)], maxlen=15)
        self._last: Timing | None = None
        self._suspect_until = round(_PROBED_SECONDS * layout.rate) if tally.damaged_opening else -1
        self._unplaced = 0
        self._unplaced_at: Timing | None = None

    def see(self, item: Decoded, timing: Timing) -> None:
        if item.rejected or item.complaints or item.frame.is_corrupt:
            self._suspect_until = max(self._suspect_until, timing.number + _SUSPECT_FRAMES)
        if item.rejected:
            self._unplaced += item.rejected
            self._unplaced_at = self._unplaced_at or timing
        if self._last is not None:
            gap = float(timing.time - self._last.time)
            if timing.number <= self._suspect_until and (lost := round(gap / self._step) - 1) > 0:
                self._add("missing", timing.number, float(self._last.time) + self._step, lost)
                self._unplaced = max(0, self._unplaced - lost)
            else:
                self._steps.append(gap)
        elif timing.number == 0 and (lost := self._lost_before(timing)) > 0:
            self._add("missing", 0, 0.0, lost)
            self._unplaced = max(0, self._unplaced - lost)
        if timing.number >= self._suspect_until:
            self._place_rejected()
        if item.frame.is_corrupt:
            self._add("damaged", timing.number, float(timing.time), 1)
        self._last = timing

    def finish(self, retimed: bool) -> None:
        tally = self._tally
        if self._last is None:
            return
        self._place_rejected()
        count, end = self._last.number + 1, float(self._last.time + self._last.duration)
        known = sum(fault.count or 0 for fault in self._faults.found if fault.kind == "missing")
        short = float(self._stated_end - tally.reached) if tally.reached else 0.0
        by_time = 0 if retimed else round(short / self._step)
        cut = self._is_cut or (
            self._is_cut is None and short > _HEADER_SLACK_SECONDS and tally.complaints_at_end
        )
        if cut:
            lost = self._stated_frames - count - known if self._stated_frames > count else by_time
            self._add("missing", count, end, lost if lost > 0 else None, "where the file is cut")
            return
        lost = tally.rejected_at_end
        if self._listed > tally.packets:
            lost = max(lost, self._listed - count - known)
        elif tally.complaints_at_end:
            lost = max(lost, by_time)
        if lost > 0:
            self._add("missing", count, end, lost, "or before")

    @property
    def _step(self) -> float:
        return statistics.median(self._steps)

    def _lost_before(self, first: Timing) -> int:
        late_by_damage = self._starts_at_zero and self._tally.damaged_opening
        return round(first.time / self._step) if late_by_damage else 0

    def _place_rejected(self) -> None:
        if self._unplaced and self._unplaced_at is not None:
            at = self._unplaced_at
            self._add("missing", at.number, float(at.time), self._unplaced)
        self._unplaced, self._unplaced_at = 0, None

    def _add(self, kind: str, frame: int, time: float, count: int | None, detail: str = "") -> None:
        self._faults.add(Fault(kind, frame, time, count, detail))


_MP4_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip")
_MOST_BOXES = 100_000


class Structure(NamedTuple):
    # None where the container states no length.
    is_cut: bool | None
    lacks_mp4_index: bool = False


def structure_of(path: Path) -> Structure:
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
