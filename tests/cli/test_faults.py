"""Runs that are stopped, starved or in each other's way."""

import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

from rpca_cli import OutputError, separate
from tests.support import (
    assert_group_ends,
    assert_refused,
    contents,
    read_json,
    rpca,
    start,
    succeed,
    wait_for,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def finished(clip, tmp_path_factory):
    return separate(clip, tmp_path_factory.mktemp("finished")).directory


@pytest.fixture
def earlier(finished):
    """A finished result in `out`, with a file of the user's beside it."""
    shutil.copytree(finished, "out")
    Path("out/notes.txt").write_text("mine")
    return contents("out")


def caught_writing(long_clip):
    process = start("separate", long_clip, "-o", "out", "--overwrite", "--quiet", "--end", 800)
    wait_for(Path("out/.rpca-partial/background.mp4").exists)
    return process


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_everything_as_it_was(long_clip, earlier, number):
    process = caught_writing(long_clip)
    os.killpg(process.pid, number)
    assert process.communicate(timeout=60) == ("", "Interrupted.\n")
    assert process.returncode == 130
    assert contents("out") == earlier
    assert_group_ends(process)


def test_what_a_killed_run_leaves_is_hidden_and_then_cleared(clip, long_clip, earlier):
    process = caught_writing(long_clip)
    process.kill()
    process.communicate()
    assert_group_ends(process)
    assert {k: v for k, v in contents("out").items() if not k.startswith(".")} == earlier

    succeed("separate", clip, "-o", "out", "--overwrite")

    assert sorted(path.name for path in Path("out").iterdir()) == sorted(earlier)


def test_a_run_killed_while_moving_its_files_is_completed(clip, earlier):
    separate(clip, "next", end=10)
    expected = contents("next") | {"notes.txt": b"mine"}
    Path("next/mask.mkv").replace("out/mask.mkv")
    Path("next").rename("out/.rpca-ready")
    assert_refused(rpca("separate", clip, "-o", "out"), 1, "--overwrite")
    assert contents("out") == expected


@pytest.mark.parametrize("room", [100, 20_000, 150_000])
def test_a_full_disk(long_clip, earlier, room):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    result = rpca("separate", long_clip, "-o", "out", "--overwrite", preexec_fn=limit)
    assert_refused(result, 1, "Cannot write to out", "Free some space")
    assert contents("out") == earlier


def test_a_folder_that_cannot_be_made(clip):
    Path("file").touch()
    assert_refused(rpca("separate", clip, "-o", "file/out"), 1, "Cannot write to file/out")


def test_a_folder_that_cannot_be_written(clip):
    Path("closed").mkdir(0o555)
    # Root may write anywhere, until it gives that right up.
    as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if as_user and not shutil.which("setpriv"):
        pytest.skip("running as root, without setpriv")
    result = rpca("separate", clip, "-o", "closed", prefix=as_user)
    assert_refused(result, 1, "Cannot write to closed", "Permission denied")


def test_a_second_run_into_one_folder_is_turned_away(clip, long_clip):
    first = caught_writing(long_clip)
    first.send_signal(signal.SIGSTOP)
    second = rpca("separate", clip, "-o", "out", "--overwrite")
    first.send_signal(signal.SIGCONT)
    first.communicate(timeout=200)
    assert_refused(second, 1, "Another run")
    assert first.returncode == 0
    assert read_json("out/report.json")["input"]["frames"] == 800


def test_results_are_replaced_only_when_asked(clip, earlier):
    assert_refused(rpca("separate", clip, "-o", "out", "--end", 5), 1, "--overwrite")
    assert contents("out") == earlier
    succeed("separate", clip, "-o", "out", "--end", 5, "--overwrite")
    assert read_json("out/report.json")["input"]["frames"] == 5
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("outputs", ["background", "mask"])
def test_an_output_never_replaces_the_input(earlier, outputs):
    Path("link.mp4").symlink_to("out/background.mp4")
    with pytest.raises(OutputError, match="would replace an input"):
        separate("link.mp4", "out", overwrite=True, outputs=outputs)
    assert contents("out") == earlier
