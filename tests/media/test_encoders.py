"""Packets that we make or repeat ourselves, read back by another FFmpeg."""

from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from rpca_cli.media.frames import FrameFormat, Timing
from rpca_cli.media.video import av_frames
from rpca_cli.media.writing.videos import Encoding, VideoWriter, join_videos
from tests.footage import ffmpeg, watch

pytestmark = pytest.mark.filterwarnings("error")


def write(name, kind, pictures, encoding):
    writer = VideoWriter(Path(name), kind, encoding)
    for number, pixels in enumerate(pictures):
        writer.write(pixels, Timing(number, Fraction(number, 25), Fraction(1, 25)))
    writer.finish()


def packets(name):
    with av.open(name) as container:
        return [bytes(packet) for packet in container.demux() if packet.size]


@pytest.fixture
def encoded(monkeypatch):
    """An item for each frame that was handed to FFmpeg's encoder."""
    handed, real = [], av_frames.to_av
    monkeypatch.setattr(av_frames, "to_av", lambda *given: handed.append(1) or real(*given))
    return handed


@pytest.mark.parametrize("size", [(8, 8), (65, 49), (9, 301), (1280, 720)])
def test_a_mask_has_the_bytes_that_ffmpeg_gives_it(size, encoded, monkeypatch):
    kind, draws = FrameFormat(*size).as_mask(), np.random.default_rng(0).random(size[::-1])
    blobs = cv2.GaussianBlur(draws, (0, 0), 4) > 0.51
    stripes = np.indices(draws.shape).sum(axis=0) % 2
    masks = np.uint8(
        255 * np.stack([blobs, draws < 0, draws < 0.01, draws < 0.5, stripes, draws < 1])
    )
    pictures = [mask.ravel() for mask in masks]

    write("ours.mkv", kind, pictures, Encoding(is_mask=True))
    assert len(encoded) == 1
    monkeypatch.setattr("rpca_cli.media.writing.videos.MaskPackets.like", lambda *_: None)
    write("theirs.mkv", kind, pictures, Encoding(is_mask=True))

    assert packets("ours.mkv") == packets("theirs.mkv")
    np.testing.assert_array_equal(watch("ours.mkv", "gray").frames, masks)


@pytest.mark.parametrize(("size", "threads"), [((96, 64), 1), ((96, 64), 3), ((65, 49), 1)])
def test_repeated_pictures_play_and_seek(size, threads, encoded):
    kind, lengths = FrameFormat(*size), [1, 40, 17, 3, 16, 230, 33, 1, 200]
    pictures = [np.full(kind.size, 128, np.uint8) for _ in lengths]
    for place, pixels in enumerate(pictures):
        kind.planes(pixels)[0][:, 7 * place : 7 * place + 7] = 220
    shown = np.repeat(np.arange(len(lengths)), lengths)

    write("out.mp4", kind, [pictures[place] for place in shown], Encoding(threads, qp=20))

    seen = watch("out.mp4", "gray")
    np.testing.assert_array_equal(seen.frames[:, 20].argmax(axis=1) // 7, shown)
    np.testing.assert_allclose(seen.times, np.arange(len(shown)) / 25, atol=1e-4)
    assert len(encoded) < len(shown) / 4
    assert ffmpeg("-v", "warning", "-i", "out.mp4", "-f", "null", "-").stderr == b""
    for number in (100, 260, 320, 530):
        ffmpeg("-ss", number / 25, "-i", "out.mp4", "-frames:v", 1, "one.png")
        assert abs(watch("one.png", "gray").frames[0].astype(int) - seen.frames[number]).max() <= 2


@pytest.mark.parametrize(("rate", "has_checksums"), [(25, True), (2000, False)])
def test_matroska_has_checksums_unless_its_header_is_patched(rate, has_checksums):
    step = Fraction(1, rate)
    layout = FrameFormat(16, 16, rate=1 / step, time_base=step).as_mask()
    writer = VideoWriter(Path("part.mkv"), layout)
    for number in range(3):
        writer.write(np.zeros(layout.size, np.uint8), Timing(number, number * step, step))
    writer.finish()
    join_videos([Path("part.mkv")] * 2, [0 * step, 3 * step], Path("whole.mkv"))

    for name, count in (("part.mkv", 3), ("whole.mkv", 6)):
        # A CRC-32 element would open the Info element, just before the unit of time.
        before_unit = Path(name).read_bytes().partition(b"\x2a\xd7\xb1\x83")[0]
        assert (before_unit[-6:-4] == b"\xbf\x84") == has_checksums
        with av.open(name) as container:
            times = [frame.time for frame in container.decode()]
        assert times == pytest.approx(np.arange(count) / rate)
