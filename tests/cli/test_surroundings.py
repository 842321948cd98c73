"""Streams that fail, paths that the system refuses, and the ways of Windows and macOS."""

import errno
import multiprocessing.connection
import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from unittest import mock

import pytest

import rpca_cli
from rpca_cli import workers
from rpca_cli.batch.discovery import discover, from_common_folder
from rpca_cli.cli.app import run
from tests.support import ROOT, RPCA, assert_refused, read_json, rpca

pytestmark = pytest.mark.slow

CLIP = ROOT / "tests/stored/v1/clip.mp4"
LONG = "n" * 300


def redirected(redirection, *arguments):
    return rpca(*arguments, prefix=["sh", "-c", f'exec "$@" {redirection}', "sh"])


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["separate", CLIP, "--json"]])
@pytest.mark.parametrize(
    ("redirection", "cause"), [(">&-", "Bad file"), (">/dev/full", "No space")]
)
def test_a_standard_output_that_cannot_be_written(arguments, redirection, cause):
    if "full" in redirection and not Path("/dev/full").exists():
        pytest.skip("needs /dev/full")
    assert_refused(redirected(redirection, *arguments), 1, "standard output", cause)


def test_a_reader_that_has_left_is_no_news():
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run([*RPCA, "--help"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")


def test_a_quiet_batch_needs_no_streams():
    assert redirected("<&- >&- 2>&-", "batch", CLIP, "-o", "out", "--quiet").returncode == 0
    assert read_json("out/summary.json")["done"] == 1


@pytest.mark.parametrize(
    "bad", ["loop", "loop/a.mp4", LONG, f"{LONG}/a.mp4"], ids=lambda x: x[-11:]
)
@pytest.mark.parametrize(
    "command",
    [
        "separate BAD",
        "separate clip.mp4 -o BAD",
        *(
            f"separate clip.mp4 --{flag} BAD"
            for flag in ("config", "model", "save-model", "background", "ignore")
        ),
        "batch BAD -o out",
        "batch clip.mp4 -o BAD",
        "batch clip.mp4 -o out --model BAD",
        "compare BAD",
        "compare clip.mp4 -o BAD",
        "compare clip.mp4 --truth BAD",
        "decompose BAD",
        "decompose table.csv -o BAD",
        "demo -o BAD",
        "evaluate BAD clip.mp4",
        "evaluate clip.mp4 BAD",
        "reproduce candes-table1 -o BAD",
        "reproduce yi-figure2 --quick --clip BAD",
    ],
)
def test_a_loop_of_links_or_a_name_that_is_too_long(command, bad, capsys, monkeypatch):
    shutil.copy(CLIP, "clip.mp4")
    Path("table.csv").write_text("2,5\n4,10\n1,2.5\n")
    Path("loop").symlink_to("loop")
    monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
    assert run([*command.replace("BAD", bad).split(), "--json"]) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert bad.split("/")[0] in line
    if "-o BAD" in command:
        assert os.strerror(errno.ELOOP if "loop" in bad else errno.ENAMETOOLONG) in line
    assert not list(Path().rglob(".*"))


def test_the_library_raises_its_own_errors_for_such_names():
    for job in (rpca_cli.evaluate, rpca_cli.separate):
        with pytest.raises(rpca_cli.RpcaError, match="too long"):
            job(LONG, CLIP)
    rpca_cli.separate(CLIP, "out", save_model="m" * 255)
    assert Path("m" * 255).stat().st_size > 0


def test_a_path_that_the_code_page_lacks():
    result = rpca("separate", CLIP, "-o", "映像", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert result.returncode == 0, result.stderr
    assert r"\u6620\u50cf" in result.stdout


def test_a_quoted_pattern_reaches_us_on_windows():
    script = """
import os, types, typer.core
typer.core.os = types.SimpleNamespace(**vars(os) | {"name": "nt"})
from rpca_cli.cli.main import main
main()
"""
    Path("frames").mkdir()
    for number in range(3):
        shutil.copy(CLIP.parent / "result/background.png", f"frames/{number}.png")
    subprocess.run([sys.executable, "-c", script, "separate", "frames/*.png", "-q"], check=True)
    assert read_json("frames_rpca/report.json")["input"]["frames"] == 3


def names_for(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    return [item.name.as_posix() for item in discover(list(map(Path, paths)), Path("out"), False)]


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["a/Clip.mp4", "b/clip.mp4"], ["a/Clip.mp4", "b/clip.mp4"]),
        (["a/\xe9.mp4", "b/e\u0301.mp4"], ["a/\xe9.mp4", "b/e\u0301.mp4"]),
        (["a/X.mp4", "a/x.mp4", "a/x (2).mp4"], ["X.mp4", "x (3).mp4", "x (2).mp4"]),
    ],
)
def test_names_that_some_disks_take_for_one(paths, expected):
    assert names_for(*paths) == expected


def test_such_names_are_kept_where_their_results_already_lie_apart():
    Path("out/Clip.mp4").mkdir(parents=True)
    if Path("out/clip.mp4").exists():
        pytest.skip("this disk ignores case")
    Path("out/clip.mp4").mkdir()
    assert names_for("a/Clip.mp4", "b/clip.mp4") == ["Clip.mp4", "clip.mp4"]


def test_inputs_on_several_drives():
    paths = map(PureWindowsPath, [r"C:\in\a.mp4", r"D:\in\a.mp4", r"\\nas\lab\a.mp4"])
    names = [name.as_posix() for name in from_common_folder(list(paths))]
    assert names == ["C/in/a.mp4", "D/in/a.mp4", "nas/lab/a.mp4"]


def test_more_workers_than_windows_can_wait_for(monkeypatch):
    def echo(target, args):
        """In place of a process, an answer that is ready at once."""
        args[1].send("done")
        return mock.Mock()

    def wait(pipes, timeout=None):
        assert len(pipes) <= 63
        return multiprocessing.connection.wait(pipes, timeout)

    monkeypatch.setattr(workers, "wait", wait)
    monkeypatch.setattr(multiprocessing.get_context("spawn"), "Process", echo)
    assert dict(workers.run_locally(str, range(100), 100)) == dict.fromkeys(range(100), "done")
