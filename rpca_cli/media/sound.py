"""The sound of a stretch of a recording, as packets for an MP4."""

import contextlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import av
import numpy as np

from rpca_cli.media.decoding import open_container
from rpca_cli.media.frames import Pixels
from rpca_cli.media.recordings import Stretch
from rpca_cli.media.source import Source
from rpca_cli.media.video_file import VideoSource

_RATE, _AAC_FRAME = 48000, 1024
# In seconds. Sound is stored a little apart from its pictures, and a decoder needs a run-up.
_RUN_UP = 2
# In samples: containers that count in milliseconds place a packet only this well.
_JITTER = 2 * _RATE // 1000


def sound_of(source: Source) -> tuple[str, int] | None:
    """The codec and the number of channels of a file's first sound track."""
    if isinstance(source, VideoSource):
        with open_container(source.path) as container:
            if stream := _track(container):
                return stream.codec_context.name, stream.codec_context.channels
    return None


def _track(container: Any) -> Any:
    return next((stream for stream in container.streams.audio if stream.codec_context), None)


def packets_near(container: Any, stream: Any, start: Fraction) -> Iterator[Any]:
    """A stream's packets, from a little before `start` on, as far as they can be read."""
    target = round((start - _RUN_UP) * av.time_base)
    with contextlib.suppress(av.FFmpegError):
        if target > (container.start_time or 0):
            container.seek(target)
    with contextlib.suppress(av.FFmpegError, IndexError):
        yield from (packet for packet in container.demux(stream) if packet.size)


def add_sound(
    output: Any, stretches: Sequence[Stretch], files: contextlib.ExitStack
) -> Iterator[Any]:
    """Adds a track that begins with the first stretch. AAC from one file is copied."""
    sounds = [sound_of(stretch.source) for stretch in stretches]
    if not any(sounds):
        return iter(())
    if len(sounds) == 1 and sounds[0] and sounds[0][0] == "aac":
        container = files.enter_context(open_container(stretches[0].source.path))
        track = output.add_stream_from_template(_track(container), opaque=True)
        return _copied(container, stretches[0], track)
    layout = "mono" if all(sound[1] == 1 for sound in sounds if sound) else "stereo"
    return _encoded(stretches, output.add_stream("aac", _RATE, layout=layout))


def _copied(container: Any, stretch: Stretch, track: Any) -> Iterator[Any]:
    stream, last = _track(container), None
    start, end = (round(time / stream.time_base) for time in (stretch.start, stretch.end))
    for packet in packets_near(container, stream, stretch.start):
        if packet.pts is None or (last is not None and packet.pts <= last):
            continue
        if packet.pts >= end:
            return
        # A packet is decoded together with the one before, which the file then hides.
        if packet.pts + 2 * (packet.duration or 0) > start:
            last = packet.pts
            packet.pts = packet.dts = packet.pts - start
            packet.stream = track
            yield packet


def _encoded(stretches: Sequence[Stretch], track: Any) -> Iterator[Any]:
    done = 0
    for stretch in stretches:
        for samples in _samples(stretch, track.codec_context.layout):
            frame = av.AudioFrame.from_ndarray(
                np.ascontiguousarray(samples), "fltp", track.codec_context.layout
            )
            frame.sample_rate, frame.pts, frame.time_base = _RATE, done, Fraction(1, _RATE)
            done += frame.samples
            yield from track.encode(frame)
    yield from track.encode(None)


def _samples(stretch: Stretch, layout: Any) -> Iterator[Pixels]:
    """Exactly as long as the pictures, with silence where the file has no sound."""
    position, end = round(stretch.start * _RATE), round(stretch.end * _RATE)

    def silence(until: int) -> Iterator[Pixels]:
        for at in range(position, until, _AAC_FRAME):
            yield np.zeros((layout.nb_channels, min(_AAC_FRAME, until - at)), np.float32)

    for begins, samples in _decoded(stretch, layout):
        if begins >= end or position == end:
            break
        begins = position if abs(begins - position) <= _JITTER else begins
        yield from silence(begins)
        position = max(position, begins)
        if (wanted := samples[:, position - begins : end - begins]).size:
            position += wanted.shape[1]
            yield wanted
    yield from silence(end)


def _decoded(stretch: Stretch, layout: Any) -> Iterator[tuple[int, Pixels]]:
    if sound_of(stretch.source) is None:
        return
    resampler = av.AudioResampler("fltp", layout, _RATE)
    with open_container(stretch.source.path) as container:
        for packet in packets_near(container, _track(container), stretch.start):
            # A damaged packet becomes silence.
            with contextlib.suppress(av.FFmpegError, ValueError):
                for frame in (each for own in packet.decode() for each in resampler.resample(own)):
                    if frame.time is not None:
                        yield round(frame.time * _RATE), frame.to_ndarray()
