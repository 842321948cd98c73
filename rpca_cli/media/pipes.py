"""Video from standard input or a named pipe."""

import contextlib
import itertools
import os
import queue
import threading
from collections.abc import Generator, Iterator
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.damage import LossFinder
from rpca_cli.media.decoding import Decoded, Tally, decode, demuxer
from rpca_cli.media.source import Faults, LazyFrame, Source, Stream, check_size
from rpca_cli.media.video_file import VideoSource
from rpca_cli.media.video_survey import TELLTALE_RATE, Pace, pace_from

STANDARD_INPUT = Path("-")
_EXAMPLE = "ffmpeg -i INPUT -f matroska - | rpca separate -"
# Frames from which the pace, and the range of deep samples, are judged.
_OPENING_FRAMES = 8
_CHUNK_BYTES, _CHUNKS_AHEAD = 1 << 18, 16
_SECONDS_TO_WAIT = 0.05


def is_pipe(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path == STANDARD_INPUT or path.is_fifo()
    return False


class _Tap:
    """A pipe's bytes. A thread of its own waits for them, so that a stalled pipe can be left."""

    name = "input"

    def __init__(self, path: Path) -> None:
        self.is_closed = False
        self.failure: OSError | None = None
        self._chunks: queue.Queue[bytes] = queue.Queue(_CHUNKS_AHEAD)
        self._rest, self._is_over = b"", False
        threading.Thread(target=self._draw, args=[path], name="rpca-pipe", daemon=True).start()

    def _draw(self, path: Path) -> None:
        try:
            named = path != STANDARD_INPUT
            with open(path if named else 0, "rb", buffering=0, closefd=named) as file:
                while not self.is_closed and (chunk := file.read(_CHUNK_BYTES)):
                    self._put(chunk)
        except OSError as error:
            self.failure = error
        self._put(b"")

    def _put(self, chunk: bytes) -> None:
        while not self.is_closed:
            with contextlib.suppress(queue.Full):
                return self._chunks.put(chunk, timeout=_SECONDS_TO_WAIT)

    def wait(self) -> bool:
        """Until there is more to read. False at the end."""
        while not (self._rest or self._is_over or self.is_closed):
            with contextlib.suppress(queue.Empty):
                self._rest = self._chunks.get(timeout=_SECONDS_TO_WAIT)
                self._is_over = not self._rest
        return bool(self._rest)

    def read(self, size: int) -> bytes:
        self.wait()
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken


class PipeSource(Stream, VideoSource):
    """What a file's reader learns from all over the video, this takes from its opening."""

    def __init__(self, path: Path, fps: Fraction | None, channel: int | None) -> None:
        Source.__init__(self, path, [])
        self._fps, self._channel, self._tally = fps, channel, Tally()
        if path == STANDARD_INPUT and os.isatty(0):
            raise UsageError(f"Standard input is a terminal. Pipe a video in: {_EXAMPLE}")
        self._tap = _Tap(path)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        name = "Standard input" if self.path == STANDARD_INPUT else self.path
        if not self._tap.wait():
            cause = f"cannot be read: {self._tap.failure.strerror}" if self._tap.failure else None
            raise InputError(f"{name} {cause or 'is empty'}. Check the command that feeds it.")
        self._opening: list[Decoded] = []
        with contextlib.suppress(av.FFmpegError, UnicodeError):
            self._container = demuxer(self._tap, self._tally, framerate=str(TELLTALE_RATE))
            if stream := next((s for s in self._container.streams.video if s.codec_context), None):
                check_size(self.path, stream.codec_context.width, stream.codec_context.height)
                self._index = stream.index
                self._decoded = decode(self._container, self._index, self._tally)
                self._opening = list(itertools.islice(self._decoded, _OPENING_FRAMES))
        if not self._opening:
            raise InputError(
                f"{name} holds no video that can be read in one pass; most MP4 files cannot. "
                f"Give the file's name, or send Matroska: {_EXAMPLE}"
            )
        self._describe(self._container, self._opening[0].frame)
        self._prepare()

    def _pace(self, container: InputContainer) -> Pace:
        stamps = [item.frame.pts for item in self._opening if item.frame.pts is not None]
        return pace_from(container.streams[self._index], stamps)

    def _count(self, stated: int) -> None:
        return None

    def _spread(self, count: int) -> Iterator[av.VideoFrame]:
        return (item.frame for item in self._opening[:count])

    def close(self) -> None:
        self._tap.is_closed = True

    def lazy_frames(
        self, faults: Faults, skippable: int = 0, threads: int = 1
    ) -> Generator[LazyFrame]:
        def decoded() -> Iterator[Decoded]:
            yield from self._opening
            for item in self._decoded:
                # Leaving the pipe cuts a packet in two, which is no fault of the input's.
                if self._tap.is_closed and (item.complaints or item.frame.is_corrupt):
                    return
                yield item

        with self._container as container:
            losses = LossFinder(container, self._index, None, self.format, faults, self._tally)
            yield from self._timed(decoded(), losses, 0)
            if not self._tap.is_closed:
                losses.finish(retimed=self._fps is not None)
                if self._tally.complaints_at_end or self._tap.failure:
                    self.note(
                        "broke off in the middle of a frame. Check the command that feeds it."
                    )
