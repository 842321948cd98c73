"""Video from a file or a pipe, and the animations that FFmpeg reads: GIF, PNG and AVIF."""

import contextlib
import functools
import itertools
import os
import queue
import threading
from collections.abc import Generator, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import BT601, Frame, Image, Pixels, Timing
from rpca_cli.media.levels import (
    FRAMES_FOR_USUAL,
    MENDED_NOTE,
    SAMPLED_FRAMES,
    Mender,
    may_stretch,
    with_levels,
)
from rpca_cli.media.names import STANDARD_INPUT
from rpca_cli.media.source import (
    ASSUMED_RATE,
    DEFAULT_RATE,
    Faults,
    Skimmed,
    Source,
    Stream,
    check_colour,
    check_size,
)
from rpca_cli.media.video import av_frames
from rpca_cli.media.video.av_frames import deinterlaced
from rpca_cli.media.video.damage import LossFinder, structure_of
from rpca_cli.media.video.decoding import (
    START,
    Decoded,
    SeekPoint,
    SeekPoints,
    Tally,
    decode,
    decode_alone,
    decode_on_threads,
    demuxer,
    open_container,
    packets_as_shown,
    prepared_decoder,
    spread_frames,
)
from rpca_cli.media.video.timing import (
    TELLTALE_RATE,
    Pace,
    counted_frames,
    ordered,
    pace_from,
    pace_of,
)

# FFmpeg will render a text file as a video of a terminal.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
# Frames looked at for colour in a video that opens in grey, as a camera does at night.
_FRAMES_FOR_COLOUR = 8
# In frames. A time that had to be moved further than this shows that the clock was reset.
_MOST_REORDERED = 16


