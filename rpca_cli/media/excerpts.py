"""Writes a stretch of a recording as an MP4, from packets that are already encoded."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import av
from av.video.frame import PictureType

from rpca_cli.media.decoding import open_container
from rpca_cli.media.recordings import Stretch
from rpca_cli.media.sound import add_sound, packets_near
from rpca_cli.media.video_file import VideoSource
from rpca_cli.media.writing import open_output
from rpca_cli.signals import stop_if_told

# Frames that a copy may have to spare at each end: a usual run of B-frames.
_SPARE_FRAMES = 3
_COPIED_CODECS = ("h264", "hevc")


def copy_excerpt(stretch: Stretch, target: Path) -> bool:
    """False, with nothing written, unless the key frames allow a copy that fits the stretch."""
    source = stretch.source
    if not isinstance(source, VideoSource) or (index := source.timed_stream) is None:
        return False
    with open_container(source.path) as container:
        stream: Any = container.streams[index]
        if stream.codec_context.name not in _COPIED_CODECS:
            return False
        stamps, tick = _copyable(container, stream, stretch), stream.time_base
    if not stamps:
        return False
    spare = sum(stamp * tick >= stretch.end for stamp in stamps)
    start, end = stamps[0] * tick, stretch.end + spare / source.format.rate
    with open_container(source.path) as container, contextlib.ExitStack() as files:
        stream = container.streams[index]
        packets = packets_near(container, stream, stretch.start)
        packets = itertools.dropwhile(lambda packet: packet.pts != stamps[0], packets)
        heard = [stretch._replace(start=start, end=end)]
        _write(target, stream, _restamped(packets, stamps), heard, files)
    return True


def with_sound(silent: Path, stretches: Sequence[Stretch], target: Path) -> None:
    with open_container(silent) as container, contextlib.ExitStack() as files:
        stream = container.streams.video[0]
        packets = (packet for packet in container.demux(stream) if packet.size)
        _write(target, stream, packets, stretches, files)


def _copyable(container: Any, stream: Any, stretch: Stretch) -> list[int]:
    """In decoding order, the times of packets that hold the stretch and need no others."""
    tick, step = stream.time_base, 1 / stretch.source.format.rate
    start, end = round(stretch.start / tick), round(stretch.end / tick)
    earliest = start - (_SPARE_FRAMES + 0.5) * step / tick
    stamps: list[int] = []
    key, latest = None, -math.inf
    for packet in packets_near(container, stream, stretch.start):
        stop_if_told()
        if packet.pts is None or packet.is_corrupt:
            return []
        if packet.is_keyframe and earliest <= packet.pts <= start:
            stamps, key = [], packet
        elif packet.pts >= end and packet.pts > latest >= end - 1.5 * step / tick:
            break
        elif key is None and packet.pts > start + (_SPARE_FRAMES + 1) * step / tick:
            return []
        latest = max(latest, packet.pts)
        stamps += [packet.pts] if key else []
    inside = sum(start <= stamp < end for stamp in stamps)
    fits = inside == stretch.frames and sum(stamp >= end for stamp in stamps) <= _SPARE_FRAMES
    is_closed = fits and stamps[0] == min(stamps) and len(set(stamps)) == len(stamps)
    return stamps if is_closed and _is_whole_picture(stream, key) else []


def _is_whole_picture(stream: Any, key: Any) -> bool:
    """With intra refresh, a key frame only begins to build the picture."""
    try:
        frames = [*stream.codec_context.decode(key), *stream.codec_context.decode(None)]
    except av.FFmpegError:
        return False
    return len(frames) == 1 and frames[0].pict_type == PictureType.I and not frames[0].is_corrupt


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
    heard: Sequence[Stretch],
    files: contextlib.ExitStack,
) -> None:
    with open_output(target) as output:
        video = output.add_stream_from_template(template, opaque=True)
        video.time_base = template.time_base

        def moved() -> Iterator[Any]:
            for packet in pictures:
                packet.stream = video
                yield packet

        sound = add_sound(output, heard, files)
        for packet in heapq.merge(moved(), sound, key=lambda each: each.dts * each.time_base):
            stop_if_told()
            output.mux(packet)
