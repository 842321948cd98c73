"""Losses for `minimise_loss`: each says how well L + S explains what was measured."""

from typing import Any, Protocol

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.solvers.base import Array


class Loss(Protocol):
    shape: tuple[int, int]
    # The gradient's steepness along sparse changes, where along low-rank changes it is about 1.
    sparse_curvature: float

    def gradient(self, estimate: Array) -> Array:
        """The gradient at the matrix L + S."""
        ...


class EntryLoss:
    """|P(L + S - Y)|^2 / 2p over the entries of Y that are not NaN; p is their share."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.asarray(matrix, float)
        self._observed = ~np.isnan(self._matrix)
        self.shape = self._matrix.shape[0], self._matrix.shape[1]
        self.sparse_curvature = 1 / float(self._observed.mean())

    def gradient(self, estimate: Array) -> Array:
        return np.where(self._observed, estimate - self._matrix, 0.0) * self.sparse_curvature


class SensingLoss:
    """|A vec(L + S) - y|^2 / 2c, for a SciPy `LinearOperator` A on matrices flattened by row.

    c is A's mean squared column length, which is the paper's n for standard normal entries.
    """

    sparse_curvature = 1.0

    def __init__(self, operator: Any, measurements: Array, shape: tuple[int, int]) -> None:
        from scipy.sparse.linalg import aslinearoperator

        self._operator = aslinearoperator(operator)
        self._measurements = np.asarray(measurements, float).ravel()
        self.shape = shape
        expected = (self._measurements.size, shape[0] * shape[1])
        if self._operator.shape != expected:
            raise InputError(
                f"The operator's shape is {self._operator.shape}. With {expected[0]} measurements "
                f"of a {shape[0]} x {shape[1]} matrix it must be {expected}."
            )
        self._dtype = np.result_type(self._operator.dtype, np.float32)
        probes = np.random.default_rng(0).choice([-1, 1], (4, expected[1])).astype(self._dtype)
        self._gain = (
            np.mean([np.square(self._operator.matvec(p)).sum() for p in probes]) / expected[1]
        )

    def gradient(self, estimate: Array) -> Array:
        misfit = self._operator.matvec(estimate.ravel().astype(self._dtype)) - self._measurements
        back: Array = self._operator.rmatvec(misfit.astype(self._dtype)) / self._gain
        return back.reshape(self.shape).astype(float)
