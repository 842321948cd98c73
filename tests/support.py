"""Helpers that tests in every folder share."""

import contextlib
import io
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import psutil
import pytest

from rpca_cli.cli.app import run

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RPCA = [sys.executable, "-m", "rpca_cli"]

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference clips in ../shared are not part of the repository"
)


def rpca(*arguments, alone=False, prefix=(), **keywords):
    """Run the command as a user would.

    A new process spends a second on imports and on loading kernels. So the command gets one only
    if it is to run `alone`, has a limit on its memory, or is given anything for `subprocess.run`.
    """
    if not (alone or prefix or keywords or "--max-memory" in arguments):
        return _in_this_process(list(map(str, arguments)))
    keywords.setdefault("timeout", 300)
    return subprocess.run(
        [*prefix, *RPCA, *map(str, arguments)],
        capture_output=True,
        text=True,
        check=False,
        **keywords,
    )


def _in_this_process(arguments):
    """Whatever a process would print is caught: by C libraries, warnings and logging too."""
    root, notices = logging.getLogger(), logging.getLogger("rpca_cli")
    with (
        _caught(1, "stdout") as stdout,
        _caught(2, "stderr") as stderr,
        warnings.catch_warnings(record=True) as warned,
        mock.patch.object(root, "handlers", []),
        mock.patch.object(notices, "handlers", []),
    ):
        level = notices.level
        try:
            code = run(arguments)
        finally:
            notices.setLevel(level)
        for each in warned:
            # Python shows a user neither of these, and pytest turns them on.
            if not issubclass(each.category, DeprecationWarning | ResourceWarning):
                print(f"{each.category.__name__}: {each.message}", file=sys.stderr)
    return subprocess.CompletedProcess(arguments, code, stdout.getvalue(), stderr.getvalue())


@contextlib.contextmanager
def _caught(descriptor, name):
    text, before = io.StringIO(), os.dup(descriptor)
    with tempfile.TemporaryFile("w+", 1, "utf-8", errors="backslashreplace") as file:
        os.dup2(file.fileno(), descriptor)
        try:
            with mock.patch.object(sys, name, file):
                yield text
        finally:
            os.dup2(before, descriptor)
            os.close(before)
        file.seek(0)
        text.write(file.read())


def with_rpca_on_path():
    """An environment in which a shell finds the installed command."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path}


def assert_refused(result, code, *words):
    """One line that holds `words`, the right exit code, and nothing on stdout."""
    assert result.returncode == code, result.stderr
    lines = [line for line in result.stderr.splitlines() if not line.startswith("Compiling")]
    assert len(lines) == 1, result.stderr
    assert lines[0].startswith("error: ")
    assert all(word in lines[0] for word in words), lines[0]
    assert result.stdout == ""


def succeed(*arguments, **keywords):
    result = rpca(*arguments, **keywords)
    assert result.returncode == 0, result.stderr
    return result


def start(*arguments):
    """Begin the command in a process group of its own, as a shell would."""
    return subprocess.Popen(
        [*RPCA, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
    return found


def assert_group_ends(process):
    """No process of a started command outlives it."""

    def is_member(other):
        with contextlib.suppress(OSError, psutil.Error):
            return os.getpgid(other.pid) == process.pid and other.status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not any(map(is_member, psutil.process_iter())), 30)


def read_json(path):
    """Strictly: NaN and Infinity fail the test."""
    return json.loads(Path(path).read_text("utf-8"), parse_constant=pytest.fail)


def contents(folder):
    """Every file under a folder, hidden ones too, with its bytes."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
