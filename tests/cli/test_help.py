import os
import subprocess

import pytest

from rpca_cli.cli.commands import COMMANDS
from tests.support import succeed, with_rpca_on_path


@pytest.mark.parametrize("command", [each.__name__ for each in COMMANDS])
def test_help_is_grouped_and_ends_with_an_example(command):
    shown = succeed(command, "--help").stdout
    assert "─ Run ─" in shown
    assert shown.strip().splitlines()[-1].strip().startswith(f"Example: rpca {command}")


def test_help_loads_nothing_heavy():
    loaded = succeed("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr.split()
    assert "typer" in loaded
    assert not {"numpy", "numba", "av", "cv2", "scipy"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("rpca sep", "separate"),
        ("rpca separate in.mp4 --subs", "--subsample"),
        ("rpca separate in.mp4 --method rie", "riemannian"),
        ("rpca separate in.mp4 --variant p", "paper"),
        ("rpca reproduce zhang-y", "zhang-yang"),
    ],
)
def test_completion_in_bash(typed, offered):
    script = f"""eval "$(rpca --show-completion)"
        COMP_WORDS=({typed}); COMP_CWORD={len(typed.split()) - 1}
        _rpca_completion rpca; echo "${{COMPREPLY[@]}}"; true"""
    shown = subprocess.check_output(["bash", "-c", script], env=with_rpca_on_path())
    assert shown.decode().split() == [offered]
