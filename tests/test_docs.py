"""The manual's examples run, and its reference is whole.

`sh` and `python` examples are run. `console` ones install things or need other machines.
"""

import ast
import doctest
import inspect
import os
import re
import subprocess
from pathlib import Path

import imageio_ffmpeg
import pytest

import rpca_cli
from rpca_cli import Settings, outputs
from rpca_cli.settings.option import flag
from rpca_cli.settings.video import OUTPUTS
from tests.support import ROOT, with_rpca_on_path

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p, "(?:sh|python)")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_run(page, monkeypatch):
    for name in ("sample_videos", "configs"):
        Path(name).symlink_to(ROOT / name)
    Path("bin").mkdir()
    Path("bin/ffmpeg").symlink_to(imageio_ffmpeg.get_ffmpeg_exe())
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=os.pathsep)
    for example in examples(page, "sh"):
        command = ["bash", "-euo", "pipefail", "-c", example]
        subprocess.run(command, env=with_rpca_on_path(), check=True)
    for example in examples(page, "python"):
        exec(compile(example, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in rpca_cli.__all__ if inspect.isfunction(getattr(rpca_cli, name))]
)
def test_each_public_function_has_an_example_that_runs(name):
    Path("sample_videos").symlink_to(ROOT / "sample_videos")
    (example,) = doctest.DocTestFinder().find(getattr(rpca_cli, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_documented():
    reference = (ROOT / "docs/options.md").read_text("utf-8")
    assert [name for name in Settings.options() if f"`{flag(name)}" not in reference] == []


def test_the_worked_example_adds_an_output(clip, monkeypatch):
    source, entry = examples(ROOT / "docs/architecture.md", "py")
    Path("count.py").write_text(source)
    monkeypatch.setattr(outputs, "__path__", [*outputs.__path__, str(Path.cwd())])
    monkeypatch.setitem(OUTPUTS, *ast.literal_eval(f"{{{entry}}}").popitem())

    rpca_cli.separate(clip, "out", outputs="count")
    report = rpca_cli.separate(clip, "out", outputs="count", overwrite=True).report

    rows = Path("out/count.csv").read_text().splitlines()
    assert len(rows) == 1 + report["input"]["frames"]
    assert rows[0] == "frame,objects" and rows[11] == "10,2"
    assert "count.csv" in report["sha256"]
