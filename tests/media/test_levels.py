"""Deep data are shown by the scene's own range, whatever the sensor's faults."""

import numpy as np
import pytest

from rpca_cli import separate
from rpca_cli.scenes import Scene
from tests.footage import f_measure, ffmpeg, filmed, watch
from tests.media.reading import read

PICTURES, _, MASKS = filmed(Scene(128, 96, 24, seed=2))
GRAIN = np.random.default_rng(0).normal(0, 2, MASKS.shape)
DIM = 20_000 + 2 * PICTURES.mean(axis=3) + GRAIN
SCATTERED = np.random.default_rng(1).random(DIM.shape) < 0.005
PLACES = {
    "pixel": np.s_[:, 5, 7],
    "corner": np.s_[:, 0, 0],
    "cluster": np.s_[:, 5:12, 7:14],
    "column": np.s_[:, :, 40],
    "border": np.s_[:, :6],
    "flickering": SCATTERED,
    "frame": np.s_[0],
}


def levels_of(stack):
    np.save("a.npy", stack)
    return read("a.npy").format.levels


@pytest.mark.parametrize("value", [0, 65535])
@pytest.mark.parametrize("place", PLACES)
def test_faults_do_not_set_the_limits(place, value):
    stack = DIM.astype("u2")
    clean = levels_of(stack)
    stack[PLACES[place]] = value
    assert levels_of(stack) == pytest.approx(clean, abs=0.1 * np.ptp(clean))


def test_a_stuck_cluster_in_a_scene_without_noise():
    stack = np.repeat(DIM[:1].astype("u2"), 5, axis=0)
    clean = levels_of(stack)
    stack[PLACES["cluster"]] = 65535
    assert levels_of(stack) == pytest.approx(clean, abs=0.1 * np.ptp(clean))


def test_a_small_bright_thing_sets_them():
    stack = (500 + GRAIN).astype("u2")
    for number, frame in enumerate(stack):
        frame[40:44, 4 * number : 4 * number + 4] = 3000
    assert 3000 < levels_of(stack)[1] < 4000


@pytest.mark.parametrize(
    ("dtype", "place", "value"),
    [
        ("u2", "cluster", 65535),
        ("f4", "flickering", np.nan),
        ("f8", "border", -1e300),
        ("f4", "pixel", 3e38),
        ("f4", "pixel", 1e7),
    ],
)
def test_masks_survive(dtype, place, value):
    stack = DIM.astype(dtype)
    stack[PLACES[place]] = value
    np.save("a.npy", stack)
    result = separate("a.npy", "out", outputs="mask", fps=25)
    assert f_measure(watch("out/mask.mkv", "gray").frames, MASKS) > 0.8
    assert bool(result.warnings) == (not abs(value) < 1e30)


def test_a_deep_video_that_opens_in_the_dark():
    stack = np.concatenate([DIM / 100, DIM / 100, DIM / 10])[:, :16, :16].astype("<u2")
    source = ("-f", "rawvideo", "-pix_fmt", "gray16le", "-s", "16x16", "-i", "-")
    ffmpeg(*source, "-c:v", "ffv1", "a.mkv", stdin=stack.tobytes())
    black, white = read("a.mkv").format.levels
    assert black <= stack.min() < stack.max() <= white
