"""The chosen solver makes the background, and the background is clean."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import Solution, StopReason, separate
from rpca_cli.scenes import CROSSING, Scene, Walker
from rpca_cli.solvers import registry
from tests.footage import f_measure, filmed, watch

SCENE = Scene(240, 160, 60, seed=11)


def run(pictures, **options):
    np.save("scene.npy", pictures)
    report = separate("scene.npy", "out", overwrite=True, lossless=True, **options).report
    return report, watch("out/mask.mkv", "gray").frames, watch("out/background.mkv").frames


def stains(found, true):
    return (np.abs(found - true.astype(int)).max(axis=-1) > 20).mean()


class ReturnsItsStart:
    name, summary, accepts = "start", "", frozenset({"rank"})

    def __init__(self):
        self.matrices = []

    def solve(self, matrix, settings, start=None, callback=None):
        self.matrices.append(matrix)
        return Solution(start, 0, StopReason.CONVERGED, (), settings)


def use(monkeypatch, solver):
    monkeypatch.setattr(registry, "find_solver", lambda name: solver)
    return solver


@pytest.mark.slow
def test_without_the_solver_the_background_is_wrong(monkeypatch):
    pictures, backgrounds, _ = filmed(replace(SCENE, dusk=0.4))
    solved = np.abs(run(pictures)[2] - backgrounds.astype(int)).mean()
    use(monkeypatch, ReturnsItsStart())
    assert solved < 1 and 3 * solved < np.abs(run(pictures)[2] - backgrounds.astype(int)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("declares", [False, True])
def test_a_plug_in_gets_real_pixels_and_missing_entries_only_if_it_asks(monkeypatch, declares):
    pictures, _, truth = filmed(SCENE)
    grey, solver = pictures[..., 1], use(monkeypatch, ReturnsItsStart())
    solver.handles_missing = declares
    run(grey, fit_frames="all")

    matrix, pixels = solver.matrices[-1], grey.reshape(len(grey), -1).T
    missing = np.isnan(matrix)
    assert (type(matrix), matrix.dtype) == (np.ndarray, np.float32 if declares else np.uint8)
    np.testing.assert_array_equal(matrix[~missing], pixels[~missing])
    hidden = missing[truth.reshape(len(truth), -1).T > 0].mean()
    assert hidden > 0.9 if declares else hidden == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "windows"),
    [
        ({"fit_frames": 12}, [12]),
        ({"fit_frames": "all"}, [200]),
        ({"fit_frames": "all", "window": 90}, [90, 110]),
    ],
)
def test_fit_frames_sets_the_columns(options, windows):
    report, *_ = run(filmed(Scene(96, 64, 200))[0], **options)
    assert [window["sampled_frames"] for window in report["windows"]] == windows


@pytest.mark.slow
def test_the_scene_is_found_under_clutter_that_hides_it_most_of_the_time():
    pictures, backgrounds, _ = filmed(replace(SCENE, walkers=()))
    generator = np.random.default_rng(0)
    places, steps = generator.uniform(0, 240, (24, 2)), generator.uniform(-9, 9, (24, 2))
    for index, picture in enumerate(pictures[:50]):
        for centre in ((places + index * steps) % (240, 160))[: 4 * (50 - index)].astype(int):
            cv2.circle(picture, centre, 32, (40, 100, 30), -1)
    assert stains(run(pictures)[2], backgrounds) < 0.002


@pytest.mark.slow
def test_something_that_fills_most_of_the_view_is_neither_light_nor_a_cut():
    pictures, backgrounds, truth = filmed(replace(SCENE, walkers=()))
    pictures[30:50, :, 40:200], truth[30:50, :, 40:200] = (24, 22, 40), 255
    report, masks, found = run(pictures)
    assert len(report["windows"]) == 1
    assert f_measure(masks, truth) > 0.97
    assert stains(found, backgrounds) < 0.002


@pytest.mark.slow
def test_a_lamp_that_lights_part_of_the_scene_is_background():
    pictures, backgrounds, truth = filmed(replace(SCENE, walkers=(CROSSING,)))
    down, across = np.indices((160, 240))
    light = np.full((60, 160, 240, 1), 0.3)
    light[20:35, ..., 0] += 0.7 * np.exp(-((down - 70) ** 2 + (across - 60) ** 2) / 1200)
    _, masks, found = run(np.uint8(pictures * light))
    assert f_measure(masks, truth) > 0.85
    assert stains(found, backgrounds * light) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("moment", [2, 30, 58])
def test_one_knock_costs_nothing(moment):
    pictures, _, truth = filmed(replace(SCENE, width=260, height=180))
    pictures, truth = (
        np.concatenate([each[:moment, :160, :240], each[moment:, 4:164, 6:246]])
        for each in (pictures, truth)
    )
    masks = run(pictures)[1]
    assert f_measure(masks, truth) > 0.92
    assert (masks > truth).mean(axis=(1, 2)).max() < 0.01


@pytest.mark.slow
def test_someone_who_stays_for_two_windows_does_not_melt():
    staying = Walker(((0.2, -0.1), (0.25, 0.4), (0.95, 0.4), (1, 1.1)))
    pictures, _, truth = filmed(Scene(160, 120, 160, walkers=(staying,)))
    assert f_measure(run(pictures, window=40)[1][120:150], truth[120:150]) > 0.9


@pytest.mark.slow
def test_the_report_shows_the_components_and_their_weights():
    report, *_ = run(filmed(replace(SCENE, dusk=0.5))[0])
    weights = report["components"]["weights"]
    assert len(weights) == report["windows"][0]["rank"] > 1
    assert weights[0][0] > 1.1 * weights[0][-1]
    assert Path("out/report.html").read_text("utf-8").count('alt="component ') == len(weights)
