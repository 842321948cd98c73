"""`rpca batch --scheduler`, against a real scheduler and worker processes on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from rpca_cli import separate
from rpca_cli.scenes import SAMPLES
from tests.footage import encode, filmed, watch
from tests.support import assert_refused, contents, read_json, rpca, start, succeed, wait_for

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed", reason="needs the cluster extra")


@contextlib.contextmanager
def cluster(workers, prefix=()):
    """Gives the scheduler's address and the workers' processes."""
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as scheduler:
        address = scheduler.scheduler_address
        command = [*prefix, sys.executable, "-m", "distributed.cli.dask_worker", address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        # Workers start elsewhere, so a relative path would not reach them.
        processes = [subprocess.Popen(command, cwd="/") for _ in range(workers)]
        try:
            wait_for(lambda: len(scheduler.scheduler.workers) == workers)
            yield address, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()


@pytest.fixture(scope="module")
def address():
    """Two workers, for the tests that leave them alive."""
    with cluster(2) as (address, _):
        yield address


def assert_same_result(folder, local):
    assert set(contents(folder)) == set(contents(local))
    for name in ("frames.csv", "events.json"):
        assert Path(folder, name).read_text() == Path(local, name).read_text()
    for name, tolerance in {"mask.mkv": 0, "background.mp4": 1, "foreground.mp4": 1}.items():
        ours, theirs = (watch(Path(place, name), "gray") for place in (folder, local))
        np.testing.assert_allclose(ours.times, theirs.times, atol=1e-6)
        assert np.abs(ours.frames - theirs.frames.astype(np.int16)).mean() <= tolerance


def test_files_and_the_parts_of_a_long_video_match_a_local_run(clip, long_clip, address):
    Path("in").mkdir()
    shutil.copy(clip, "in/short.mp4")
    shutil.copy(long_clip, "in/long.mp4")
    Path("in/bad.mp4").write_text("no video")
    options = ("--window", 60, "--end", 250, "--outputs", "+factors,arrays,mask-images")

    assert rpca("batch", "in", "-o", "out", "--scheduler", address, *options).returncode == 1
    rpca("batch", "in", "-o", "local", "--jobs", 1, *options)

    assert [read_json("out/summary.json")[key] for key in ("done", "failed")] == [2, 1]
    assert read_json("out/long.mp4/report.json")["parts"] == 2
    for name in ("short.mp4", "long.mp4"):
        assert_same_result(f"out/{name}", f"local/{name}")
    ours, theirs = (np.load(f"{place}/long.mp4/factors.npz") for place in ("out", "local"))
    np.testing.assert_allclose(ours["right_3"], theirs["right_3"], atol=1e-3)
    ours, theirs = (np.load(f"{place}/long.mp4/sparse.npy") for place in ("out", "local"))
    np.testing.assert_allclose(ours, theirs, atol=3)
    assert contents("out/long.mp4/masks") == contents("local/long.mp4/masks")
    page = Path("out/long.mp4/report.html").read_text("utf-8")
    viewer = json.loads(page.split('id="moments">')[1].split("</script>")[0])
    assert viewer["moments"][0]["frame"] == 0
    assert viewer["moments"][-1]["frame"] > 230


def test_the_parts_of_a_pan_match_a_local_run(address):
    frames = filmed(replace(SAMPLES["panning"], width=160, height=120, frames=80))[0]
    encode(frames, "pan.mp4", "-pix_fmt", "yuv420p")
    succeed("batch", "pan.mp4", "-o", "out", "--scheduler", address, "--window", 40)
    local = separate("pan.mp4", "local", window=40).report

    assert read_json("out/pan.mp4/report.json")["parts"] == 2
    assert [window["camera"] for window in local["windows"]] == ["moving"] * 2
    assert_same_result("out/pan.mp4", "local")


def test_killing_a_worker_loses_nothing(long_clip):
    def is_writing(process):
        return any(".rpca-partial" in f.path for f in psutil.Process(process.pid).open_files())

    with cluster(2) as (address, workers):
        span = ("--window", 200, "--end", 800)
        batch = start("batch", long_clip, "-o", "out", "--scheduler", address, *span)
        wait_for(lambda: is_writing(workers[0]))
        workers[0].kill()
        errors = batch.communicate(timeout=240)[1]

    assert batch.returncode == 0, errors
    assert read_json("out/long.mp4/report.json")["parts"] == 2
    separate(long_clip, "local", window=200, end=800)
    assert_same_result("out/long.mp4", "local")


def test_workers_stop_with_the_batch_and_leave_the_users_files(clip, long_clip, address):
    for window in (3000, 600):
        batch = start("batch", long_clip, "-o", "out", "--scheduler", address, "--window", window)
        wait_for(lambda: list(Path("out").glob("long.mp4/**/.rpca-partial/*.csv")))
        batch.send_signal(signal.SIGINT)
        assert batch.communicate(timeout=60) == ("", "Interrupted.\n")
        assert batch.returncode == 130
        assert not Path("out").exists()

    again = ("batch", clip, "-o", "out", "--scheduler", address, "--window", 10, "--overwrite")
    succeed(*again)
    assert not Path("out/long.mp4").exists()
    assert read_json("out/video.mp4/report.json")["parts"] == 2

    Path("out/video.mp4/background.png").write_text("mine")
    before = contents("out/video.mp4")
    assert "background.png was not written by rpca" in rpca(*again).stderr
    assert contents("out/video.mp4") == before


def test_a_worker_that_cannot_see_the_input_is_reported_first(clip):
    if os.geteuid() != 0 or not shutil.which("setpriv"):
        pytest.skip("needs root and setpriv, to start a worker with fewer rights")
    shutil.copy(clip, "private.mp4")
    Path("private.mp4").chmod(0)
    fewer_rights = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    with cluster(1, fewer_rights) as (address, _):
        result = rpca("batch", "private.mp4", "-o", "out", "--scheduler", address, alone=True)
    assert_refused(result, 1, "cannot see", "private.mp4")
    assert not Path("out").exists()


@pytest.fixture
def closed_port():
    """A port of ours on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


def test_an_unreachable_scheduler(clip, closed_port):
    result = rpca("batch", clip, "-o", "out", "--scheduler", closed_port, timeout=60)
    assert_refused(result, 1, "Cannot reach", closed_port)


def test_without_the_extra_the_message_has_the_command(clip, closed_port):
    Path("distributed.py").write_text("raise ImportError")
    batch = ("batch", clip, "-o", "out", "--outputs", "frames")
    assert_refused(rpca(*batch, "--scheduler", closed_port, alone=True), 1, "pip install")
    succeed(*batch, alone=True)
