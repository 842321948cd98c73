"""Signals at the worst moments. benchmarks/interrupts.py tries the moments in between."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rpca_cli import separate
from tests.support import ROOT, contents

pytestmark = pytest.mark.slow

CLIP = ROOT / "tests/stored/v1/clip.mp4"

_SWALLOWED = """
    try:
        signal.raise_signal(number)
    except BaseException:
        pass
"""
_MISTAKEN_FOR_A_FAULT = (
    _SWALLOWED
    + """
    from rpca_cli import InputError
    raise InputError("The video is damaged.")
"""
)
# Python runs no handler while this derives its key, which takes hours.
_STUCK_IN_A_LIBRARY = """
    threading.Timer(0.1, os.kill, [os.getpid(), number]).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""


def interrupted(event, ending, mishap, number=signal.SIGINT):
    """Run `separate`, with `mishap` at the first audit event whose subject has this ending."""
    script = f"""
import hashlib, os, signal, sys, threading
def mishap(number):{mishap}
def hook(event, details, seen=[]):
    if event == {event!r} and str(details[0]).endswith({ending!r}) and not seen:
        seen.append(event)
        mishap({int(number)})
sys.addaudithook(hook)
from rpca_cli.cli.main import main
main()
"""
    arguments = ["separate", CLIP, "-o", "out", "--overwrite", "--quiet"]
    result = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=120
    )
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "Interrupted.\n")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    ("event", "ending"), [("import", "typer"), ("import", "numpy"), ("open", "report.html")]
)
def test_an_interrupt_that_a_library_would_swallow(event, ending, number):
    interrupted(event, ending, _SWALLOWED, number)
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("mishap", [_MISTAKEN_FOR_A_FAULT, _STUCK_IN_A_LIBRARY], ids=["fault", "C"])
def test_earlier_results_stay_as_they_were(mishap):
    separate(CLIP, "out", end=5)
    earlier = contents("out")
    interrupted("open", ".rpca-partial/background.png", mishap)
    assert contents("out") == earlier
    assert not list(Path("out").glob(".*"))


def test_results_that_are_being_moved_into_place_all_arrive():
    interrupted("os.rename", ".rpca-ready/frames.csv", _SWALLOWED)
    assert set(contents("out")) == set(separate(CLIP, "whole").files)
