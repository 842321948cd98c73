"""What users stored with a release opens in every later one. Never regenerate these files."""

import os
import shutil

import pytest

from rpca_cli import evaluate, separate
from tests.support import ROOT, read_json, succeed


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
