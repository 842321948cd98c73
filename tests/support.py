"""Helpers that tests in every folder share."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RPCA = [sys.executable, "-m", "rpca_cli"]

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference clips in ../shared are not part of the repository"
)


def rpca(*arguments, **keywords):
    """Run the command as a user would."""
    keywords.setdefault("timeout", 300)
    return subprocess.run(
        [*RPCA, *map(str, arguments)], capture_output=True, text=True, check=False, **keywords
    )


def assert_refused(result, code, *words):
    """One line that holds `words`, the right exit code, and nothing on stdout."""
    assert result.returncode == code, result.stderr
    lines = [line for line in result.stderr.splitlines() if not line.startswith("Compiling")]
    assert len(lines) == 1, result.stderr
    assert lines[0].startswith("error: ")
    assert all(word in lines[0] for word in words), lines[0]
    assert result.stdout == ""
