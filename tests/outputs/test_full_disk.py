"""A disk that really fills, at each stage of each command."""

import contextlib
import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rpca_cli import OutputError, decompose, separate
from rpca_cli.batch.joining import join_parts
from rpca_cli.jobs.separate import run_separation
from rpca_cli.pipeline.windows import Part
from rpca_cli.settings.video import Settings
from tests.support import ROOT, assert_refused, contents, rpca

pytestmark = pytest.mark.slow

CLIP = ROOT / "tests/stored/v1/clip.mp4"


@contextlib.contextmanager
def disk(limit):
    """A tmpfs called `disk`."""
    Path("disk").mkdir(exist_ok=True)
    command = ["mount", "-t", "tmpfs", "-o", limit, "tmpfs", "disk"]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        yield Path("disk")
    finally:
        subprocess.run(["umount", "--lazy", "disk"], check=True)


def video():
    return lambda: separate(CLIP, "disk/out", outputs="+factors", save_model="disk/model.npz")


def matrix():
    return lambda: decompose(np.ones((40, 30)), "disk/out")


def join():
    settings, parts = Settings(window=10), {Path("a"): Part(0, 10), Path("b"): Part(10)}
    for folder, part in parts.items():
        run_separation(CLIP, folder, settings, False, part=part)
    return lambda: join_parts(list(parts), Path("disk/out"), settings, False, CLIP, {})


@pytest.mark.parametrize("job", [video, matrix, join])
@pytest.mark.parametrize(("limit", "step"), [("size", 8192), ("nr_inodes", 1)])
def test_at_every_stage(job, limit, step):
    work = job()
    for room in itertools.count(step, step):
        with disk(f"{limit}={room}") as root:
            try:
                work()
            except OutputError as error:
                assert "No space left on device. Free some space" in str(error)
                assert list(root.iterdir()) == []
                continue
            sizes = {name: len(data) for name, data in contents(root).items()}
            break
    assert room > step
    work()
    whole = {name: len(data) for name, data in contents("disk").items()}
    # The reports hold timings, whose lengths vary.
    assert sizes.keys() == whole.keys()
    assert all(sizes[name] == whole[name] for name in whole if "report" not in name)


@pytest.mark.parametrize(
    "command",
    [
        ["separate", ROOT / "sample_videos/street/video.mp4", "--threads", 4],
        ["batch", CLIP],
        ["demo"],
        ["compare", CLIP, "--methods", "median"],
    ],
    ids=lambda command: command[0],
)
def test_a_disk_with_no_room_for_a_header(command):
    with disk("size=4096") as root:
        (root / "mine").write_text("mine")
        result = rpca(*command, "-o", "disk/out")
        assert_refused(result, 1, "Cannot write to disk/out: ", "Free some space")
        assert list(root.iterdir()) == [root / "mine"]
