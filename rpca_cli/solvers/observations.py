"""What the factored methods ask of the data, however it is stored, and a partial SVD built on it.

A line is a row or a column. A sweep is one pass over the residual Y - L.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import gram, orthonormal, times
from rpca_cli.solvers.base import Array, Factors

SAMPLE_SIZE = 8192
# Subspace iteration converges faster with this many vectors more than are wanted.
_SPARE = 4
# A matrix product is this many times quicker, for each entry, than gathering the factors' rows.
_QUICKER_WHOLE = 16
_CACHE_LINE_BYTES = 64


class Limits(NamedTuple):
    """An entry is an outlier when its residual exceeds both its row's limit and its column's."""

    rows: Array
    columns: Array


class Side(NamedTuple):
    """For each row, or each column: its product with the probes, and its count over its limit."""

    products: Array
    beyond: Array


class Sweep(NamedTuple):
    """With D the thresholded residual: D @ probes.right, D.T @ probes.left, and the norm of D."""

    rows: Side
    columns: Side
    residual: float

    @classmethod
    def from_sums(cls, rows: Array, columns: Array, energy: float) -> "Sweep":
        by_row, by_column = (Side(sums[:, :-1], sums[:, -1]) for sums in (rows, columns))
        return cls(by_row, by_column, math.sqrt(energy))


class Observations(abc.ABC):
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    row_counts: Array
    column_counts: Array

    @abc.abstractmethod
    def sweep(self, factors: Factors, limits: Limits, probes: Factors, clip: bool = False) -> Sweep:
        """One pass over Y - L, in which outliers count as zero or, with `clip`, as their limit."""

    @abc.abstractmethod
    def exact_limits(self, factors: Factors, levels: tuple[float, float]) -> Limits:
        """The least limits that at most these fractions of each row and column exceed."""

    @abc.abstractmethod
    def pick_entries(self, generator: np.random.Generator) -> tuple[Array, Array, Array]:
        """The rows, columns and values of up to SAMPLE_SIZE random observed entries."""

    def exact_sweep(
        self,
        factors: Factors,
        levels: tuple[float, float],
        least_row_limit: float,
        probes: Factors,
        clip: bool = False,
    ) -> tuple[Limits, Sweep]:
        """Select the exact limits and sweep under them. A storage may do both in fewer passes.

        Args:
            factors: L, as (rows, rank) and (columns, rank).
            levels: The fractions of each row and of each column that may exceed its limit.
            least_row_limit: Lower limits of rows are raised to this.
            probes: What the thresholded residual is multiplied by, as in `sweep`.
            clip: Whether outliers count as their limit, or as zero.
        """
        limits = self.exact_limits(factors, levels)
        np.maximum(limits.rows, least_row_limit, out=limits.rows)
        return limits, self.sweep(factors, limits, probes, clip)

    def as_if_complete(self, sweep: Sweep, probes: Factors) -> Factors:
        """Estimates of the products that a sweep over every entry would give."""
        if self.fraction == 1:
            return Factors(sweep.rows.products, sweep.columns.products)
        return Factors(
            self._completed_rows(sweep.rows.products, probes.right),
            per_entry(sweep.columns.products, self.column_counts, self.shape[0]),
        )

    def _completed_rows(self, products: Array, right: Array) -> Array:
        return per_entry(products, self.row_counts, self.shape[1])

    @functools.cached_property
    def count(self) -> int:
        return int(self.column_counts.sum())

    @property
    def fraction(self) -> float:
        return self.count / (self.shape[0] * self.shape[1])

    @functools.cached_property
    def _sample(self) -> tuple[Array, Array, Array]:
        return self.pick_entries(np.random.default_rng(0))

    @property
    def sampled_values(self) -> Array:
        return self._sample[2]

    @property
    def sample_size(self) -> int:
        return len(self._sample[0])

    @functools.cached_property
    def scale(self) -> float:
        """The size of a typical entry that is not zero."""
        sizes = np.abs(self._sample[2].astype(np.float64))
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    @property
    def resolution(self) -> float:
        """Residuals under this are rounding error."""
        return 16 * float(np.finfo(self.dtype).eps) * self.scale

    def noise_error(self, rank: int) -> float:
        """How far noise moves a fit from the truth, as a multiple of the misfit."""
        return math.sqrt(rank * sum(self.shape) / (self.count * self.fraction))

    def residual_sizes(self, factors: Factors) -> Array:
        """|Y - L| on a fixed sample of the entries."""
        rows, columns, values = self._sample
        left, right = factors
        if self.dtype == float and math.prod(self.shape) <= _QUICKER_WHOLE * len(rows):
            fitted = (left @ right.T)[rows, columns]
        else:
            fitted = (left.T.take(rows, axis=1) * right.T.take(columns, axis=1)).sum(axis=0)
        sizes: Array = np.abs(values - fitted)
        return sizes

    def overall_limit(self, factors: Factors, level: float) -> float:
        """The residual that about the fraction `level` of all entries exceed."""
        if level == 0:
            return math.inf
        # The quantile equals one entry's residual. The margin keeps that entry an inlier.
        return float(upper_quantile(self.residual_sizes(factors), level)) + self.resolution

    def uniform_limits(self, limit: float) -> Limits:
        return Limits(*(np.full(length, limit, self.dtype) for length in self.shape))


def aligned_array(shape: tuple[int, int], dtype: np.dtype[Any], make: Any = np.zeros) -> Array:
    """An array that starts a cache line: a load across two of them costs twice as much."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw: Array = make(size + _CACHE_LINE_BYTES, np.uint8)
    skipped = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[skipped : skipped + size].view(dtype).reshape(shape)


def per_entry(products: Array, counts: Array, length: int) -> Array:
    scaled: Array = products * (length / np.maximum(counts, 1)).astype(products.dtype)[:, None]
    return scaled


def upper_quantile(sizes: Array, level: float) -> Array:
    """Along the last axis, the least value that at most the fraction `level` exceed."""
    rank = max(sizes.shape[-1] - 1 - int(level * sizes.shape[-1]), 0)
    return np.partition(sizes, rank, axis=-1)[..., rank]


def pick(total: int, generator: np.random.Generator) -> Array:
    if total <= SAMPLE_SIZE:
        return np.arange(total)
    return generator.integers(total, size=SAMPLE_SIZE)


def leading_triplets(
    data: Observations,
    factors: Factors,
    limits: Limits,
    count: int,
    generator: np.random.Generator,
    *,
    clip: bool = False,
    with_factors: bool = False,
    rounds: int = 3,
) -> tuple[Array, Array, Array]:
    """U, values and V of D / p, or of L + D / p, where D is the thresholded residual Y - L."""
    width = min(count + _SPARE, *data.shape)
    left = np.zeros((data.shape[0], width), data.dtype)
    right = generator.standard_normal((data.shape[1], width)).astype(data.dtype)
    if with_factors:
        right[:, : factors.rank] = factors.right[:, :width]
    for _ in range(rounds):
        right = orthonormal(right)[0]
        left = data.sweep(factors, limits, Factors(left, right), clip).rows.products / data.fraction
        if with_factors:
            left += times(factors.left, gram(factors.right, right))
        left = orthonormal(left)[0]
        right = data.sweep(factors, limits, Factors(left, right), clip).columns.products
        right = right / data.fraction
        if with_factors:
            right += times(factors.right, gram(factors.left, left))
    v, values, ut = np.linalg.svd(right, full_matrices=False)
    return times(left, ut[:count].T), values[:count].astype(np.float64), v[:, :count]
