"""What users stored with a release opens in every later one. Never regenerate these files."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from rpca_cli import Settings, evaluate, separate
from rpca_cli.batch.tasks import Task
from tests.squares import snowy_night
from tests.support import ROOT, contents, read_json, succeed


@pytest.fixture(autouse=True, params=["v1"])
def stored(request, own_working_directory):
    shutil.copytree(ROOT / "tests/stored" / request.param, ".", dirs_exist_ok=True)
    # The time that the batch's state records; git does not keep it.
    os.utime("clip.mp4", ns=(10**18, 10**18))


def test_a_model():
    separate("clip.mp4", "out", model="model.npz")
    assert evaluate("out", "truth.mkv")["f_measure"] > 0.8


def test_a_config_and_a_batchs_state():
    succeed("batch", "clip.mp4", "-o", "batch", "--config", "config.toml")
    assert read_json("batch/summary.json")["skipped"] == 1


def test_a_report_is_read_and_keeps_its_fields():
    assert evaluate("batch/clip.mp4", "truth.mkv")["frames"] == 20
    old, new = read_json("batch/clip.mp4/report.json"), separate("clip.mp4", "out").report
    assert set(old) - {"batch"} <= set(new)
    for section in ("input", "output", "settings", "timings", "motion"):
        assert set(old[section]) <= set(new[section])


def test_a_batch_of_all_outputs_is_still_finished():
    assert Task(Path("clip.mp4"), Path(), Settings(outputs="all"), False).state() == read_json(
        "all-outputs-state.json"
    )


def test_clips_boxes_and_edits_keep_their_form_and_are_ours():
    old = contents("with-clips")
    events = read_json("with-clips/events.json")["events"]
    separate("clip.mp4", "with-clips", overwrite=True, outputs="clips,edl,boxes,events", pad=2)
    new = contents("with-clips")
    assert set(new) == set(old)
    assert new["boxes.csv"].splitlines()[0] == old["boxes.csv"].splitlines()[0]
    assert new["events.edl"] == old["events.edl"]
    assert set(events[0]) <= set(read_json("with-clips/events.json")["events"][0])


@pytest.mark.parametrize("version", [2, 3])
def test_a_model_of_a_later_version(version):
    separate("clip.mp4", "out", model=ROOT / f"tests/stored/v{version}/model.npz")
    assert evaluate("out", "truth.mkv")["f_measure"] > 0.8


def test_tracks_keep_their_form_and_are_ours():
    old, fields = contents("with-tracks"), set(read_json("with-tracks/report.json")["tracks"][0])
    report = separate("clip.mp4", "with-tracks", overwrite=True, outputs="tracks").report
    new = contents("with-tracks")
    assert new["tracks.csv"].splitlines()[0] == old["tracks.csv"].splitlines()[0]
    assert {row.count(b",") for each in (old, new) for row in each["tracks_mot.txt"].split()} == {9}
    assert fields <= set(report["tracks"][0])


def test_animals_and_dismissed_motion_keep_their_form_and_are_ours():
    shutil.copytree(ROOT / "tests/stored/v4/objects", "objects")
    old = contents("objects")
    old_report, old_events = (read_json(f"objects/{name}.json") for name in ("report", "events"))
    np.save("night.npy", snowy_night())
    options = {"fps": 10, "zone": "left=0,0,80,120", "calibrate": "10px=1cm", "animals": 1}
    report = separate("night.npy", "objects", overwrite=True, outputs="events", **options).report
    new = contents("objects")
    assert set(new) == set(old)
    for name in ("animals.csv", "tracks.csv"):
        assert new[name].splitlines()[0] == old[name].splitlines()[0]
    assert set(old_report["tracks"][0]) <= set(report["tracks"][0])
    assert set(old_events["dismissed"][0]) <= set(read_json("objects/events.json")["dismissed"][0])
