"""The shipped weights, on takes that were generated from seeds that they were not trained on."""

from dataclasses import replace
from importlib import resources

import cv2
import numpy as np
import pytest

from rpca_cli.scenes import CROSSING, Scene
from rpca_cli.separation.foreground.network import Evidence, objects_of, probability, standing_out
from rpca_cli.separation.foreground.residual import Residual
from tests.footage import f_measure, filmed
from tests.separation.test_promise import separated
from training.examples import OBJECT, UNSCORED, examples_of


def scores(example):
    """Hits and errors, of the network and of a plain threshold on the same residual."""
    residual = Residual(example.seen, example.expected, (16, 128))
    evidence = Evidence(residual, example.deviations[1].astype(np.float32), *example[3:5])
    plain = residual.z_scores(evidence.deviations).repeat(2, axis=0).repeat(2, axis=1) > 5
    masks = (
        objects_of(probability(evidence, standing_out(evidence))) > 0,
        cv2.medianBlur(plain.view("u1"), 5) > 0,
    )
    truth, scored = example.labels == OBJECT, example.labels != UNSCORED
    return [((mask & truth).sum(), ((mask != truth) & scored).sum()) for mask in masks]


@pytest.mark.slow
def test_the_weights_beat_a_threshold_on_new_takes():
    found = np.array([np.sum(list(map(scores, examples_of(seed))), axis=0) for seed in range(10)])
    hits, errors = found.T
    network, threshold = ((2 * hits + 1) / (2 * hits + errors + 1)).mean(axis=1)
    assert network > max(0.78, threshold + 0.03)


def test_the_weights_are_under_a_megabyte():
    weights = resources.files("rpca_cli.separation.foreground") / "network.npz"
    assert len(weights.read_bytes()) < 10**6


def test_a_bright_object_hides_no_faint_one():
    pictures, _, truth = filmed(Scene(160, 120, 30, walkers=(CROSSING,)))
    pictures = pictures // 4 + 40
    for number, picture in enumerate(pictures):
        picture[:10, 4 * number : 4 * number + 40] = 255
    assert f_measure(separated(pictures)[0][:, 14:], truth[:, 14:]) > 0.85


@pytest.mark.slow
def test_a_moving_cameras_clock_is_no_object():
    pictures = filmed(replace(Scene(240, 160, 50), pan=0.5, walkers=()))[0]
    for number, picture in enumerate(pictures):
        picture[3:20, 3:84] = 0
        cv2.putText(picture, f"23:59:{number // 2:02d}", (4, 17), 0, 0.6, (255,) * 3, 2)
    found, result = separated(pictures)
    (window,) = result.report["windows"]
    assert window["camera"] == "moving" and window["overlays"]
    assert not found[:, 3:20, 3:84].any()
