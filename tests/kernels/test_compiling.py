import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.problems import corrupted, relative_error
from tests.support import ROOT, start, succeed

pytestmark = pytest.mark.slow

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instructions")
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and signals")

DOUBLING = """
import numpy as np
from rpca_cli.kernels.jit import kernel
from rpca_cli.kernels.lanes import splat, store

@kernel
def double(out):
    store(out, 0, splat(3.0) + splat(3.0))

double(out := np.zeros(8))
print(out[0], "loaded" if double.__wrapped__.stats.cache_hits else "compiled")
"""


@pytest.fixture
def double(tmp_path):
    """Runs one small kernel in a copy of the package, with a home and a TMPDIR of its own."""
    shutil.copytree(ROOT / "rpca_cli", "rpca_cli", ignore=shutil.ignore_patterns("__pycache__"))
    Path("rpca_cli/kernels/doubling.py").write_text(DOUBLING)
    home = str(tmp_path / "home")
    places = {"HOME": home, "XDG_CACHE_HOME": home, "LOCALAPPDATA": home, "TMPDIR": str(tmp_path)}

    def run(cache=""):
        command = [sys.executable, "-B", "-c", "import rpca_cli.kernels.doubling"]
        environment = os.environ | places | {"NUMBA_CACHE_DIR": cache}
        return subprocess.check_output(command, env=environment, text=True).strip()

    return run


@pytest.fixture
def truth():
    matrix, truth = corrupted()
    np.save("m.npy", matrix)
    return truth


def decompose(**environment):
    succeed("decompose", "m.npy", env=os.environ | environment)
    return np.load("m_rpca/low_rank.npy")


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_are_cached_when_the_install_is_read_only(double, home_is_writable):
    """A file in a folder's place stops root too."""
    Path("rpca_cli/kernels/__pycache__").touch()
    Path("home").mkdir() if home_is_writable else Path("home").touch()
    assert [double(), double()] == ["6.0 compiled", "6.0 loaded"]


def test_a_damaged_cache_is_compiled_afresh(double):
    double("cut")
    (path,) = Path("cut").rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:-40])
    assert [double("cut"), double("cut")] == ["6.0 compiled", "6.0 loaded"]


@on_posix
@pytest.mark.parametrize("opened", ["team", "team/cache", "team/cache/*"])
def test_no_code_is_loaded_from_a_folder_that_others_can_write(double, opened):
    Path("team").mkdir(0o755)
    double("team/cache")
    assert list(Path("team").rglob("*.nbc"))
    next(Path().glob(opened)).chmod(0o777)
    assert double("team/cache") == "6.0 compiled"


def test_an_upgrade_of_a_helper_that_keeps_sizes_and_times_never_runs_old_kernels(double):
    assert double() == "6.0 compiled"
    lanes = Path("rpca_cli/kernels/lanes.py")
    before = lanes.stat()
    lanes.write_text(lanes.read_text().replace('operator.add, "fadd"', 'operator.add, "fmul"'))
    os.utime(lanes, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert double() == "9.0 compiled"


def test_results_are_right_with_numbas_jit_disabled(tmp_path, truth):
    found = decompose(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DISABLE_JIT="1")
    assert relative_error(found, truth) < 1e-8


@on_posix
def test_ctrl_c_stops_a_compile(tmp_path, truth, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with start("decompose", "m.npy") as process:
        assert process.stderr.readline().startswith("Compiling")
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)
    assert not Path("m_rpca").exists()


@on_x86
def test_results_are_right_on_a_cpu_with_only_sse2(tmp_path, truth):
    found = decompose(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")
    assert relative_error(found, truth) < 1e-8


# Numba shows no assembly for code from its cache, so each kernel is compiled once more.
ASSEMBLY = """
import sys, numba, rpca_cli
from rpca_cli.kernels import entries, foreground, pixels, tiles
for method in ("gd", "alm"):
    rpca_cli.separate(sys.argv[1], method, method=method, outputs="mask")
for kernel in (tiles.sweep_tiles, entries.shrink_and_update, pixels.combine,
               foreground.block_changes, foreground.network_inputs):
    used = kernel.__wrapped__
    fresh = numba.jit(used.signatures[:1], **used.targetoptions)(used.py_func)
    print("KERNEL", *fresh.inspect_asm().values())
"""


@on_x86
def test_hot_loops_compile_to_vector_instructions(clip):
    listing = subprocess.check_output([sys.executable, "-c", ASSEMBLY, clip])
    kernels = listing.decode().split("KERNEL")[1:]
    packed = [bool(re.search(r"(mul|madd\d+)p[sd]\b", kernel)) for kernel in kernels]
    assert packed == [True] * 5


def test_the_helper_compiles_the_very_kernels_that_a_job_uses(clip):
    script = f"""
from rpca_cli import separate
from rpca_cli.jobs.compiling import _USES
from rpca_cli.kernels import convolution, ffv1, foreground
kernels = foreground.network_inputs, convolution.run_steps, ffv1.code_slice
for work in (*_USES.values(), lambda: separate({str(clip)!r}, "out")):
    work()
    print(*(len(kernel.__wrapped__.signatures) for kernel in kernels))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.splitlines() == ["1 1 0", "1 1 1", "1 1 1"]


@on_posix
def test_the_helper_ends_with_its_job(tmp_path, clip, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with start("separate", clip, "--threads", 2) as process:
        assert process.stderr.readline().startswith("Compiling")
        (helper,) = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)
    assert not helper.is_running()


def test_kernels_load_without_scipy_linalg_and_numba_can_still_use_blas():
    program = """
import sys
import numba, numpy as np
from rpca_cli.separation.morphology import Regions
Regions(np.eye(8, dtype=np.uint8))
assert "scipy.linalg" not in sys.modules
assert numba.njit(lambda vector: vector @ vector)(np.ones(3)) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
