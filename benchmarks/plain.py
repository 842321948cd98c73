"""Checks --plain against Candes et al.'s Algorithm 1, and the report's phases against a stopwatch.

usage: python -m benchmarks.plain DATA [algorithm] [phases]
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import SAMPLE, print_rows, separate
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.outputs.formats import Row
from rpca_cli.solvers.base import Array

# Each clip's options give a matrix of about 5,000 pixels by 100 frames.
_CLIPS = {
    "Bootstrap": ("--scale", 0.5, "--end", 100),
    "HallAndMonitor": ("--scale", 0.25, "--start", 50, "--end", 150),
}
_PAPER_TOL = 1e-7
_MAX_ITER = 1000


def algorithm_1(matrix: Array) -> Array:
    """L of Principal Component Pursuit, with the paper's lambda, mu and stopping rule."""

    def shrink(values: Array, amount: float) -> Array:
        return np.sign(values) * np.maximum(np.abs(values) - amount, 0)

    weight = 1 / np.sqrt(max(matrix.shape))
    mu = matrix.size / (4 * np.abs(matrix).sum())
    sparse = np.zeros_like(matrix)
    multiplier = np.zeros_like(matrix)
    for _ in range(_MAX_ITER):
        u, values, vt = np.linalg.svd(matrix - sparse + multiplier / mu, full_matrices=False)
        low_rank = (u * shrink(values, 1 / mu)) @ vt
        sparse = shrink(matrix - low_rank + multiplier / mu, weight / mu)
        misfit = matrix - low_rank - sparse
        multiplier += mu * misfit
        if np.linalg.norm(misfit) <= _PAPER_TOL * np.linalg.norm(matrix):
            break
    return low_rank


def algorithm_rows(data: Path, folder: Path) -> Iterator[Row]:
    published = ("--plain", "--method", "alm", "--variant", "paper", "--gray")
    for name, options in _CLIPS.items():
        video = data / "clips" / name / "video.mp4"
        report = separate(video, folder, *published, *options, "--outputs", "arrays")
        columns = report["solver"]["columns"]
        ours = np.load(folder / "low_rank.npy").reshape(columns, -1).T
        matrix = np.rint(ours + np.load(folder / "sparse.npy").reshape(columns, -1).T)
        # Threads make so small an SVD slower.
        with blas_threads(1):
            expected = algorithm_1(matrix.astype(float))
        yield {
            "clip": name,
            "matrix": f"{len(matrix)} x {columns}",
            "rank": report["solver"]["rank"],
            "NumPy's rank": int(np.linalg.matrix_rank(expected)),
            "mean difference in L": float(np.abs(ours - expected).mean()),
            "largest": float(np.abs(ours - expected).max()),
        }


def phase_rows(data: Path, folder: Path) -> Iterator[Row]:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    hall = data / "clips/HallAndMonitor/video.mp4"
    jobs = {
        "street, cold": (SAMPLE, ()),
        "street, warm": (SAMPLE, ()),
        "HallAndMonitor, warm": (hall, ()),
        "HallAndMonitor, --plain": (hall, ("--plain",)),
    }
    for name, (video, options) in jobs.items():
        started = time.perf_counter()
        report = separate(video, folder / "out", "--subsample", 0.2, *options, env=environment)
        outside = time.perf_counter() - started
        share = sum(report["phases"].values()) / outside
        yield {"job": name, **report["phases"], "from outside": outside, "share": share}


def main(data: Path, chosen: list[str]) -> None:
    tables = {"algorithm": algorithm_rows, "phases": phase_rows}
    for name in chosen or tables:
        with tempfile.TemporaryDirectory() as scratch:
            print_rows(tables[name](data, Path(scratch)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
