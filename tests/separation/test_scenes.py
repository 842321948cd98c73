"""Each hard kind of scene, with the defaults."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

from rpca_cli import evaluate, separate
from rpca_cli.scenes import CROSSING, SAMPLES, Scene, Walker
from rpca_cli.separation.camera.alignment import Aligner
from tests.footage import f_measure, filmed, watch
from tests.support import ROOT

BASE = Scene(240, 160, 60, seed=11)
STANDING = Walker(((0, 0.4), (0.75, 0.4), (0.9, 1.2)))


def run(scene, **options):
    pictures, backgrounds, truth = filmed(scene)
    np.save("scene.npy", pictures)
    result = separate("scene.npy", "out", overwrite=True, fps=25, **options)
    return result, watch("out/mask.mkv", "gray").frames, truth, backgrounds


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"walkers": (STANDING,)},
        {"dusk": 0.6},
        {"lights_out": 0.4},
        {"ripples": 14, "walkers": (CROSSING, Walker(((0, -0.1), (1, 1.1))))},
        {"shadows": 0.12},
        {"shake": 0.006},
        {"noise": 7},
        {"width": 720, "height": 480, "frames": 30},
    ],
    ids=["stops", "dusk", "switch", "water", "shadows", "shake", "noisy", "large"],
)
def test_masks(changes):
    result, found, truth, _ = run(replace(BASE, **changes), outputs="mask")
    assert f_measure(found, truth) > 0.88
    assert result.warnings == []
    assert result.report["windows"][0]["stabilised"] == ("shake" in changes)


@pytest.mark.parametrize("changes", [{}, {"dusk": 0.5}, {"lights_out": 0.5}])
def test_nothing_moving_gives_an_empty_mask(changes):
    assert not run(replace(BASE, walkers=(), **changes), outputs="mask")[1].any()


def test_water_is_not_foreground():
    assert (run(replace(BASE, walkers=(), ripples=14), outputs="mask")[1] > 0).mean() < 1e-4


def test_a_coat_as_grey_as_the_street_leaves_one_whole_figure():
    hidden = replace(CROSSING, coat=(150, 150, 160), feet=0.9, size=0.4)
    _, found, truth, _ = run(replace(BASE, walkers=(hidden,)), outputs="mask")
    assert f_measure(found, truth) > 0.8
    assert cv2.connectedComponents(found[30])[0] == 2


@pytest.mark.slow
def test_someone_there_from_the_first_frame_leaves_no_ghost():
    _, found, truth, backgrounds = run(replace(BASE, walkers=(STANDING,)), lossless=True)
    error = np.abs(watch("out/background.mkv").frames - backgrounds.astype(int))
    assert f_measure(found[0], truth[0]) > 0.9
    assert error[:, truth[0] > 0].mean() < 1.5


@pytest.mark.slow
def test_a_shaken_background_is_in_the_inputs_coordinates():
    *_, backgrounds = run(replace(BASE, shake=0.006), lossless=True)
    error = np.abs(watch("out/background.mkv").frames - backgrounds.astype(int)).mean()
    assert error < np.abs(backgrounds - np.median(backgrounds, axis=0)).mean() / 2


def test_a_jolt_is_undone_where_the_corners_are_lost(monkeypatch):
    scene = next(Scene(360, 240, walkers=()).shots()).picture[..., 1]
    aligner, jolted = Aligner(scene[20:220, 20:300].copy()), scene[15:215, 32:312].copy()
    monkeypatch.setattr(aligner, "measure", lambda view: None)
    np.testing.assert_allclose(aligner.shake(jolted)[:2, 2] * (280, 200), (-12, 5), atol=0.5)


@pytest.mark.slow
def test_a_picture_of_the_empty_scene_reveals_who_never_moves():
    scene = replace(BASE, walkers=(Walker(((0, 0.4), (1, 0.4))),), dusk=0.2)
    Image.fromarray(next(scene.shots()).background).save("empty.png")
    assert not run(scene, outputs="mask")[1].any()
    assert f_measure(*run(scene, outputs="mask", background="empty.png")[1:3]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "panning"])
def test_the_samples(name):
    folder = ROOT / "sample_videos" / name
    separate(folder / "video.mp4", "out")
    assert evaluate("out", folder / "truth.mkv")["f_measure"] > 0.92
    assert evaluate("out", folder / "background.mp4")["mean_error"] < 1.5


@pytest.mark.slow
def test_sensitivity_orders_the_masks():
    areas = [run(BASE, outputs="mask", sensitivity=s)[1].mean() for s in (0.3, 1, 3)]
    assert areas[0] < areas[1] < areas[2]


@pytest.mark.slow
def test_min_area_drops_small_things():
    small = replace(CROSSING, size=0.15, feet=0.3)
    scene = replace(BASE, walkers=(small, Walker(((0, 0.1), (1, 0.9)))))
    assert run(scene, outputs="mask")[1][:, :60].any()
    _, found, truth, _ = run(scene, outputs="mask", min_area=400)
    assert not found[:, :60].any()
    assert f_measure(found[:, 60:], truth[:, 60:]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"roi": "0,0,120,160"}, {"ignore": ["120,0,60,160", "180,0,99,999"]}, {"roi": "left.png"}],
)
def test_regions(options):
    Image.fromarray(np.tile(np.arange(240) < 120, (160, 1))).save("left.png")
    _, found, truth, _ = run(BASE, outputs="mask", **options)
    assert not found[..., 120:].any()
    assert f_measure(found[..., :120], truth[..., :120]) > 0.9
