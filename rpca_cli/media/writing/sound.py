"""The sound of a stretch of a recording, as packets for an MP4 or a QuickTime file."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.stream import Disposition
from numpy.typing import NDArray

from rpca_cli.media.source import Source, Stretch
from rpca_cli.media.video.decoding import open_container

# Channels by samples, in float32.
Samples = NDArray[Any]
_RATE, _AAC_FRAME = 48000, 1024
# In seconds. Sound is stored a little apart from its pictures, and a decoder needs a run-up.
_RUN_UP = 2
# In samples: containers that count in milliseconds place a packet only this well.
_JITTER = 2 * _RATE // 1000
# In samples. Packet times that jitter return within this; a longer offset is a gap.
_WOBBLE_SPAN = _RATE
# In samples: sound may drift this far from its pictures before anyone sees it.
_DRIFT = 45 * _RATE // 1000


def sound_of(source: Source) -> tuple[str, int] | None:
    """The codec and the number of channels of a file's main sound track."""
    if source.stream_index is not None:
        with open_container(source.path) as container:
            if stream := _track(container):
                return stream.codec_context.name, stream.codec_context.channels
    return None


def _tracks(container: Any) -> list[Any]:
    """The sound tracks, with the default one first."""
    tracks = (stream for stream in container.streams.audio if stream.codec_context)
    return sorted(tracks, key=lambda each: not each.disposition & Disposition.default)


def _track(container: Any) -> Any:
    return next(iter(_tracks(container)), None)


def _layouts(source: Source) -> list[Any]:
    """The channels of each sound track."""
    if source.stream_index is None:
        return []
    with open_container(source.path) as container:
        return [track.codec_context.layout for track in _tracks(container)]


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
    """Adds a track that begins with the first stretch. Unbroken AAC from one file is copied."""
    sounds = [sound_of(stretch.source) for stretch in stretches]
    if not any(sounds):
        return iter(())
    if len(sounds) == 1 and sounds[0] and sounds[0][0] == "aac" and _is_unbroken(stretches[0]):
        container = files.enter_context(open_container(stretches[0].source.path))
        track = output.add_stream_from_template(_track(container), opaque=True)
        return _copied(container, stretches[0], track)
    channels = max(sound[1] for sound in sounds if sound)
    layout = "mono" if channels == 1 else "stereo" if channels < 6 else "5.1"
    return _encoded(stretches, output.add_stream("aac", _RATE, layout=layout))


def add_uncompressed_sound(output: Any, stretches: Sequence[Stretch]) -> list[Iterator[Any]]:
    """Adds every track, with all of its channels, as 24-bit PCM."""
    layouts = max((_layouts(stretch.source) for stretch in stretches), key=len, default=[])
    return [
        _encoded(stretches, output.add_stream("pcm_s24le", _RATE, layout=layout), index)
        for index, layout in enumerate(layouts)
        if layout.nb_channels
    ]


def _packets_in(container: Any, stretch: Stretch) -> Iterator[Any]:
    """The stretch's packets, and one earlier, which AAC needs to decode the first."""
    stream = _track(container)
    codec, has_begun = stream.codec_context, False
    early = stretch.start - Fraction(2 * codec.frame_size, codec.sample_rate or 1)
    for packet in packets_near(container, stream, stretch.start):
        time = None if packet.pts is None else packet.pts * stream.time_base
        if time is not None and time >= stretch.end:
            return
        if has_begun := has_begun or time is None or time > early:
            yield packet


def _is_unbroken(stretch: Stretch) -> bool:
    """Whether each packet decodes and begins where the last ends. Browsers play them end to end."""
    with open_container(stretch.source.path) as container:
        codec, due = _track(container).codec_context, None
        size, stated = codec.frame_size, (codec.sample_rate, codec.channels)
        if not size or not codec.sample_rate:
            return False
        for packet in _packets_in(container, stretch):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                return False
            if packet.pts is None or any(
                (each.sample_rate, each.layout.nb_channels) != stated for each in frames
            ):
                return False
            time = packet.pts * packet.time_base
            due = min(time, stretch.start) if due is None else due
            if abs(time - due) * _RATE > _JITTER:
                return False
            due += Fraction(size, stated[0])
    return due is not None


def _copied(container: Any, stretch: Stretch, track: Any) -> Iterator[Any]:
    codec, due = _track(container).codec_context, None
    tick = Fraction(1, codec.sample_rate)
    for packet in _packets_in(container, stretch):
        if due is None:
            due = round((packet.pts * packet.time_base - stretch.start) / tick)
        packet.stream, packet.time_base, packet.duration = track, tick, codec.frame_size
        packet.pts = packet.dts = due
        due += codec.frame_size
        yield packet


