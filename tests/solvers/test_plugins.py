"""Another package adds a method through an entry point."""

import json
import os
import subprocess
import sys
import zipfile

import pytest

from tests.footage import f_measure, watch
from tests.support import ROOT, assert_refused, read_json, rpca, succeed

METADATA = {
    "METADATA": "Metadata-Version: 2.1\nName: rpca-median\nVersion: 1\n",
    "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    "RECORD": "",
    "entry_points.txt": "[rpca_cli.solvers]\nrow-median = rpca_median:RowMedian\nbad = gone:Thing",
}


@pytest.fixture(scope="module")
def with_plugin(tmp_path_factory):
    """Installs a wheel whose solver is the example in the docs."""
    folder = tmp_path_factory.mktemp("plugin")
    wheel = folder / "rpca_median-1-py3-none-any.whl"
    example = (ROOT / "docs/solvers.md").read_text().split("```python\n")[1].split("```")[0]
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("rpca_median.py", example)
        for name, text in METADATA.items():
            archive.writestr(f"rpca_median-1.dist-info/{name}", text)
    install = [sys.executable, "-m", "uv", "pip", "install", "--offline", "--no-cache"]
    subprocess.run([*install, "--target", folder / "site", wheel], check=True)
    return {"env": os.environ | {"PYTHONPATH": str(folder / "site")}}


def test_it_is_listed_and_a_broken_one_hides_nothing(with_plugin):
    result = succeed("methods", "--json", **with_plugin)
    names = {method["name"] for method in json.loads(result.stdout)}
    built_in = {"alm", "gd", "gd-partial", "riemannian", "double-threshold", "altproj"}
    assert names == built_in | {"row-median"}
    assert "'bad' failed to load" in result.stderr


@pytest.mark.slow
def test_it_separates_a_video(with_plugin, clip):
    succeed("separate", clip, "--method", "row-median", **with_plugin)
    assert read_json("video_rpca/report.json")["method"] == "row-median"
    found, truth = (watch(p, "gray") for p in ("video_rpca/mask.mkv", clip.parent / "truth.mkv"))
    assert f_measure(found.frames, truth.frames) > 0.8


def test_its_options_are_checked(with_plugin, clip):
    result = rpca("separate", clip, "--method", "row-median", "--rank", 2, **with_plugin)
    assert_refused(result, 2, "--rank makes no sense for row-median")
