"""Generated twins of what footage suffers, and of what labs film."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.disturbances import DISTURBANCES
from rpca_cli import separate
from rpca_cli.scenes import CROSSING, Scene
from tests.footage import encode, f_measure, filmed, watch
from tests.support import read_json

SCENE = Scene(240, 160, 90, seed=11)


def masks_of(pictures, **options):
    np.save("scene.npy", pictures)
    result = separate("scene.npy", "out", overwrite=True, fps=25, outputs="mask,events", **options)
    return watch("out/mask.mkv", "gray").frames, result


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DISTURBANCES if "4K" not in name])
def test_a_disturbance_costs_little(name):
    pictures, _, truth = filmed(SCENE)
    pairs = DISTURBANCES[name].applied(zip(pictures, truth, strict=True), len(truth))
    pictures, truth = map(np.stack, zip(*pairs, strict=True))
    video = encode(pictures, "in.mp4", "-crf", DISTURBANCES[name].crf, "-pix_fmt", "yuv420p")
    separate(video, "out", outputs="mask")
    assert f_measure(watch("out/mask.mkv", "gray").frames, truth) > 0.85


def dots(shape, radius, contrast, count=6, frames=16, noise=1.5):
    generator = np.random.default_rng(0)
    places, steps = generator.uniform(0.2, 0.8, (count, 2)), generator.normal(0, 0.01, (count, 2))
    truth = np.zeros((frames, *shape), np.uint8)
    for index, mask in enumerate(truth):
        for centre in ((places + index * steps) * shape[::-1]).astype(int):
            cv2.circle(mask, centre, radius, 255, -1)
    grain = noise * generator.standard_normal(truth.shape, np.float32)
    return (120.5 + grain + truth * np.float32(contrast / 255)).astype(np.uint8), truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "radius", "contrast"),
    [((1080, 1920), 2, 90), ((1001, 1503), 6, -40), ((240, 320), 1, 80), ((424, 640), 3, 14)],
    ids=["lights", "odd-sized", "specks", "faint"],
)
def test_small_things_are_found_at_the_inputs_size(shape, radius, contrast):
    pictures, truth = dots(shape, radius, contrast)
    assert f_measure(masks_of(pictures)[0], truth) > 0.75


@pytest.mark.slow
def test_a_small_part_of_a_large_frame_keeps_its_edges():
    pictures, _, truth = filmed(replace(SCENE, frames=24, walkers=(CROSSING,)))
    margins = (0, 0), (500, 420), (900, 780)
    found, _ = masks_of(np.pad(pictures, (*margins, (0, 0)), constant_values=110))
    assert f_measure(found, np.pad(truth, margins)) > 0.85


@pytest.mark.slow
def test_min_area_counts_single_pixels():
    pictures, truth = dots((720, 1280), 2, 90)
    assert f_measure(masks_of(pictures, min_area=10)[0], truth) > 0.8
    assert not masks_of(pictures, min_area=30)[0].any()


@pytest.mark.slow
def test_a_clock_makes_no_event_unless_it_is_kept():
    pictures, _, truth = filmed(replace(SCENE, frames=250, walkers=()))
    pairs = DISTURBANCES["a burned-in clock"].applied(zip(pictures, truth, strict=True), 250)
    pictures = np.stack([picture for picture, _ in pairs])

    found, result = masks_of(pictures)

    ((x, y, width, height),) = result.report["windows"][0]["overlays"]
    assert x <= 6 and y <= 6 and 90 < width < 150 and height < 25
    assert not found.any()
    assert masks_of(pictures, keep_overlays=True, sensitivity=2)[0].any()


@pytest.mark.slow
def test_key_frames_make_no_event():
    pictures = filmed(replace(SCENE, walkers=(), noise=6))[0]
    separate(encode(pictures, "in.mp4", "-crf", 33, "-g", 20, "-pix_fmt", "yuv420p"), "out")
    assert read_json("out/events.json")["events"] == []


@pytest.mark.slow
def test_falling_snow_is_not_a_walker():
    pictures, _, truth = filmed(SCENE)
    pictures[np.random.default_rng(0).random(truth.shape) < 0.01] = 255
    assert f_measure(masks_of(pictures)[0], truth) > 0.88


@pytest.mark.slow
def test_a_shadow_that_the_pavement_shows_through_is_left_out():
    pictures, _, truth = filmed(replace(SCENE, shadows=0.4, noise=1))
    assert f_measure(masks_of(pictures)[0], truth) > 0.9


@pytest.mark.parametrize(
    ("changes", "words"), [({"walkers": ()}, "every mask is empty"), ({"noise": 60}, "fits badly")]
)
def test_a_useless_mask_gets_one_warning(changes, words):
    (warning,) = masks_of(filmed(replace(SCENE, frames=30, **changes))[0], tol=0.01)[1].warnings
    assert words in warning and "--" in warning


def test_a_model_of_another_view_gets_one_warning():
    pictures = filmed(replace(SCENE, frames=20))[0]
    np.save("other.npy", pictures[:, ::-1, ::-1])
    separate("other.npy", "fitted", save_model="model.npz", outputs="mask")
    (warning,) = masks_of(pictures, model="model.npz")[1].warnings
    assert "not to be seen in frames 0 to 19" in warning


def test_a_frame_without_colour_is_no_thing():
    pictures, _, truth = filmed(replace(SCENE, frames=30))
    pictures[7] = cv2.cvtColor(pictures[7], cv2.COLOR_RGB2GRAY)[..., None]
    assert f_measure(masks_of(pictures)[0], truth) > 0.85