def _encoded(stretches: Sequence[Stretch], track: Any, index: int = 0) -> Iterator[Any]:
    """The packets of `track`, made from each file's track of that index."""
    done = 0
    for stretch in stretches:
        for samples in _samples(stretch, track.codec_context.layout, index):
            frame = av.AudioFrame.from_ndarray(
                np.ascontiguousarray(samples.T).reshape(1, -1), "flt", track.codec_context.layout
            )
            frame.sample_rate, frame.pts, frame.time_base = _RATE, done, Fraction(1, _RATE)
            done += frame.samples
            yield from track.encode(frame)
    yield from track.encode(None)


def _samples(stretch: Stretch, layout: Any, index: int) -> Iterator[Samples]:
    """Exactly as long as the pictures, with silence where the file has no sound."""
    position, end = round(stretch.start * _RATE), round(stretch.end * _RATE)

    def silence(until: int) -> Iterator[Samples]:
        for at in range(position, until, _AAC_FRAME):
            yield np.zeros((layout.nb_channels, min(_AAC_FRAME, until - at)), np.float32)

    for begins, samples in _steadied(_decoded(stretch, layout, index)):
        if begins >= end or position == end:
            break
        yield from silence(begins)
        position = max(position, begins)
        if (wanted := samples[:, position - begins : end - begins]).size:
            position += wanted.shape[1]
            yield wanted
    yield from silence(end)


def _steadied(pieces: Iterator[tuple[int, Samples]]) -> Iterator[tuple[int, Samples]]:
    """Pieces of sound end to end, except where their stated times move and stay moved."""
    # Of each piece: the samples before it, and by how much its stated time is later than that.
    past: deque[tuple[int, int]] = deque()
    coming: deque[tuple[int, int, Samples]] = deque()
    total, shift = 0, None
    for piece in itertools.chain(pieces, [None]):
        if piece is not None:
            coming.append((total, piece[0] - total, piece[1]))
            total += piece[1].shape[1]
        while coming and (piece is None or total - coming[0][0] > _WOBBLE_SPAN):
            before, after = [each[1] for each in past], [each[1] for each in coming]
            # A gap only ever adds to the delay, so whatever takes from it is wobble.
            delays = np.array(before + after)
            wobble, least = (np.maximum.accumulate(delays) - delays).max(), min(after)
            if shift is None or max(after) < shift - _DRIFT:
                shift = least
            elif (
                after[0] - before[-1] > _JITTER and least - min(before) > wobble + _JITTER
            ) or least - shift > wobble + _DRIFT:
                shift = max(shift, least)
                past.clear()
            at, delay, samples = coming.popleft()
            past.append((at, delay))
            while at - past[0][0] > _WOBBLE_SPAN:
                past.popleft()
            yield at + shift, samples


def _decoded(stretch: Stretch, layout: Any, index: int) -> Iterator[tuple[int, Samples]]:
    """Pieces of sound and their stated times. One without a time follows the one before."""
    if index >= len(_layouts(stretch.source)):
        return
    following = round(stretch.source.start_time * _RATE)
    with open_container(stretch.source.path) as container:
        frames = _frames(packets_near(container, _tracks(container)[index], stretch.start))
        # A broadcast may change its rate or its channels midway.
        for _, alike in itertools.groupby(
            frames, lambda each: (each.format.name, each.layout.name, each.sample_rate)
        ):
            # Interleaved, since PyAV miscounts the planes of eight channels or more.
            resampler = av.AudioResampler("flt", layout, _RATE)
            for frame in itertools.chain(_mixable(alike, layout), [None]):
                if frame is not None:
                    following = following if frame.time is None else round(frame.time * _RATE)
                    frame.pts, frame.time_base = following, Fraction(1, _RATE)
                    following += round(frame.samples * _RATE / frame.sample_rate)
                for each in resampler.resample(frame):
                    samples = each.to_ndarray().reshape(each.samples, -1).T
                    yield round((each.time or 0) * _RATE), samples


def _mixable(frames: Iterator[Any], layout: Any) -> Iterator[Any]:
    """FFmpeg cannot mix channels that have no places, as a recorder's. Their mean stands in."""
    first = next(frames)
    frames = itertools.chain([first], frames)
    try:
        av.AudioResampler("fltp", layout, _RATE).resample(first)
    except av.FFmpegError:
        return map(_mono, frames)
    return frames


def _mono(frame: Any) -> Any:
    samples = frame.to_ndarray()
    channels = samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T
    mean = channels.mean(0, keepdims=True).astype(samples.dtype)
    mono = av.AudioFrame.from_ndarray(mean, frame.format.name, "mono")
    mono.sample_rate, mono.pts, mono.time_base = frame.sample_rate, frame.pts, frame.time_base
    return mono


def _frames(packets: Iterator[Any]) -> Iterator[Any]:
    for packet in packets:
        # A damaged packet becomes a gap.
        with contextlib.suppress(av.FFmpegError):
            yield from packet.decode()
