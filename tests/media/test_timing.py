"""Animations, streams without a rate, high-speed video, and starting midway."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, features

from rpca_cli import separate
from rpca_cli.media.writing.videos import join_videos
from rpca_cli.scenes import Scene
from tests.footage import encode, ffmpeg, filmed, watch
from tests.media.reading import read

PICTURES = filmed(Scene(64, 48, 60))[0]
DURATIONS = [100, 40, 40, 250, 100, 70]
X264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-x264-params")
X265 = ("-c:v", "libx265", "-pix_fmt", "yuv420p", "-preset", "ultrafast", "-x265-params")


def animate(name, **options):
    first, *rest = map(Image.fromarray, PICTURES[: 10 * len(DURATIONS) : 10])
    first.save(name, save_all=True, append_images=rest, **({"duration": DURATIONS} | options))
    return name


@pytest.mark.parametrize("name", ["a.webp", "a.png", "a.apng", "a.gif", "a.avif"])
def test_animations_keep_each_frames_time(name):
    if name == "a.avif" and "avif" not in features.get_supported_modules():
        pytest.skip("this Pillow writes no AVIF")
    result = separate(animate(name), "out", outputs="mask")
    assert result.warnings == []
    assert_allclose(watch("out/mask.mkv").times, np.cumsum([0, *DURATIONS[:-1]]) / 1000, atol=1e-6)
    assert result.report["input"]["duration"] == pytest.approx(0.6)
    assert result.report["windows"][0]["sampled_frames"] == len(DURATIONS)


@pytest.mark.parametrize("path", ["in", "in/a.png"])
def test_the_still_of_an_animated_png_is_no_frame(path):
    Path("in").mkdir()
    animate("in/a.png", default_image=True, duration=100)
    assert_array_equal(read(path).frames, PICTURES[10::10])


def test_a_still_is_called_one():
    assert "single frame" in separate(encode(PICTURES[:1], "a.png"), outputs="mask").warnings[0]


def test_a_cut_animation():
    data = Path(animate("a.png")).read_bytes()
    Path("a.png").write_bytes(data[: len(data) * 6 // 10])
    assert "missing" in read("a.png").warnings


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.hevc", (*X265, "vui-timing-info=0")),
        ("a.mjpeg", ()),
        ("a.bin", ("-f", "image2pipe", "-c:v", "mjpeg")),
    ],
)
def test_a_stream_without_a_rate(name, options):
    result = separate(encode(PICTURES[:20], name, *options), "out", outputs="mask")
    assert ["--fps" in warning for warning in result.warnings] == [True]
    assert result.report["windows"][0]["sampled_frames"] == 20
    given = read(name, fps=10)
    assert (given.times[-1], given.warnings) == (1.9, "")


@pytest.mark.parametrize("name", ["a.h264", "a.hevc", "a.m2v"])
def test_a_stream_that_states_its_rate(name):
    found = read(encode(PICTURES[:5], name, "-r", 50, "-pix_fmt", "yuv420p"))
    assert (found.format.rate, found.warnings) == (50, "")


@pytest.mark.parametrize(
    ("name", "rate"), [("a.avi", 1000), ("a.mov", 5000), ("a.mp4", 100_000), ("a.mkv", 4000)]
)
def test_high_speed(name, rate):
    source = ("-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "64x48", "-r", rate, "-i", "-")
    ffmpeg(*source, "-c:v", "libx264", "-pix_fmt", "yuv420p", name, stdin=PICTURES.tobytes())
    result = separate(name, "out", outputs="mask,foreground")
    assert (result.report["input"]["fps"], result.warnings) == (rate, [])
    for video in ("mask.mkv", "foreground.mp4"):
        assert_allclose(watch(result.files[video]).times, np.arange(60) / rate, atol=1e-6)


@pytest.mark.slow
def test_high_speed_by_fps_and_in_parts():
    video = encode(PICTURES, "a.mkv", "-c:v", "mjpeg")
    result = separate(video, "out", outputs="mask", fps=20_000)
    assert result.report["windows"][0]["sampled_frames"] == 60
    join_videos([result.files["mask.mkv"]] * 2, [0, 60 / 20_000], Path("both.mkv"))
    assert_allclose(watch("both.mkv").times, np.arange(120) / 20_000, atol=1e-6)
    assert read("both.mkv").format.rate == 20_000


@pytest.mark.parametrize(
    ("codec", "options", "trimmed"),
    [
        *(
            (codec, options, trimmed)
            for codec in (X264, X265)
            for options in ("open-gop=1:b-adapt=0:scenecut=0:bframes=4", "open-gop=0")
            for trimmed in (False, True)
        ),
        (X264, "intra-refresh=1", False),
        (X264, "intra-refresh=1", True),
        (X265, "intra-refresh=1", False),
    ],
)
def test_starting_midway_gives_the_same_frames(codec, options, trimmed):
    path = encode(PICTURES, "a.mkv" if trimmed else "a.mp4", *codec, f"keyint=12:{options}")
    if trimmed:
        ffmpeg("-i", path, "-ss", 0.2, "-c", "copy", path := "b.mkv")
    whole = read(path)
    for start in (13, 24, 30):
        part = read(path, start=start)
        assert (part.numbers, part.times) == (whole.numbers[start:], whole.times[start:])
        assert_array_equal(part.frames, whole.frames[start:])


def test_a_video_that_opens_in_grey():
    with Path("a.mjpeg").open("wb") as stream:
        for number, picture in enumerate(map(Image.fromarray, PICTURES)):
            (picture if number else picture.convert("L")).save(stream, "JPEG")
    assert read("a.mjpeg").format.channels == 3
