"""The CI job of docs/recipes.md."""

import os
import shutil
import subprocess
import tarfile
import textwrap
from pathlib import Path

import pytest

from tests.kernels.test_compiling import double  # noqa: F401
from tests.support import ROOT, with_rpca_on_path
from tests.test_docs import examples

pytestmark = pytest.mark.slow

(WORKFLOW,) = examples(ROOT / "docs/recipes.md", "yaml")


def test_the_job_passes_and_its_gate_can_fail():
    Path("sample_videos").symlink_to(ROOT / "sample_videos")
    script = textwrap.dedent(WORKFLOW.partition("run: |\n")[2])
    impossible = "rpca evaluate smoke sample_videos/street/truth.mkv --min-f 1"
    command = ["bash", "-e", "-c", f"{script}echo passed\n{impossible}"]
    done = subprocess.run(
        command, env=with_rpca_on_path(), capture_output=True, text=True, check=False
    )
    assert "passed" in done.stdout, done.stderr
    assert done.returncode == 1
    assert "below --min-f 1" in done.stderr


def test_a_restored_cache_serves_a_fresh_install(double):  # noqa: F811
    assert "NUMBA_CACHE_DIR: ${{ github.workspace }}/.kernels" in WORKFLOW
    assert "path: .kernels" in WORKFLOW
    assert double(".kernels") == "6.0 compiled"
    with tarfile.open("cache.tar", "w") as archive:
        archive.add(".kernels")
    shutil.rmtree(".kernels")
    for source in Path("rpca_cli/kernels").glob("*.py"):
        os.utime(source, (10**9, 10**9))
    subprocess.run(["tar", "-xf", "cache.tar"], check=True)
    assert double(".kernels") == "6.0 loaded"
