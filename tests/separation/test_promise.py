"""Robust PCA's promise: a small share of arbitrary corruption does not spoil the rest."""

import functools
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import separate
from rpca_cli.scenes import CROSSING, Scene, Walker
from tests.footage import encode, f_measure, filmed, watch
from tests.support import read_json, succeed

SCENE = Scene(160, 120, 60)


def separated(pictures, **options):
    np.save("scene.npy", pictures)
    result = separate("scene.npy", "out", overwrite=True, outputs="mask,events", **options)
    return watch("out/mask.mkv", "gray").frames, result


@functools.cache
def clean(seed):
    pictures = filmed(replace(SCENE, seed=seed))[0]
    return pictures, separated(pictures)[0]


def runs(result, key):
    return [(run["cause"], run["first_frame"], run["last_frame"]) for run in result.report[key]]


ANYTHING = {
    "a flat colour": lambda dice, frames: dice.integers(0, 256, 3),
    "noise": lambda dice, frames: dice.integers(0, 256, frames.shape),
    "a test card": lambda dice, frames: dice.integers(0, 256, (8, 3)).repeat(20, axis=0),
    "another view": lambda dice, frames: frames[0, ::-1],
    "a blur": lambda dice, frames: [cv2.blur(frame, (25, 25)) for frame in frames],
}


@pytest.mark.slow
@pytest.mark.parametrize("is_scattered", [False, True])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(ANYTHING)))
def test_replacing_frames_leaves_the_others_masks(seed, kind, is_scattered):
    (pictures, masks), dice = clean(seed % 2), np.random.default_rng(seed)
    replaced = dice.choice(60, 9, False) if is_scattered else dice.integers(51) + np.arange(9)
    pictures, kept = pictures.copy(), np.delete(np.arange(60), replaced)
    pictures[replaced] = ANYTHING[kind](dice, pictures[replaced])
    assert f_measure(separated(pictures)[0][kept], masks[kept]) > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "change",
    [np.s_[::-1], np.s_[:, :, ::-1], np.arange(60) // 4 * 4],
    ids=["reversed", "mirrored", "repeated"],
)
def test_masks_follow_their_frames(seed, change):
    pictures, masks = clean(seed)
    assert f_measure(separated(pictures[change])[0], masks[change]) > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("light", [{"lamp": 0.4}, {"clouds": 2}], ids=str)
def test_light_with_sharp_shadows_is_background(light):
    pictures, _, truth = filmed(replace(SCENE, **light))
    found, result = separated(pictures)
    assert f_measure(found, truth) > 0.88 and not result.report["doubtful"]


def test_lost_and_frozen_frames_are_listed_and_have_no_foreground():
    scene = replace(SCENE, frames=101, lost=(0.1, 0.2), frozen=(0.5, 0.8), walkers=(CROSSING,))
    pictures, _, truth = filmed(scene)
    found, result = separated(pictures, fps=10)
    assert runs(result, "ignored_frames") == [("no_view", 10, 19), ("frozen", 60, 79)]
    assert not found[10:20].any() and not found[60:80].any()
    assert f_measure(found[20:50], truth[20:50]) > 0.88
    assert any("frames 10 to 19" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_patrol_is_divided_where_the_camera_rests():
    walker = Walker(((0, 0.1), (1, 1.3)))
    scene = replace(SCENE, frames=90, pan=0.5, panning=(0.4, 0.6), walkers=(walker,))
    pictures, _, truth = filmed(scene)
    found, result = separated(pictures, fps=8)
    assert [each["camera"] for each in result.report["windows"]] == ["fixed", "moving", "fixed"]
    assert f_measure(found, truth) > 0.8


def test_a_picture_of_the_empty_scene_is_aligned_and_exposed_to_match():
    pictures, empty, truth = filmed(
        replace(
            SCENE,
            frames=20,
            walkers=(
                Walker(
                    ((0, 0.5), (1, 0.5)),
                ),
            ),
        )
    )
    cv2.imwrite("empty.png", np.roll(empty[0, ..., ::-1] * 0.8, (2, 3), (0, 1)).astype(np.uint8))
    assert f_measure(separated(pictures, background="empty.png")[0], truth) > 0.85


def test_a_model_of_a_scene_that_has_changed_is_called_doubtful():
    pictures = filmed(replace(SCENE, walkers=()))[0]
    separated(pictures, save_model="model.npz")
    pictures[:, :, :70] = pictures[:, ::-1, :70] // 2
    result = separated(pictures, model="model.npz", fps=10)[1]
    assert runs(result, "doubtful") == [("still_mask", 0, 59)]
    assert sum("stands still" in warning for warning in result.warnings) == 1


@pytest.mark.slow
def test_a_stream_learns_a_lamp_and_makes_no_event_of_it():
    pictures = filmed(replace(SCENE, frames=200, lamp=0.6, walkers=()))[0]
    video = encode(pictures, "in.mkv", "-crf", 16, "-pix_fmt", "yuv420p")
    with Path(video).open("rb") as stream:
        succeed("separate", "-", "-o", "out", "--outputs", "events", stdin=stream)
    assert read_json("out/events.json")["events"] == []


def test_a_blank_ground_is_a_view():
    noise = np.random.default_rng(0).normal(120, 1.5, (16, 120, 160))
    assert separated(noise.astype(np.uint8))[1].report["ignored_frames"] == []
