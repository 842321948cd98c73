import os
import platform
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.problems import corrupted, relative_error
from tests.support import ROOT, succeed

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instructions")


@pytest.fixture
def truth():
    matrix, truth = corrupted()
    np.save("m.npy", matrix)
    return truth


def decompose(**environment):
    return succeed("decompose", "m.npy", "--overwrite", env=os.environ | environment).stderr


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_are_cached_when_the_install_is_read_only(tmp_path, truth, home_is_writable):
    """A file in a folder's place stops root too."""
    shutil.copytree(ROOT / "rpca_cli", "rpca_cli", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "rpca_cli/kernels/__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    places = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "TMPDIR": str(tmp_path)}

    assert "Compiling" in decompose(**places, NUMBA_CACHE_DIR="")
    assert decompose(**places, NUMBA_CACHE_DIR="") == ""


def test_a_damaged_cache_is_compiled_afresh(tmp_path, truth):
    decompose(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    for path in tmp_path.glob("cache/*/*.kernel"):
        path.write_bytes(path.read_bytes()[:-40])

    assert "Compiling" in decompose(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert decompose(NUMBA_CACHE_DIR=str(tmp_path / "cache")) == ""


DOUBLING = """
import numpy as np
from rpca_cli.kernels.calling import kernel
from rpca_cli.kernels.lanes import splat, store

@kernel
def double(out):
    store(out, 0, splat(3.0) + splat(3.0))

double(out := np.zeros(8))
print(out[0])
"""


def test_an_upgrade_that_keeps_sizes_and_times_never_runs_old_kernels(tmp_path):
    shutil.copytree(ROOT / "rpca_cli", "rpca_cli", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "rpca_cli/kernels/doubling.py").write_text(DOUBLING)
    lanes = tmp_path / "rpca_cli/kernels/lane_code.py"
    command = [sys.executable, "-B", "-c", "import rpca_cli.kernels.doubling"]
    assert subprocess.check_output(command).strip() == b"6.0"

    before = lanes.stat()
    lanes.write_text(lanes.read_text().replace('operator.add, "fadd"', 'operator.add, "fmul"'))
    os.utime(lanes, ns=(before.st_atime_ns, before.st_mtime_ns))

    assert subprocess.check_output(command).strip() == b"9.0"


@on_x86
def test_results_are_right_on_a_cpu_with_only_sse2(tmp_path, truth):
    decompose(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")
    assert relative_error(np.load("m_rpca/low_rank.npy"), truth) < 1e-8


ASSEMBLY = """
import sys, rpca_cli
from rpca_cli.kernels import foreground, pixels, shrink, tiles
from rpca_cli.kernels.compiling import compilation
for method in ("gd", "alm"):
    rpca_cli.separate(sys.argv[1], method, method=method, outputs="mask")
for kernel in (tiles.sweep_tiles, shrink.shrink_and_update, pixels.combine,
               foreground.half_changes, foreground.total_evidence):
    compiled = compilation(kernel.function, next(iter(kernel.loaded)))
    print("KERNEL", compiled.library.get_asm_str())
"""


@on_x86
def test_hot_loops_compile_to_vector_instructions(clip):
    listing = subprocess.check_output([sys.executable, "-c", ASSEMBLY, clip])
    kernels = listing.decode().split("KERNEL")[1:]
    packed = [bool(re.search(r"(mul|madd\d+)p[sd]\b", kernel)) for kernel in kernels]
    assert packed == [True] * 5


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere numba also links the kernels")
def test_only_a_run_that_compiles_imports_numba(tmp_path, truth):
    run = "import sys, numpy, rpca_cli; rpca_cli.decompose(numpy.load('m.npy'), rank=2)"
    command = [sys.executable, "-c", run + "; print('numba' in sys.modules)"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    imported = [subprocess.check_output(command, env=environment).strip() for _ in range(2)]
    assert imported == [b"True", b"False"]
