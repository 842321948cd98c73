"""`rpca separate`: its outputs, its options and what it refuses."""

import csv
import json
import os
import pty
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest

import rpca_cli
from rpca_cli import separate
from rpca_cli.scenes import Scene, Walker
from tests.footage import encode, f_measure, ffmpeg, filmed, watch
from tests.support import RPCA, assert_refused, contents, read_json, rpca, succeed

CONTRACT = {"background.mp4", "foreground.mp4", "mask.mkv", "background.png", "report.json"}


def score(folder, clip):
    return f_measure(
        *(watch(path, "gray").frames for path in (f"{folder}/mask.mkv", clip.parent / "truth.mkv"))
    )


def test_the_contract(clip):
    result = succeed("separate", clip, "--method", "gd", "--subsample", 0.2)

    assert set(contents("video_rpca")) == CONTRACT | {"report.html", "frames.csv", "events.json"}
    report = read_json("video_rpca/report.json")
    assert (report["schema_version"], report["method"]) == (1, "gd")
    assert [report["input"][key] for key in ("frames", "width", "height")] == [40, 128, 96]
    assert report["settings"]["subsample"] == 0.2
    assert all(report["timings"][s] > 0 for s in ("decode", "solve", "mask", "encode", "total"))
    assert (report["stop_reason"], report["warnings"]) == ("converged", [])
    assert len(report["history"]) == report["iterations"] > 0
    assert report["peak_memory_bytes"] > 1 << 20
    assert all(word in result.stdout for word in ("solve", "total", "video_rpca/mask.mkv"))
    assert "\x1b" not in result.stdout + result.stderr
    for name in ("background.mp4", "foreground.mp4"):
        with av.open(f"video_rpca/{name}") as video:
            codec = video.streams.video[0].codec_context
            assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
    assert set(np.unique(watch("video_rpca/mask.mkv", "gray").frames)) == {0, 255}


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["alm", "gd", "gd-partial", "riemannian", "double-threshold", "altproj"]
)
@pytest.mark.parametrize("variant", ["tuned", "paper"])
def test_every_method(clip, method, variant):
    result = separate(clip, "out", method=method, variant=variant, outputs="mask")
    if (method, variant) == ("gd-partial", "paper"):
        assert "too few times" in result.warnings[-1]
        separate(clip, "out", method=method, variant=variant, subsample=0.7, overwrite=True)
    # As published, a method takes in the walker who stands for over half of the clip.
    assert score("out", clip) > (0.88 if variant == "tuned" else 0.4)


def test_gd_partial_is_gd_on_a_fifth(clip):
    separate(clip, "named", method="gd-partial", lossless=True)
    separate(clip, "flagged", subsample=0.2, lossless=True)
    first, second = (watch(f"{name}/background.mkv").frames for name in ("named", "flagged"))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_what_the_extra_outputs_show():
    pictures = filmed(Scene(128, 96, 20))[0]
    np.save("scene.npy", pictures)
    separate("scene.npy", "out", outputs="all", lossless=True)

    back, front, overlay, beside = (
        watch(f"out/{name}.mkv").frames.astype(int)
        for name in ("background", "foreground", "overlay", "side-by-side")
    )
    mask, residual = (watch(f"out/{name}.mkv", "gray").frames for name in ("mask", "residual"))
    moving = mask > 0
    np.testing.assert_array_equal(front, pictures * moving[..., None])
    np.testing.assert_array_equal(beside, np.concatenate([pictures, back, front], axis=2))
    np.testing.assert_array_equal((overlay != pictures).any(axis=3), moving)
    np.testing.assert_array_equal(residual, np.abs(pictures - back).max(axis=3))
    np.testing.assert_array_equal(
        watch("out/foreground_alpha.mov", "rgba").frames,
        np.concatenate([front, mask[..., None]], 3),
    )
    factors = np.load("out/factors.npz", allow_pickle=False)
    planes = (factors["left"] @ factors["right"].T).T.reshape(20, 3, 96, 128)
    assert np.abs(planes.transpose(0, 2, 3, 1).clip(0, 255) - back).max() < 0.51


def test_outputs_choose_the_files(clip):
    separate(clip, "out", outputs="+overlay")
    assert CONTRACT | {"overlay.mp4"} < set(contents("out"))
    separate(clip, "out", outputs="mask", overwrite=True)
    assert set(contents("out")) == {"mask.mkv", "report.json"}


@pytest.mark.parametrize("span", [(10, 30), ("0.4s", "0:01.2")])
def test_start_end_scale_and_gray(clip, span):
    succeed("separate", clip, "--start", span[0], "--end", span[1], "--scale", 0.5, "--gray")
    frames = watch("video_rpca/background.mp4").frames
    assert frames.shape == (20, 48, 64, 3)
    assert np.ptp(frames, axis=3).max() == 0
    assert read_json("video_rpca/report.json")["input"]["first_frame"] == 10


