"""`rpca batch` on local workers."""

import csv
import os
import shutil
import signal
from pathlib import Path

import psutil
import pytest

from rpca_cli import evaluate
from rpca_cli.batch.discovery import discover
from tests.footage import ffmpeg
from tests.sequences import save_changedetection, save_frames
from tests.support import (
    assert_group_ends,
    assert_refused,
    read_json,
    rpca,
    start,
    succeed,
    wait_for,
)


def place(clip, *names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(clip, name)


def statuses(folder="out"):
    return {row["output"]: row["status"] for row in read_json(f"{folder}/summary.json")["files"]}


@pytest.mark.slow
def test_a_folder_as_people_keep_it(clip):
    place(clip, "in/a.mp4", "in/B.MP4", "in/=1+1.mp4", "in/day 2/a.mp4", "in/._a.mp4")
    ffmpeg("-i", clip, "in/a.avi")
    for name in ("broken.mp4", "notes.txt", "a.jpg", "Thumbs.db"):
        Path("in", name).write_text("no video")

    for good in ("done", "skipped"):
        result = rpca("batch", "in", "--recursive", "-o", "in/out", "--jobs", 2)
        assert result.returncode == 1
        assert "error: broken.mp4: " in result.stderr
        names = ["a.mp4", "a.avi", "B.MP4", "=1+1.mp4", "day 2/a.mp4"]
        assert statuses("in/out") == dict.fromkeys(names, good) | {"broken.mp4": "failed"}

    with Path("in/out/summary.csv").open(newline="") as file:
        rows = {row["output"]: row for row in csv.DictReader(file)}
    assert rows["'=1+1.mp4"]["frames"] == "40"
    assert 0.02 < float(rows["a.mp4"]["motion"]) < 0.1
    assert float(rows["a.mp4"]["solve_seconds"]) > 0
    assert "not a video" in rows["broken.mp4"]["error"]
    assert Path("in/out/day 2/a.mp4/mask.mkv").exists()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["x"], ["a.mp4"]),
        (["x", "y"], ["x/a.mp4", "y/a.mp4"]),
        (["x/a.mp4", "x", "x/notes.txt"], ["a.mp4"]),
        (["*/a.mp4"], ["x/a.mp4", "y/a.mp4"]),
        (["x/**/*.mp4"], ["a.mp4", "deep/b.mp4"]),
    ],
)
def test_each_input_gets_a_folder_of_its_own(clip, given, expected):
    place(clip, "x/a.mp4", "y/a.mp4", "x/deep/b.mp4", "x/notes.txt")
    items = discover([Path(path) for path in given], Path("out"), recursive=False)
    assert [item.name.as_posix() for item in items] == expected


@pytest.mark.slow
def test_a_second_run_redoes_what_changed(clip):
    place(clip, "in/same.mp4", "in/edited.mp4", "in/incomplete.mp4")
    batch = ("batch", "in", "-o", "out", "--jobs", 1, "--outputs", "mask")
    succeed(*batch)
    ffmpeg("-i", clip, "-frames:v", 20, "in/edited.mp4")
    Path("out/incomplete.mp4/mask.mkv").unlink()

    succeed(*batch)
    assert statuses() == {"same.mp4": "skipped", "edited.mp4": "done", "incomplete.mp4": "done"}
    assert read_json("out/edited.mp4/report.json")["input"]["frames"] == 20

    succeed(*batch, "--sensitivity", 2)
    assert set(statuses().values()) == {"done"}


@pytest.mark.slow
def test_workers_divide_the_cores_and_memory(clip):
    place(clip, "in/a.mp4", "in/b.mp4")
    limits = ("--jobs", 2, "--threads", 4, "--max-memory", "2G")
    succeed("batch", "in", "-o", "out", "--outputs", "frames", *limits)
    settings = read_json("out/a.mp4/report.json")["settings"]
    assert (settings["threads"], settings["max_memory"]) == (2, 1 << 30)


@pytest.fixture
def busy(clip, long_clip):
    """A batch that has done its first file and is writing its second."""
    place(clip, "in/1.mp4", "in/3.mp4")
    place(long_clip, "in/2.mp4")
    process = start("batch", "in", "-o", "out", "--jobs", 1, "--outputs", "mask", "--quiet")
    wait_for(Path("out/2.mp4/.rpca-partial/mask.mkv").exists)
    return process


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_file(busy):
    max(psutil.Process(busy.pid).children(), key=lambda child: child.memory_info().rss).kill()
    assert "killed by SIGKILL" in busy.communicate(timeout=120)[1]
    assert busy.returncode == 1
    assert statuses() == {"1.mp4": "done", "2.mp4": "failed", "3.mp4": "done"}
    assert not Path("out/2.mp4").exists()


@pytest.mark.slow
def test_a_worker_that_is_ended_without_warning_leaves_nothing(busy):
    """Windows has no gentler way to stop one."""
    busy.send_signal(signal.SIGSTOP)
    max(psutil.Process(busy.pid).children(), key=lambda child: child.memory_info().rss).kill()
    busy.terminate()
    busy.send_signal(signal.SIGCONT)
    assert busy.communicate(timeout=60) == ("", "Interrupted.\n")
    assert list(Path("out").iterdir()) == [Path("out/1.mp4")]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_stopped_batch_goes_on_where_it_was(busy, number, clip):
    # Ctrl-C reaches the whole group, and a kill only the parent.
    (os.killpg if number == signal.SIGINT else os.kill)(busy.pid, number)
    assert "Traceback" not in busy.communicate(timeout=60)[1]
    assert busy.returncode == (130 if number == signal.SIGINT else -number)
    assert_group_ends(busy)

    # It was long only so that it could be caught.
    place(clip, "in/2.mp4")
    succeed("batch", "in", "-o", "out", "--jobs", 1, "--outputs", "mask")

    assert statuses() == {"1.mp4": "skipped", "2.mp4": "done", "3.mp4": "done"}
    assert not list(Path("out").rglob(".*"))


def test_refusals(clip):
    Path("none").mkdir()
    place(clip, "in/a.mp4")
    assert_refused(rpca("batch", "none", "-o", "out"), 1, "No videos", "--recursive")
    assert_refused(rpca("batch", "in", "-o", "in"), 1, "inputs' own names")
    assert_refused(rpca("batch", "in", "-o", "out", "--method", "alm", "--rank", 1), 2, "--rank")
    assert not Path("out").exists()


@pytest.mark.slow
def test_sequences_and_folders_of_frames():
    save_changedetection("in/shadow/a")
    save_frames("in/b")
    batch = ("batch", "in", "-r", "--jobs", 1, "--outputs", "mask", "--fps", 25)
    assert_refused(rpca("batch", "in/shadow", "-r", "-o", "in/shadow"), 1, "inputs' own names")

    result = succeed(*batch, "-o", "out")
    assert "warning: Passed over as a sequence's truth" in result.stderr
    assert len(read_json("out/summary.json")["passed_over"]) == 3
    assert evaluate("out/shadow/a", "in/shadow/a")["f_measure"] > 0.8

    Path("in/shadow/a/input/in000020.png").unlink()
    succeed(*batch, "-o", "out")
    assert statuses() == {"b": "skipped", "shadow/a": "done"}
