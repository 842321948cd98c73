"""Writes a stretch of a recording as an MP4 or a MOV, with its timecode, date and sound."""

import contextlib
import heapq
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from av.video.frame import PictureType

from rpca_cli.media.source import Source, Stretch
from rpca_cli.media.video.av_frames import Orientation, plane_views, stored_format
from rpca_cli.media.video.decoding import Tally, decode, open_container
from rpca_cli.media.writing.sound import add_sound, add_uncompressed_sound, packets_near
from rpca_cli.media.writing.videos import open_output
from rpca_cli.signals import stop_if_told

# Frames a second. An MP4's timecode track holds the rate in one byte.
_FASTEST = 255


class Clock(NamedTuple):
    """Timecode at `base` labels a second, of which `dropped` are skipped in nine minutes of ten."""

    base: int
    dropped: int

    @classmethod
    def of(cls, label: str, rate: Fraction) -> "Clock":
        base = max(1, round(rate))
        return cls(base, base // 15 if ";" in label and base % 30 == 0 else 0)

    def frames(self, label: str) -> int:
        hours, minutes, seconds, frames = map(int, re.findall(r"\d+", label))
        minutes += 60 * hours
        skipped = self.dropped * (minutes - minutes // 10)
        return (60 * minutes + seconds) * self.base + frames - skipped

    def label(self, frames: int) -> str:
        """The hours begin again at midnight."""
        in_minute = 60 * self.base - self.dropped
        tens, rest = divmod(frames, 10 * in_minute + self.dropped)
        frames += self.dropped * (9 * tens + max(0, rest - self.dropped) // in_minute)
        seconds, frame = divmod(frames, self.base)
        mark = ";" if self.dropped else ":"
        return (
            f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{frame:02}"
        )


def timecode_of(source: Source) -> str:
    """That of the first frame, or nothing."""
    label = _tags(source).get("timecode", "")
    return label if re.fullmatch(r"\d\d:\d\d:\d\d[:;]\d{1,3}", label) else ""


def tags_from(source: Source, start: Fraction) -> dict[str, str]:
    """For an MP4 that begins at that time of the file: its timecode there, and the file's date."""
    own, rate = _tags(source), source.format.rate
    tags = {
        # MXF has the second name. Apple's is the local time, which survives an export.
        "creation_time": own.get("creation_time") or own.get("modification_date"),
        "date": own.get("com.apple.quicktime.creationdate") or own.get("date"),
    }
    if (label := timecode_of(source)) and round(rate) <= _FASTEST:
        clock, passed = Clock.of(label, rate), round((start - source.start_time) * rate)
        tags["timecode"] = clock.label(clock.frames(label) + passed)
    return {name: value for name, value in tags.items() if value}


def _tags(source: Source) -> dict[str, str]:
    """The file's own come before its streams'."""
    if source.stream_index is None:
        return {}
    with open_container(source.path) as container:
        found = [container.metadata, *(stream.metadata for stream in container.streams)]
    return {name.lower(): value for tags in reversed(found) for name, value in tags.items()}


# Frames that a copy may have to spare at each end: a usual run of B-frames.
_SPARE_FRAMES = 3
# The codecs that are copied, and their names in an MP4. Most players know the first.
_TAGS = {"h264": ("avc1", "avc3"), "hevc": ("hvc1", "hev1")}
_H264_IDR = 5


def copy_excerpt(stretch: Stretch, target: Path) -> bool:
    """Copies the stretch's packets. False, with no file left, if they would not play alone."""
    source = stretch.source
    if (index := source.stream_index) is None or not source.keeps_times:
        return False
    with open_container(source.path) as container:
        stream: Any = container.streams[index]
        if stream.codec_context.name not in _TAGS:
            return False
        stamps, key = _copyable(container, stream, stretch)
        if not stamps or (picture := _whole_picture(stream, key)) is None:
            return False
    with open_container(source.path) as container:
        stream = container.streams[index]
        if (first := next(decode(container, index, Tally()), None)) is None:
            return False
        look, tick = (_stated(stream, first.frame), _layout(first.frame)), stream.time_base
    spare = sum(stamp * tick >= stretch.end for stamp in stamps)
    start, end = stamps[0] * tick, stretch.end + spare / source.format.rate
    # If the muxer fails, the clip is encoded instead, which also reports a full disk.
    with contextlib.suppress(av.FFmpegError), open_container(source.path) as container:
        stream = container.streams[index]
        packets = packets_near(container, stream, stretch.start)
        packets = itertools.dropwhile(lambda packet: packet.pts != stamps[0], packets)
        _write(
            target, stream, _restamped(packets, stamps), [stretch._replace(start=start, end=end)]
        )
        if _plays_alone(target, len(stamps), picture, look):
            return True
    target.unlink(missing_ok=True)
    return False


def finish_excerpt(
    silent: Path, stretches: Sequence[Stretch], target: Path, with_sound: bool
) -> None:
    """Gives encoded pictures the timecode, date and sound of the stretches that they show."""
    with open_container(silent) as container:
        stream = container.streams.video[0]
        packets = (packet for packet in container.demux(stream) if packet.size)
        _write(target, stream, packets, stretches, with_sound)


def colours_of(source: Source) -> tuple[int, int, int] | None:
    """A video's colour tags. Players differ on those that are missing, so a clip adds none."""
    file, layout = source.pieces[0].source, source.format
    if file.stream_index is not None and layout.channels == 3 and not layout.is_rgb:
        with open_container(file.path) as container:
            if first := next(decode(container, file.stream_index, Tally()), None):
                return first.frame.colorspace, layout.primaries, layout.transfer
    return None


def _copyable(container: Any, stream: Any, stretch: Stretch) -> tuple[list[int], Any]:
    """In decoding order, the times of the packets that hold the stretch, and the first packet."""
    tick, step = stream.time_base, 1 / stretch.source.format.rate
    start, end = round(stretch.start / tick), round(stretch.end / tick)
    earliest = start - (_SPARE_FRAMES + 0.5) * step / tick
    stamps: list[int] = []
    key, latest = None, -math.inf
    for packet in packets_near(container, stream, stretch.start):
        stop_if_told()
        if packet.pts is None or packet.is_corrupt:
            return [], None
        if packet.is_keyframe and earliest <= packet.pts <= start:
            stamps, key = [], packet
        elif packet.pts >= end and packet.pts > latest >= end - 1.5 * step / tick:
            break
        elif key is None and packet.pts > start + (_SPARE_FRAMES + 1) * step / tick:
            return [], None
        if key and packet.is_discard:
            return [], None
        latest = max(latest, packet.pts)
        stamps += [packet.pts] if key else []
    inside = sum(start <= stamp < end for stamp in stamps)
    fits = inside == stretch.frames and sum(stamp >= end for stamp in stamps) <= _SPARE_FRAMES
    is_closed = fits and stamps[0] == min(stamps) and len(set(stamps)) == len(stamps)
    return stamps if is_closed else [], key


def _whole_picture(stream: Any, key: Any) -> av.VideoFrame | None:
    """With intra refresh, a key frame only begins to build the picture."""
    try:
        frames = [*stream.codec_context.decode(key), *stream.codec_context.decode(None)]
    except av.FFmpegError:
        return None
    is_whole = len(frames) == 1 and frames[0].pict_type == PictureType.I
    return frames[0] if is_whole and not frames[0].is_corrupt else None


def _stated(stream: Any, frame: av.VideoFrame) -> object:
    return Orientation.of(frame), stream.sample_aspect_ratio or 1


def _layout(frame: av.VideoFrame) -> object:
    return stored_format(frame, False), frame.colorspace


def _plays_alone(
    clip: Path, count: int, picture: av.VideoFrame, look: tuple[object, object]
) -> bool:
    """Whether it opens with that picture, and all frames decode, in order and with that look."""
    with open_container(clip) as container:
        if not _starts_afresh(container.streams.video[0], next(container.demux(video=0))):
            return False
    tally, latest, shown = Tally(), -math.inf, 0
    with open_container(clip) as container:
        for frame, rejected, complaints in decode(container, 0, tally):
            stop_if_told()
            if rejected or complaints or frame.is_corrupt or _layout(frame) != look[1]:
                return False
            if frame.pts is None or frame.pts <= latest:
                return False
            if not shown and (
                _stated(container.streams[0], frame) != look[0] or not _same(frame, picture)
            ):
                return False
            latest, shown = frame.pts, shown + 1
    return shown == count and not tally.complaints_at_end


def _same(one: av.VideoFrame, other: av.VideoFrame) -> bool:
    planes = [plane_views(frame, stored_format(frame, False))[0] for frame in (one, other)]
    return np.array_equal(planes[0], planes[1])


def _starts_afresh(stream: Any, packet: Any) -> bool:
    """After an H.264 key frame that is no IDR, frames may still name those before it.

    FFmpeg often bears that in silence, and browsers do not. HEVC rules it out at every key frame.
    """
    if stream.codec_context.name != "h264":
        return True
    # Each unit follows its length, and the MP4's header says how many bytes that takes.
    units, at, width = bytes(packet), 0, (stream.codec_context.extradata[4] & 3) + 1
    while at + width < len(units):
        if units[at + width] & 0x1F == _H264_IDR:
            return True
        at += width + int.from_bytes(units[at : at + width])
    return False


def _restamped(packets: Iterator[Any], stamps: list[int]) -> Iterator[Any]:
    """From zero, with decoding times made anew: Matroska stores none."""
    in_order = sorted(stamps)
    delay = max(due - own for due, own in zip(in_order, stamps, strict=True))
    for due, packet in zip(in_order, packets, strict=False):
        packet.pts, packet.dts = packet.pts - stamps[0], due - delay - stamps[0]
        yield packet


def _write(
    target: Path,
    template: Any,
    pictures: Iterator[Any],
    stretches: Sequence[Stretch],
    with_sound: bool = True,
) -> None:
    source, codec = stretches[0].source, template.codec_context
    # Unless told strict=unofficial, FFmpeg drops the boxes of Dolby Vision and of 360° video.
    with contextlib.ExitStack() as files, open_output(target, strict="unofficial") as output:
        output.metadata.update(tags_from(source, stretches[0].start))
        video = output.add_stream_from_template(template, opaque=True)
        video.time_base = template.time_base
        # A template does not carry the codec's tag, the frame rate or the pixel aspect.
        own, tags = video.codec_context, _TAGS.get(codec.name, (codec.codec_tag,))
        own.codec_tag = codec.codec_tag if codec.codec_tag in tags else tags[0]
        own.framerate = source.format.rate
        if template.sample_aspect_ratio:
            own.sample_aspect_ratio = template.sample_aspect_ratio

        def moved() -> Iterator[Any]:
            for packet in pictures:
                packet.stream = video
                yield packet

        heard = stretches if with_sound else []
        sounds = (
            add_uncompressed_sound(output, heard)
            if target.suffix == ".mov"
            else [add_sound(output, heard, files)]
        )
        for packet in heapq.merge(moved(), *sounds, key=lambda each: each.dts * each.time_base):
            stop_if_told()
            output.mux(packet)
