"""Moving cameras, on generated footage with its true scene."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import UsageError, evaluate, separate
from rpca_cli.outputs import panorama
from rpca_cli.scenes import SAMPLES, Scene, street
from tests.footage import f_measure, filmed, watch
from tests.separation.test_background import ReturnsItsStart, use
from tests.support import ROOT

SAMPLE = ROOT / "sample_videos/panning"
SMALL = replace(SAMPLES["panning"], width=160, height=120, frames=40)


def run(pictures, **options):
    np.save("scene.npy", pictures)
    return separate("scene.npy", "out", overwrite=True, fps=25, **options).report


def panorama_errors(report, scene):
    """In grey levels, where the panorama is not transparent."""
    found = cv2.imread("out/panorama.png", cv2.IMREAD_UNCHANGED)
    true = street(
        np.random.default_rng(scene.seed), round(scene.width * (1 + scene.pan)), scene.height
    )
    shift = np.float32([[1, 0, 0], [0, 1, 0]])
    shift[:, 2] = report["panoramas"][0]["origin"]
    true = cv2.warpAffine(true, shift, found.shape[1::-1], borderMode=cv2.BORDER_REPLICATE)
    return np.abs(found[..., 2::-1] - true).mean(axis=2)[found[..., 3] > 0]


@pytest.mark.slow
def test_the_sample_is_followed_and_stitched(monkeypatch):
    report = separate(SAMPLE / "video.mp4", "out").report
    errors = panorama_errors(report, SAMPLES["panning"])

    assert (report["windows"][0]["camera"], report["warnings"]) == ("moving", [])
    assert evaluate("out", SAMPLE / "truth.mkv")["f_measure"] > 0.85
    assert evaluate("out", SAMPLE / "background.mp4")["mean_error"] < 3
    assert errors.size > 1.5 * 320 * 240
    assert errors.mean() < 3 and (errors > 40).mean() < 0.002
    assert 'id="panorama"' in Path("out/report.html").read_text("utf-8")

    use(monkeypatch, ReturnsItsStart()).handles_missing = True
    report = separate(SAMPLE / "video.mp4", "out", overwrite=True).report
    assert panorama_errors(report, SAMPLES["panning"]).mean() > 1.5 * errors.mean()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"subsample": 0.3}, {"method": "riemannian"}, {"gray": True}])
def test_every_output_and_other_solvers(options):
    pictures, _, truth = filmed(SMALL)
    report = run(pictures, outputs="+overlay,alpha,side-by-side,residual", **options)
    assert f_measure(watch("out/mask.mkv", "gray").frames, truth) > 0.75
    assert report["motion"]["events"] == 1
    assert all(Path("out", name).stat().st_size for name in report["files"])


@pytest.mark.parametrize("changes", [{}, {"shake": 0.01}])
def test_a_fixed_or_shaking_camera_is_not_moving(changes):
    report = run(filmed(Scene(160, 120, 40, **changes))[0])
    assert (report["windows"][0]["camera"], report["panoramas"]) == ("fixed", [])


def test_a_large_object_is_no_pan():
    pictures = filmed(Scene(160, 120, 60, walkers=()))[0]
    lorry = filmed(Scene(110, 100, 1, seed=9, walkers=()))[0][0, ::-1]
    for index, picture in enumerate(pictures[15:40]):
        picture[10:110, 2 * index : 2 * index + 110] = lorry
    assert run(pictures, outputs="mask")["windows"][0]["camera"] == "fixed"


@pytest.mark.slow
def test_frames_that_cannot_be_registered_are_named():
    pictures = filmed(SMALL)[0]
    pictures[18:22] = 128
    report = run(pictures, camera="moving", window=1000)
    assert any("could not be followed" in line and "18" in line for line in report["warnings"])
    assert not watch("out/mask.mkv", "gray").frames[18:22].any()


@pytest.mark.slow
def test_an_outgrown_canvas_begins_a_new_panorama(monkeypatch):
    monkeypatch.setattr(panorama, "MOST_PIXELS", 30_000)
    entries = run(filmed(SMALL)[0], outputs="panorama")["panoramas"]
    assert [entry["file"] for entry in entries[:2]] == ["panorama.png", "panorama_2.png"]
    assert entries[1]["first_frame"] == entries[0]["last_frame"] + 1


@pytest.mark.slow
def test_regions_are_in_the_frames_pixels():
    run(filmed(SMALL)[0], outputs="mask", roi="0,0,160,70")
    found = watch("out/mask.mkv", "gray").frames
    assert found[:, :70].any() and not found[:, 70:].any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "altproj"}, {"save_model": "m.npz"}])
def test_what_needs_a_fixed_camera_is_refused_or_warned_of(options):
    pictures = filmed(SMALL)[0]
    with pytest.raises(UsageError, match=r"altproj|--save-model"):
        run(pictures, camera="moving", **options)
    assert "pans or zooms" in " ".join(run(pictures, outputs="mask", **options)["warnings"])


def test_a_lone_thing_on_a_blank_ground_is_no_pan():
    frames = np.random.default_rng(0).integers(90, 100, (20, 48, 64), np.uint8)
    for index, frame in enumerate(frames):
        frame[20:30, 2 * index : 2 * index + 10] = 220
    assert run(frames)["windows"][0]["camera"] == "fixed"


def test_a_river_in_fog_is_no_pan():
    generator = np.random.default_rng(0)
    water = cv2.GaussianBlur(generator.normal(128, 40, (60, 400)), (0, 0), 4)
    frames = generator.normal(128, 1, (40, 120, 160))
    for index, frame in enumerate(frames):
        frame[60:] += water[:, 3 * index : 3 * index + 160] - 128
    assert run(frames.astype(np.uint8))["windows"][0]["camera"] == "fixed"
