"""Any matrix in; its low-rank and sparse parts out."""

import contextlib
import dataclasses
import functools
import os
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from rpca_cli.errors import SolverError
from rpca_cli.matrices.reading import read_matrix
from rpca_cli.progress import Progress, no_progress
from rpca_cli.resources import default_memory_limit, peak_memory
from rpca_cli.results.reports.strict_json import plain_values
from rpca_cli.results.result import SCHEMA_VERSION, PathLike
from rpca_cli.results.staging import REPORT, staged
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array, Counting, Factors, StopReason
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.registry import solver_for
from rpca_cli.stopwatch import Stopwatch
from rpca_cli.version import __version__

_LARGEST_DENSE_BYTES = 1 << 30


@dataclass(frozen=True)
class Decomposition:
    """The matrix is `low_rank + sparse`, up to noise, on its observed entries."""

    factors: Factors
    # An array, or a SciPy sparse matrix if the input was one.
    sparse: Any
    report: dict[str, Any]

    @functools.cached_property
    def low_rank(self) -> Array:
        """Formed from the factors on first use. It fills in missing entries too."""
        product: Array = self.factors.left @ self.factors.right.T
        return product


def decompose(
    matrix: Any,
    output: PathLike | None = None,
    *,
    key: str | None = None,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> Decomposition:
    """Split a matrix into a low-rank part and sparse outliers, as `rpca decompose` does.

    Finds L and S with Y = L + S + noise on the observed entries. The default method minimises
    |U V' + S - Y|^2 over factors of a fixed rank, with few outliers in each row and column.

    Args:
        matrix: A path, an array in which NaN is missing, or a SciPy sparse matrix whose stored
            entries are the observed ones.
        output: A folder for the results. Without it, nothing is written.
        key: Which array of a .npz or .mat file.
        config, overwrite, progress: As for `separate`.
        **options: The fields of `SolverSettings`. Rank and corruption are estimated unless given.

    Returns:
        L, its factors, S and the report.

    References:
        Yi, Park, Chen and Caramanis (2016), "Fast Algorithms for Robust PCA via Gradient Descent".

    Example:
        >>> matrix = np.outer(np.linspace(1, 2, 50), np.linspace(1, 2, 40))
        >>> matrix[3, 5] += 9
        >>> result = decompose(matrix)
        >>> print(result.report["rank"], f"{result.sparse[3, 5]:.2f}")
        1 9.00
    """
    stopwatch = Stopwatch("read", "solve")
    settings = load_settings(SolverSettings, config, options)
    solver = solver_for(settings)
    path = Path(matrix) if isinstance(matrix, str | os.PathLike) else None
    with stopwatch.stage("read"):
        matrix, notes = (matrix, []) if path is None else read_matrix(path, key)
        problem = Problem(matrix, str(path or "The matrix"))
    rows, columns = problem.shape
    too_large = scipy.sparse.issparse(matrix) and 8 * rows * columns > min(
        _LARGEST_DENSE_BYTES, default_memory_limit() // 2
    )
    files = ["factors.npz", "sparse.npz"] if too_large else ["low_rank.npy", "sparse.npy"]
    files = [] if output is None else [*files, REPORT]
    if too_large and files:
        notes.append(
            f"A dense {rows} x {columns} result would take {8 * rows * columns / 2**30:.1f} GiB, "
            "so L is written as factors (left @ right.T in factors.npz) and S as a sparse matrix."
        )
    with contextlib.ExitStack() as stack:
        stage = (
            None
            if output is None
            else stack.enter_context(staged(Path(output), files, overwrite, [path] if path else []))
        )
        with stopwatch.stage("solve"):
            solution = problem.solve(
                solver, settings, Counting(lambda done: progress("solving", done, None))
            )
            if solution.stop_reason is StopReason.DIVERGED:
                raise SolverError(" ".join(solution.warnings) or f"{settings.method} diverged.")
            outliers = problem.outliers(solution.factors, settings.corruption == 0)
        report = {
            "schema_version": SCHEMA_VERSION,
            "rpca_version": __version__,
            "input": {"path": path, "rows": rows, "columns": columns, "observed": problem.observed},
            "method": settings.method,
            "settings": solution.settings.as_dict(),
            "rank": solution.factors.rank,
            "corruption": outliers.share,
            "noise": outliers.noise,
            "estimated": [
                name for name in ("rank", "corruption") if getattr(settings, name) is None
            ],
            "iterations": solution.iterations,
            "stop_reason": solution.stop_reason,
            "history": [dataclasses.asdict(line) for line in solution.history],
            "timings": stopwatch.timings(),
            "peak_memory_bytes": peak_memory(),
            "warnings": [*notes, *solution.warnings, *outliers.warnings],
            "files": files,
        }
        result = Decomposition(solution.factors, outliers.matrix, plain_values(report))
        if stage is not None:
            _write(stage.partial, result, too_large)
            result.report.update(stage.publish(report))
    return result


def _write(folder: Path, result: Decomposition, as_factors: bool) -> None:
    if as_factors:
        np.savez(folder / "factors.npz", left=result.factors.left, right=result.factors.right)
        scipy.sparse.save_npz(folder / "sparse.npz", result.sparse, compressed=False)
    else:
        sparse = result.sparse
        _save(folder / "low_rank.npy", result.low_rank)
        _save(folder / "sparse.npy", sparse.toarray() if scipy.sparse.issparse(sparse) else sparse)


def _save(path: Path, array: Array) -> None:
    """Given a real file, NumPy writes through C and can miss that the last block did not fit."""
    with path.open("wb") as file:
        np.save(SimpleNamespace(write=file.write), array)