class VideoSource(Source):
    """A video file. `fps` replaces its own timing, and `channel` picks red, green or blue."""

    stream_index: int

    def __init__(self, path: Path, fps: Fraction | None = None, channel: int | None = None) -> None:
        super().__init__(path, [path])
        self._fps, self._channel = fps, channel
        self._structure = structure_of(path)
        try:
            for index in self._candidate_streams():
                with open_container(path) as container:
                    first = next(decode(container, index, Tally()), None)
                    if first is not None:
                        self.stream_index = index
                        self._describe(container, first.frame)
                        break
            else:
                raise self._unreadable("has no video frames that can be decoded")
        except (av.FFmpegError, UnicodeError):
            raise self._unreadable("is not a video, or is damaged beyond reading") from None
        self._prepare()

    def _prepare(self) -> None:
        path, channel, self._upright = self.path, self._channel, self.format
        if channel is not None:
            check_colour(path, self.format.channels == 3, channel)
            self.format = replace(self.format.as_rgb(self.format.bits), channels=1, matrix=BT601)
        if may_stretch(self.format):
            self.format = with_levels(self.format, self._samples(SAMPLED_FRAMES))
        self._mender = Mender(self.format, functools.partial(self._samples, FRAMES_FOR_USUAL))

    def _pace(self, container: InputContainer) -> Pace:
        return pace_of(self.path, self.stream_index)

    def _count(self, stated: int) -> int | None:
        return stated or counted_frames(self.path, self.stream_index)

    def _spread(self, count: int) -> Iterator[av.VideoFrame]:
        return spread_frames(self.path, self.stream_index, count)

    def _samples(self, count: int) -> Iterator[Pixels]:
        reformatter = VideoReformatter()
        for frame in self._spread(count):
            yield self._converted(frame, reformatter)

    def _unreadable(self, reason: str) -> InputError:
        if self._structure.lacks_mp4_index:
            return InputError(
                f"{self.path} is an MP4 without its index (moov atom), as when a recording or copy "
                "is cut short. Copy it again, or rebuild the index with a tool such as untrunc."
            )
        return InputError(f"{self.path} {reason}. Give a video, a folder of images or a stack.")

    def _candidate_streams(self) -> list[int]:
        with open_container(self.path) as container:
            if container.format.name in _TEXT_FORMATS:
                raise self._unreadable("is text, not a video")
            still = av.stream.Disposition.attached_pic
            streams = [
                stream
                for stream in container.streams.video
                if stream.codec_context is not None and not stream.disposition & still
            ]
            if not streams and container.streams.audio:
                raise self._unreadable("has audio but no video")
            for stream in streams:
                check_size(self.path, stream.codec_context.width, stream.codec_context.height)
            return [stream.index for stream in sorted(streams, key=lambda each: each.frames == 1)]

    def _describe(self, container: InputContainer, first: av.VideoFrame) -> None:
        stream: Any = container.streams[self.stream_index]
        check_size(self.path, first.width, first.height)
        self._orientation = av_frames.Orientation.of(first)
        self._stored = av_frames.stored_format(first, self._orientation.transpose)
        if self._stored.channels == 1:
            self._allow_for_colour()
        self._interlaced = first.interlaced_frame and min(first.width, first.height) >= 8
        pace = self._pace(container)
        self._untimed = self._fps is not None or not pace.has_times
        self.keeps_times = not self._untimed
        rate = self._fps or pace.rate or DEFAULT_RATE
        if self._fps is None and pace.rate is None and not pace.has_times:
            self.note(ASSUMED_RATE)
        tick = 1 / rate if self._untimed else stream.time_base
        aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1
        self.format = replace(
            self._stored,
            rate=rate,
            time_base=Fraction(tick.numerator, tick.denominator),
            pixel_aspect=Fraction(aspect.numerator, aspect.denominator),
        )
        if self._orientation.transpose:
            turned = self.format.resized(first.height, first.width)
            self.format = replace(turned, pixel_aspect=1 / turned.pixel_aspect)
        self.start_time = 0 * tick if self._untimed else (first.pts or 0) * tick
        seconds = (container.duration or 0) / av.time_base if pace.has_times else 0
        if container.format.name.startswith("matroska") and 0 < self.start_time < seconds:
            # Its duration counts from time zero, not from the first frame.
            seconds -= float(self.start_time)
        stated = stream.frames or max(0, round(seconds * (pace.rate or 0)))
        self.estimated_frames = self._count(stated)

    def _allow_for_colour(self) -> None:
        for frame in self._spread(_FRAMES_FOR_COLOUR):
            layout = av_frames.stored_format(frame, self._orientation.transpose)
            if layout.channels == 3:
                self._stored = layout.resized(self._stored.width, self._stored.height)
                return

    @functools.cached_property
    def _seek_points(self) -> SeekPoints:
        return SeekPoints(self.path, self.stream_index)

    @property
    def _may_seek(self) -> bool:
        return self.can_reread and not (self._untimed or self._interlaced or self._structure.is_cut)

    def _seek_point(self, number: int) -> SeekPoint:
        return self._seek_points.before(number) if number and self._may_seek else START

    def can_skim(self) -> bool:
        return self._may_seek and self._seek_points.are_all_sound()

    def skim(self) -> Generator[Skimmed]:
        reformatter = VideoReformatter()

        def read(codec: Any, packet: Any) -> Pixels | None:
            frame = decode_alone(codec, packet)
            return None if frame is None else self._pixels(frame, reformatter)

        with open_container(self.path) as container:
            codec = prepared_decoder(container, self.stream_index)
            stamped = ((each, each.pts) for each in packets_as_shown(container, self.stream_index))
            for number, (packet, time, following) in enumerate(ordered(stamped, self._usual_ticks)):
                timing = self._timing(number, time, following, packet.duration)
                own = functools.partial(read, codec, packet) if packet.is_keyframe else None
                yield Skimmed(timing, packet.size, own)

    @property
    def _usual_ticks(self) -> float:
        return max(1.0, float(1 / self.format.rate / self.format.time_base))

    def _timing(self, number: int, time: int, following: int | None, own: int | None) -> Timing:
        """In ticks. `own` is the duration that the frame states."""
        ticks = following - time if following is not None else own or round(self._usual_ticks)
        return Timing(number, time * self.format.time_base, max(1, ticks) * self.format.time_base)

    def seek_point_before(self, number: int) -> int:
        return self._seek_point(number).skipped

    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        tally, index, is_cut = Tally(), self.stream_index, self._structure.is_cut
        seek_point = self._seek_point(skippable)
        with open_container(self.path, tally) as container:
            losses = LossFinder(container, index, is_cut, self.format, faults, tally)
            if threads > 1 and not is_cut and not tally.damaged_opening:
                decoded = decode_on_threads(
                    self.path, container, index, tally, seek_point, threads, self._seek_point
                )
            else:
                decoded = decode(container, index, tally, seek_point)
            with contextlib.closing(decoded):
                yield from self._timed(decoded, losses, seek_point.skipped)
            losses.finish(retimed=self._fps is not None)

    def _timed(self, decoded: Iterator[Decoded], losses: LossFinder, first: int) -> Iterator[Frame]:
        tick, usual, reformatter = self.format.time_base, self._usual_ticks, VideoReformatter()
        if self._interlaced:
            decoded = deinterlaced(decoded, replace(self._stored, time_base=tick))
        stamped = ((item, None if self._untimed else item.frame.pts) for item in decoded)
        for number, (item, time, following) in enumerate(ordered(stamped, usual), first):
            own = 0 if self._untimed else item.frame.duration
            timing = self._timing(number, time, following, own)
            if item.frame.pts is not None and time - item.frame.pts > _MOST_REORDERED * usual:
                self.keeps_times = False
            losses.see(item, timing)
            pixels = functools.partial(self._pixels, item.frame, reformatter)
            planes = functools.partial(self._planes, item.frame, reformatter)
            yield Frame(timing, self.format, pixels, planes)

    def _planes(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> list[Image]:
        if self._channel is not None or self.format.bits == 32 or any(self._orientation):
            return self.format.planes(self._pixels(frame, reformatter))
        self._note_changes(frame)
        return self._stored_planes(frame, reformatter)

    def _stored_planes(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> list[Image]:
        conformed = av_frames.conform(frame, self._stored, reformatter)
        return av_frames.plane_views(conformed, self._stored)

    def _note_changes(self, frame: av.VideoFrame) -> None:
        if (frame.width, frame.height) != (self._stored.width, self._stored.height):
            self.note(
                f"changes size. Frames are scaled to {self.format.width}x{self.format.height}."
            )
        if self._stored.channels == 1 and av_frames.stored_format(frame, False).channels == 3:
            self.note("has a few frames in colour, which are read as grey like the rest.")

    def _pixels(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> Pixels:
        self._note_changes(frame)
        pixels = self._converted(frame, reformatter)
        if self.format.bits == 32 and self._mender.mend(pixels):
            self.note(MENDED_NOTE)
        return pixels

    def _converted(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> Pixels:
        stored = self._stored_planes(frame, reformatter)
        pixels = self._upright.packed([self._orientation.apply(plane) for plane in stored])
        if self._channel is None:
            return pixels
        colours = self._upright.as_rgb(self._upright.bits)
        return colours.planes(convert(pixels, self._upright, colours))[self._channel].flatten()


_EXAMPLE = "ffmpeg -i INPUT -f matroska - | rpca separate -"
# Frames from which the pace, and the range of deep samples, are judged.
_OPENING_FRAMES = 8
_CHUNK_BYTES, _CHUNKS_AHEAD = 1 << 18, 16
_SECONDS_TO_WAIT = 0.05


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
    """A piped video. Its rate and levels are judged from its first frames alone."""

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
                self.stream_index = stream.index
                self._decoded = decode(self._container, self.stream_index, self._tally)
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
        return pace_from(container.streams[self.stream_index], stamps)

    def _count(self, stated: int) -> None:
        return None

    def _spread(self, count: int) -> Iterator[av.VideoFrame]:
        return (item.frame for item in self._opening[:count])

    def close(self) -> None:
        self._tap.is_closed = True

    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        def decoded() -> Iterator[Decoded]:
            yield from self._opening
            for item in self._decoded:
                # Leaving the pipe cuts a packet in two, which is no fault of the input's.
                if self._tap.is_closed and (item.complaints or item.frame.is_corrupt):
                    return
                yield item

        with self._container as container:
            losses = LossFinder(
                container, self.stream_index, None, self.format, faults, self._tally
            )
            yield from self._timed(decoded(), losses, 0)
            if not self._tap.is_closed:
                losses.finish(retimed=self._fps is not None)
                if self._tally.complaints_at_end or self._tap.failure:
                    self.note(
                        "broke off in the middle of a frame. Check the command that feeds it."
                    )
