"""Chooses how a matrix is stored for a solve, and draws the subsample."""

from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array, with_nan
from rpca_cli.solvers.storage.masked import MaskedObservations
from rpca_cli.solvers.storage.observations import Observations
from rpca_cli.solvers.storage.scattered import ScatteredObservations
from rpca_cli.solvers.storage.tiled import TiledObservations, run_length

_BLOCK = 1 << 22
# With fewer of its entries there, a matrix is smaller as a list of them.
_LEAST_DENSE_SHARE = 0.5


def observed_share(matrix: Any) -> float:
    if not isinstance(matrix, np.ndarray):
        return float(matrix.nnz / (matrix.shape[0] * matrix.shape[1]))
    if matrix.dtype.kind != "f" or not np.isnan(matrix.min()):
        return 1.0
    return 1 - float(np.isnan(matrix).mean())


class SharedMatrix(np.ma.MaskedArray[Any, Any]):
    """For several solves that draw the same sample. It is packed once, and must not change."""

    packed: Observations | None = None


def observe(matrix: Any, settings: SolverSettings) -> Observations:
    if not isinstance(matrix, SharedMatrix):
        return _packed(matrix, settings)
    matrix.packed = matrix.packed or _packed(matrix, settings)
    return matrix.packed


def _packed(matrix: Any, settings: SolverSettings) -> Observations:
    fraction = settings.subsample or 1.0
    generator = np.random.default_rng(settings.seed)
    if isinstance(matrix, np.ndarray):
        masked, tuned = np.ma.isMaskedArray(matrix), settings.variant == "tuned"
        # The papers draw each entry on its own.
        runs_will_do = tuned and (fraction == 1 or run_length(len(matrix), fraction, 4))
        share = None if masked else observed_share(matrix)
        if share == 1 and (fraction == 1 or runs_will_do):
            return TiledObservations(matrix, fraction, generator, settings.threads)
        if tuned and runs_will_do and (share is None or share >= _LEAST_DENSE_SHARE):
            return MaskedObservations(matrix, fraction, generator, settings.threads)
        if masked:
            matrix = with_nan(matrix)
    entries = observed_entries(matrix, fraction, generator)
    if entries.nnz == 0:
        raise InputError("No entry is observed. Give more data, or raise --subsample.")
    return ScatteredObservations(entries, settings.threads)


def observed_entries(matrix: Any, fraction: float, generator: np.random.Generator) -> Any:
    """Each observed entry with probability `fraction`, as a sparse matrix."""
    import scipy.sparse

    if isinstance(matrix, np.ndarray):
        step = max(1, _BLOCK // matrix.shape[1])
        blocks = (matrix[low : low + step] for low in range(0, len(matrix), step))
        return scipy.sparse.vstack([_from_dense(b, fraction, generator) for b in blocks], "csr")
    if fraction == 1:
        return matrix
    entries = matrix.tocoo()
    kept = generator.random(entries.nnz, np.float32) < fraction
    return scipy.sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape
    )


def _from_dense(block: Array, fraction: float, generator: np.random.Generator) -> Any:
    import scipy.sparse

    seen = ~np.isnan(block)
    if fraction < 1:
        seen &= generator.random(block.shape, np.float32) < fraction
    starts = np.concatenate([[0], np.cumsum(seen.sum(axis=1))]).astype(np.int32)
    columns = np.nonzero(seen)[1].astype(np.int32)
    values = block[seen].astype(np.result_type(block.dtype, np.float32))
    return scipy.sparse.csr_array((values, columns, starts), shape=block.shape)
