"""Any matrix in; its low-rank and sparse parts out."""

import contextlib
import dataclasses
import itertools
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from rpca_cli.outputs.formats import plain_values
from rpca_cli.outputs.result import SCHEMA_VERSION, PathLike
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import staged
from rpca_cli.outputs.tables import (
    CLEANED,
    OUTLIERS,
    ROWS,
    write_cleaned,
    write_outliers,
    write_rows,
    write_table_page,
)
from rpca_cli.progress import Progress, Stopwatch, no_progress
from rpca_cli.resources import default_memory_limit, peak_memory
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.solver import TableSettings
from rpca_cli.solvers.base import Array, Counting
from rpca_cli.solvers.problem import Problem
from rpca_cli.solvers.registry import solver_for
from rpca_cli.tables.decomposition import (
    Decomposition,
    LazyDecomposition,
    TableFindings,
    doubts_about,
    repeated_outliers,
)
from rpca_cli.tables.reading.formats import (
    from_pandas,
    is_pandas,
    read_matrix,
    refuse_sheet_options,
)
from rpca_cli.tables.table import Table, arrange
from rpca_cli.tables.treatments import split
from rpca_cli.version import __version__

_LARGEST_DENSE_BYTES = 1 << 30
_PAGE = "report.html"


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
    |U V' + S - Y|^2 over factors of a fixed rank, with few outliers in each row and column. In a
    noisy table each column has its own units and noise, and S holds what stands out of that.

    Args:
        matrix: A path, a data frame, an array in which NaN is missing, or a SciPy sparse matrix
            whose stored entries are the observed ones.
        output: A folder for the results. Without it, nothing is written.
        key: Which sheet of a workbook, or which array of a .npz or .mat file.
        config, overwrite, progress: As for `separate`.
        **options: The fields of `SolverSettings`, and `period`, `header`, `labels` and `decimal`.
            Rank and corruption are estimated unless given.

    Returns:
        L, its factors, S, the outliers and the rows' scores with their labels, and the report.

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
    given = load_settings(TableSettings, config, options)
    settings = given.of_solver()
    solver = solver_for(settings)
    path = Path(matrix) if isinstance(matrix, str | os.PathLike) else None
    with stopwatch.stage("read"):
        table, axes = _table_of(matrix if path is None else path, key, given)
        arranged = arrange(table, given.period, str(path or "The matrix"))
        problem = Problem(arranged.matrix, str(path or "The matrix"))
    (rows, columns), notes = problem.shape, list(arranged.table.notes)
    too_large = problem.is_sparse and 8 * rows * columns > min(
        _LARGEST_DENSE_BYTES, default_memory_limit() // 2
    )
    files = ["factors.npz", "sparse.npz"] if too_large else ["low_rank.npy", "sparse.npy"]
    files += [OUTLIERS, ROWS, CLEANED, _PAGE] if arranged.table.is_sheet else [OUTLIERS, ROWS]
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
            counter = itertools.count(1)
            counting = Counting(lambda _: progress("solving", next(counter), None))
            found, odd_rows = split(problem, solver, settings, counting, bool(given.period))
        solution, outliers = found.solution, found.outliers
        corrupt, doubts = doubts_about(problem, found, odd_rows.shifted, arranged)
        report = {
            "schema_version": SCHEMA_VERSION,
            "rpca_version": __version__,
            "input": {"path": path, "rows": rows, "columns": columns, "observed": problem.observed},
            "method": settings.method,
            "settings": given.as_dict() | solution.settings.as_dict(),
            "treatment": found.treatment,
            "candidates": [candidate._asdict() for candidate in found.candidates],
            "rank": solution.factors.rank,
            "corruption": len(outliers.rows) / problem.observed,
            "noise": float(np.median(outliers.column_noise)),
            "column_noise": outliers.column_noise,
            **corrupt,
            "estimated": [
                name for name in ("rank", "corruption") if getattr(settings, name) is None
            ],
            "iterations": solution.iterations,
            "stop_reason": solution.stop_reason,
            "history": [dataclasses.asdict(line) for line in solution.history],
            "timings": stopwatch.timings(),
            "peak_memory_bytes": peak_memory(),
            "warnings": [*notes, *solution.warnings, *doubts],
            "files": files,
        }
        repeated = repeated_outliers(arranged, found, settings.corruption != 0)
        findings = TableFindings(
            arranged, solution.factors, outliers, odd_rows, repeated, problem.is_sparse, axes
        )
        result = LazyDecomposition.of(findings, plain_values(report))
        if stage is not None:
            _write(stage.partial, findings, result.report, too_large)
            result.report.update(stage.publish(report))
    return result


def _table_of(given: Any, key: str | None, settings: TableSettings) -> tuple[Table, Any]:
    """The table, and its axes if it is a data frame."""
    if isinstance(given, Path):
        return read_matrix(given, key, settings), None
    if is_pandas(given):
        table, *axes = from_pandas(given, settings.labels)
        return table, tuple(axes)
    refuse_sheet_options(settings)
    return Table(given), None


def _write(folder: Path, findings: TableFindings, report: dict[str, Any], as_factors: bool) -> None:
    arranged, factors, found = findings.arranged, findings.factors, findings.in_table
    write_outliers(folder / OUTLIERS, findings.outliers(), arranged.table)
    write_rows(folder / ROWS, findings.row_scores(), arranged.table)
    if as_factors:
        np.savez(folder / "factors.npz", left=factors.left, right=factors.right)
        scipy.sparse.save_npz(folder / "sparse.npz", findings.sparse(True), compressed=False)
        return
    _save(folder / "sparse.npy", findings.sparse(False))
    _save(folder / "low_rank.npy", low_rank := findings.low_rank())
    if arranged.table.is_sheet:
        cells = found.rows, found.columns
        write_cleaned(folder / CLEANED, arranged.table, arranged.unfolded(low_rank), cells)
        write_table_page(folder / _PAGE, report, findings, arranged.matrix)


def _save(path: Path, array: Array) -> None:
    """Given a real file, NumPy writes through C and can miss that the last block did not fit."""
    with path.open("wb") as file:
        np.save(SimpleNamespace(write=file.write), array)
