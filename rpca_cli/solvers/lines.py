"""Scattered entries in padded lines: drawn from a dense matrix, or copied from a sparse one."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpca_cli.kernels.packing import pack_chosen, transpose_lines
from rpca_cli.kernels.scattered import LINE_MULTIPLE
from rpca_cli.solvers.base import Array

# A dense matrix is sampled in blocks of this size, whose random numbers stay in the cache.
_DRAWN_ENTRIES = 1 << 19


@dataclass(frozen=True)
class Lines:
    """The observed entries of each row of a matrix, laid out as `kernels.scattered` describes.

    Attributes:
        values: The entries and their padding, (padded entries,), as bytes or floats.
        indices: The column of each, (padded entries,). The padding has the column `length`.
        counts: Each row's entries without its padding, (rows,).
        length: The number of columns.
    """

    values: Array
    indices: Array
    counts: Array
    length: int

    @classmethod
    def drawn(cls, matrix: Array, fraction: float, generator: np.random.Generator) -> "Lines":
        """Each entry of `matrix`, (rows, columns), that is not NaN, with probability `fraction`."""
        rows, columns = matrix.shape
        stored = _stored_type(matrix.dtype)
        step = max(1, _DRAWN_ENTRIES // columns)
        blocks = []
        for low in range(0, rows, step):
            block = np.asarray(matrix[low : low + step], stored)
            if fraction < 1:
                chosen = generator.random(block.shape, np.float32) < fraction
            else:
                chosen = np.ones(block.shape, bool)
            if block.dtype.kind == "f":
                chosen &= ~np.isnan(block)
            counts = np.bitwise_count(np.packbits(chosen, axis=1)).sum(axis=1, dtype=np.int64)
            starts = _padded_starts(counts)
            values = np.empty(starts[-1], stored)
            indices = np.empty(starts[-1] + 1, np.uint32)
            pack_chosen(block, chosen, starts, values, indices)
            blocks.append((values, indices[:-1], counts))
        values, indices, counts = map(np.concatenate, zip(*blocks, strict=True))
        return cls(values, indices, counts, columns)

    @classmethod
    def of_sparse(cls, matrix: Any) -> "Lines":
        """The stored entries of a SciPy sparse matrix, zeros too."""
        compressed = matrix.tocsr()
        counts = np.diff(compressed.indptr).astype(np.int64)
        lines = cls._blank(counts, matrix.shape[1], _stored_type(matrix.dtype))
        is_entry = lines.is_entry()
        lines.values[is_entry] = compressed.data[: compressed.nnz]
        lines.indices[is_entry] = compressed.indices[: compressed.nnz]
        return lines

    @classmethod
    def _blank(cls, counts: Array, length: int, dtype: np.dtype[Any]) -> "Lines":
        """Lines with room for `counts` entries, which hold only padding."""
        size = _padded_starts(counts)[-1]
        return cls(np.zeros(size, dtype), np.full(size, length, np.uint32), counts, length)

    @functools.cached_property
    def starts(self) -> Array:
        """Where each padded line starts, and where the last ends, (rows + 1,)."""
        return _padded_starts(self.counts)

    @functools.cached_property
    def crossing_counts(self) -> Array:
        """The number of entries in each column, (columns,)."""
        counts = np.zeros(self.length + 1, np.int64)
        # In blocks, because np.bincount copies its input into 64-bit integers.
        step = max(_DRAWN_ENTRIES, self.length)
        for low in range(0, self.indices.size, step):
            counts += np.bincount(self.indices[low : low + step], minlength=counts.size)
        return counts[:-1]

    def is_entry(self) -> Array:
        """True for the entries and False for the padding, (padded entries,)."""
        lengths = np.column_stack([self.counts, np.diff(self.starts) - self.counts])
        return np.repeat(np.tile([True, False], len(self.counts)), lengths.ravel())

    def transposed(self) -> "Lines":
        """The same entries by column."""
        columns = self._blank(self.crossing_counts, len(self.counts), self.values.dtype)
        transpose_lines(
            self.values,
            self.indices,
            self.starts,
            self.counts,
            columns.starts.copy(),
            columns.values,
            columns.indices,
        )
        return columns

    def to_sparse(self) -> Any:
        """The entries as a SciPy matrix of floats in compressed rows."""
        import scipy.sparse

        is_entry = self.is_entry()
        values = self.values[is_entry].astype(np.result_type(self.values, np.float32), copy=False)
        shape = (len(self.counts), self.length)
        integer = np.int32 if max(values.size, *shape) <= np.iinfo(np.int32).max else np.int64
        columns = self.indices[is_entry].astype(integer)
        starts = np.concatenate([[0], np.cumsum(self.counts)]).astype(integer)
        return scipy.sparse.csr_array((values, columns, starts), shape=shape)


def _stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Bytes stay bytes. Anything else is stored in the type that it is solved in."""
    return dtype if dtype == np.uint8 else np.result_type(dtype, np.float32)


def _padded_starts(counts: Array) -> Array:
    padded = counts + -counts % LINE_MULTIPLE
    return np.concatenate([[0], np.cumsum(padded)])
