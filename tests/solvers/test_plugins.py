"""Another package adds a method through an entry point."""

import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from rpca_cli import SolverSettings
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


@pytest.mark.slow
def test_plain_gives_its_own_l_with_its_own_option(with_plugin):
    frames = np.random.default_rng(0).integers(0, 256, (21, 12, 16), np.uint8)
    np.save("in.npy", frames)
    options = ("--method", "row-median", "--solver-option", "quantile=0.25", "--outputs", "arrays")
    succeed("separate", "in.npy", "--plain", *options, **with_plugin)
    expected = np.broadcast_to(np.quantile(frames, 0.25, axis=0), frames.shape)
    np.testing.assert_allclose(np.load("in_rpca/low_rank.npy"), expected, atol=1e-3)


def test_its_own_options_are_checked(with_plugin, clip):
    misspelt = ("--method", "row-median", "--solver-option", "quantil=0.2")
    assert_refused(rpca("separate", clip, *misspelt, **with_plugin), 2, "Did you mean 'quantile'")
    assert_refused(rpca("separate", clip, "--solver-option", "a=1"), 2, "gd has no", "takes none")
    assert_refused(rpca("separate", clip, "--solver-option", "a"), 2, "NAME=VALUE")


def test_own_options_are_read_as_what_they_spell():
    settings = SolverSettings(solver_option=["n=3", "rate = 1e-2", "warm=True", "mode=a=b"])
    assert settings.solver_options == {"n": 3, "rate": 0.01, "warm": True, "mode": "a=b"}
    assert SolverSettings(solver_option=settings.solver_options).solver_options == (
        settings.solver_options
    )
