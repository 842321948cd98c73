"""Windows, cuts, saved models and the memory limit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli import InputError, separate
from rpca_cli.media.frames import Frame, FrameFormat, Timing
from rpca_cli.pipeline.windows import SamplePlan, first_pass
from rpca_cli.scenes import Scene, Walker
from rpca_cli.separation.grids import Grids
from tests.footage import f_measure, ffmpeg, filmed, watch
from tests.support import assert_refused, read_json, rpca, succeed

PACING = Walker(tuple((turn / 6, (-0.1, 1.1)[turn % 2]) for turn in range(7)), feet=0.7, size=0.35)
WAITING = Walker(((0.1, -0.1), (0.15, 0.3), (0.62, 0.3), (0.7, 1.1)))


def masks(folder):
    return watch(f"{folder}/mask.mkv", "gray").frames


@pytest.mark.slow
def test_windows_follow_day_into_night_without_a_jump():
    pictures, backgrounds, truth = filmed(Scene(160, 120, 300, walkers=(PACING, WAITING), dusk=0.7))
    np.save("day.npy", pictures)
    separate("day.npy", "whole", outputs="mask")
    report = separate("day.npy", "parts", window=75, lossless=True).report

    assert [window["frames"] for window in report["windows"]] == [75] * 4
    assert f_measure(masks("parts"), truth) > f_measure(masks("whole"), truth) - 0.01
    error = watch("parts/background.mkv").frames - backgrounds.astype(float)
    jumps = np.abs(np.diff(error, axis=0)).mean(axis=(1, 2, 3))
    assert np.abs(error).mean() < 1.5
    assert jumps[74::75].max() < 1


@pytest.mark.slow
def test_a_cut_starts_a_new_model():
    first, second = (filmed(Scene(160, 120, 40, seed=seed)) for seed in (1, 2))
    np.save("cut.npy", np.concatenate([first[0], second[0][:, ::-1]]))
    windows = separate("cut.npy", "out").report["windows"]
    assert [(w["first_frame"], w["after_cut"]) for w in windows] == [(0, False), (40, True)]
    assert f_measure(masks("out"), np.concatenate([first[2], second[2][:, ::-1]])) > 0.9


@pytest.mark.slow
@given(st.integers(1, 400), st.integers(8, 150), st.integers(0, 500), st.integers(1, 16))
def test_windows_cover_every_frame_whatever_the_header_says(count, length, stated, full):
    kind = FrameFormat(8, 8)
    frames = (Frame.of(Timing(n, n, 1), kind, np.zeros(kind.size, np.uint8)) for n in range(count))
    reached = 0
    for window in first_pass(frames, Grids(kind), SamplePlan(16, full), length, 0, stated or None):
        assert window.first == reached
        own = window.samples[-window.own_samples :]
        assert min(window.frames, 4) <= len(own) <= 16
        assert 1 <= sum(sample.full is not None for sample in own) <= full
        assert len(window.samples) <= 16 + 3 * 2
        reached += window.frames
    assert reached == count


@pytest.mark.slow
@pytest.mark.parametrize("size", [(160, 120), (640, 480)])
def test_a_saved_model_serves_later_footage(size):
    pictures, _, truth = filmed(Scene(*size, 30, walkers=(PACING,)))
    np.save("first.npy", pictures)
    np.save("later.npy", np.uint8(pictures[[2, 2, 2]] * 0.8))
    separate("first.npy", save_model="camera.npz", outputs="mask")

    result = separate("later.npy", "out", model="camera.npz")

    assert result.report["stop_reason"] == "saved_model"
    assert f_measure(masks("out"), truth[[2, 2, 2]]) > 0.87


def test_models_that_do_not_fit_are_refused(clip):
    separate(clip, save_model="camera.npz")
    np.savez("pickled.npz", header=np.array([{}], object))
    with pytest.raises(InputError, match="128x96 colour frames, and these are 64x48"):
        separate(clip, "out", model="camera.npz", scale=0.5)
    with pytest.raises(InputError, match="not a whole rpca model"):
        separate(clip, "out", model="pickled.npz")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gd", "alm"])
def test_the_memory_limit_is_kept(clip, method):
    ffmpeg("-stream_loop", 4, "-i", clip, "-s", "800x600", "-preset", "ultrafast", "large.mp4")
    succeed("separate", "large.mp4", "--method", method, "--max-memory", "600M")
    assert read_json("large_rpca/report.json")["peak_memory_bytes"] < 600 << 20


def test_a_limit_that_cannot_be_kept_is_refused(clip):
    assert_refused(rpca("separate", clip, "--max-memory", "50M"), 1, "need about", "--max-memory")