def test_motion_is_exported_with_the_inputs_timestamps():
    walker = Walker(((0.1, -0.1), (0.3, 1.1), (0.7, 1.1), (0.9, -0.1)))
    pictures, _, truth = filmed(Scene(128, 96, 100, walkers=(walker,)))
    separate(encode(pictures, "late.mkv", "-c:v", "ffv1", "-output_ts_offset", 7), "out")

    with Path("out/frames.csv").open() as file:
        rows = np.array(list(csv.reader(file))[1:], float)
    np.testing.assert_allclose(rows[:, 1], 7 + np.arange(100) / 25)
    np.testing.assert_allclose(rows[:, 2], (truth > 0).mean(axis=(1, 2)), atol=0.01)
    first, second = read_json("out/events.json")["events"]
    times = [first["start"], first["end"], second["start"], second["end"]]
    np.testing.assert_allclose(times, [7.4, 8.2, 9.8, 10.6], atol=0.12)
    ys, xs = np.nonzero(truth[round((first["peak_time"] - 7) * 25)])
    box = [xs.min(), ys.min(), np.ptp(xs), np.ptp(ys)]
    np.testing.assert_allclose(first["boxes"], [box], atol=4)


def test_json_and_quiet(clip):
    printed = succeed("separate", clip, "--json").stdout
    assert json.loads(printed) == read_json("video_rpca/report.json")
    quiet = succeed("separate", clip, "--quiet", "--overwrite")
    assert quiet.stdout == quiet.stderr == ""


@pytest.mark.slow
def test_a_terminal_shows_progress_with_the_time_left(long_clip):
    ours, theirs = pty.openpty()
    pty.tty.tcsetwinsize(theirs, (24, 100))
    process = subprocess.Popen([*RPCA, "separate", long_clip, "--end", "800"], stderr=theirs)
    os.close(theirs)
    shown = b""
    with pytest.raises((OSError, EOFError)), os.fdopen(ours, "rb", 0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
        raise EOFError
    assert process.wait() == 0
    assert b"separating:" in shown
    assert b"/800 [00:0" in shown
    assert b"<00:" in shown


@pytest.mark.parametrize("frames", [1, 2])
def test_very_short_clips(frames):
    pictures = filmed(Scene(64, 48, frames, walkers=()))[0]
    separate(encode(pictures, "short.mkv", "-c:v", "ffv1"), "out", lossless=True)
    assert np.abs(watch("out/background.mkv").frames - pictures.astype(int)).mean() < 2
    assert not watch("out/mask.mkv", "gray").frames.any()


@pytest.mark.parametrize("method", ["gd", "gd-partial", "riemannian", "altproj", "alm"])
@pytest.mark.parametrize("name", ["black.mp4", "black.npy"])
def test_a_black_clip(method, name):
    black = np.zeros((10, 48, 64, 3), np.uint8)
    np.save(name, black) if name.endswith("npy") else encode(black, name)
    (warning,) = separate(name, "out", method=method, fps=25).warnings
    assert "every mask is empty" in warning
    for video in ("background.mp4", "foreground.mp4", "mask.mkv"):
        assert not watch(f"out/{video}").frames.any()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absent.mp4", "does not exist"),
        ("empty.mp4", "is empty"),
        ("notes.txt", "not a video"),
        ("junk.mp4", "not a video"),
        ("sound.wav", "audio but no video"),
    ],
)
def test_inputs_that_are_no_video(name, words):
    Path("empty.mp4").touch()
    Path("notes.txt").write_text("Some notes.\n" * 500)
    Path("junk.mp4").write_bytes(np.random.default_rng(0).bytes(5000))
    ffmpeg("-f", "lavfi", "-i", "sine=duration=0.2", "sound.wav")
    assert_refused(rpca("separate", name, "-o", "out"), 1, name, words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--method gdd", "Did you mean 'gd'"),
        ("--method alm --rank 2", "--rank makes no sense for alm"),
        ("--method altproj --subsample 0.5", "--subsample makes no sense"),
        ("--subsample 0", "above 0"),
        ("--subsample nan", "finite"),
        ("--rank two", "--rank"),
        ("--rank 41", "40 frames"),
        ("--outputs maks", "Did you mean 'mask'"),
        ("--start 9 --end 3", "no frames"),
        ("--roi 500,0,5,5", "outside"),
        ("--max-memory lots", "such as"),
        ("--nonsense", "--nonsense"),
    ],
)
def test_wrong_usage(clip, options, words):
    assert_refused(rpca("separate", clip, "-o", "out", *options.split()), 2, words)
    assert not Path("out").exists()


def test_the_library_raises_where_the_command_refuses(clip):
    with pytest.raises(rpca_cli.UsageError, match="Did you mean 'subsample'"):
        separate(clip, subsampel=0.2)
    with pytest.raises(rpca_cli.InputError, match="no frames from --start 40"):
        separate(clip, start=40)
    assert all(getattr(rpca_cli, name) for name in rpca_cli.__all__)
