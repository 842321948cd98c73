"""Scattered entries in padded lines: drawn from a dense matrix, or copied from a sparse one."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpca_cli.kernels.packing import pack_chosen, transpose_lines
from rpca_cli.kernels.scattered import LINE_MULTIPLE
from rpca_cli.kernels.threads import pipelined, thread_count
from rpca_cli.solvers.base import Array

# A dense matrix is sampled in blocks of this size, whose random numbers stay in the cache.
_DRAWN_ENTRIES = 1 << 19
# A random float32 is made from this many of a word's 32 bits.
_FLOAT_BITS = 24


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
    def drawn(
        cls,
        matrix: Array,
        fraction: float,
        generator: np.random.Generator,
        threads: int | None = 1,
    ) -> "Lines":
        """The papers' Bernoulli sample of a dense matrix.

        Args:
            matrix: (rows, columns), with NaN for what is missing.
            fraction: The probability with which each other entry is kept.
            generator: Gives a number for each entry, row by row.
            threads: The most threads to use, or None for one a core. It does not change the sample.
        """
        rows, columns = matrix.shape
        # An even number of rows uses both halves of every random number.
        step = 2 * max(1, _DRAWN_ENTRIES // (2 * columns))
        chosen: dict[int, Array] = {}

        def choose(low: int) -> None:
            chosen[low] = _bernoulli((min(step, rows - low), columns), fraction, generator)

        def pack(low: int) -> tuple[Array, Array, Array]:
            return _packed_block(matrix[low : low + step], chosen.pop(low))

        threads = thread_count(threads, matrix.size)
        blocks = pipelined(lambda _: None, choose, pack, range(0, rows, step), threads)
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


def _bernoulli(shape: tuple[int, int], fraction: float, generator: np.random.Generator) -> Array:
    """`generator.random(shape, np.float32) < fraction`, without forming the floats."""
    bound = math.ceil(float(np.float32(fraction)) * 2**_FLOAT_BITS)
    if bound >= 2**_FLOAT_BITS:
        return np.ones(shape, bool)
    size = math.prod(shape)
    pairs = generator.integers(2**64, size=(size + 1) // 2, dtype=np.uint64)
    words = pairs.astype("<u8", copy=False).view("<u4")[:size]
    chosen: Array = words.reshape(shape) < (bound << (32 - _FLOAT_BITS))
    return chosen


def _packed_block(block: Array, chosen: Array) -> tuple[Array, Array, Array]:
    """The values, indices and counts of the lines that hold the `chosen` entries of `block`."""
    block = np.asarray(block, _stored_type(block.dtype))
    if block.dtype.kind == "f" and np.isnan(block.min()):
        chosen &= ~np.isnan(block)
    counts = np.bitwise_count(np.packbits(chosen, axis=1)).sum(axis=1, dtype=np.int64)
    starts = _padded_starts(counts)
    values = np.empty(starts[-1], block.dtype)
    indices = np.empty(starts[-1] + 1, np.uint32)
    pack_chosen(block, chosen, starts, values, indices)
    return values, indices[:-1], counts


def _stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Bytes stay bytes. Anything else is stored in the type that it is solved in."""
    return dtype if dtype == np.uint8 else np.result_type(dtype, np.float32)


def _padded_starts(counts: Array) -> Array:
    padded = counts + -counts % LINE_MULTIPLE
    return np.concatenate([[0], np.cumsum(padded)])
