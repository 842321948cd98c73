"""Points, tangents and retractions on the manifold of matrices of a fixed rank.

Numbers are the equations of Zhang and Yang (2018).
"""

from typing import NamedTuple

import numpy as np

from rpca_cli.solvers.algebra import beside, factored_svd, gram, orthonormal, times
from rpca_cli.solvers.base import Array, Factors


class Point(NamedTuple):
    """The matrix u @ core @ v.T, with orthonormal u and v."""

    u: Array
    core: Array
    v: Array

    @classmethod
    def of(cls, factors: Factors) -> "Point":
        u, values, v = factored_svd(factors)
        return cls(u, np.diag(values), v)

    @property
    def bases(self) -> Factors:
        return Factors(self.u, self.v)

    @property
    def factors(self) -> Factors:
        return Factors(times(self.u, self.core), self.v)


class Tangent(NamedTuple):
    """(7), the projection of a matrix D: u @ middle @ v.T + left @ v.T + u @ right.T."""

    middle: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, point: Point, d_v: Array, dt_u: Array) -> "Tangent":
        """From the products D @ v and D.T @ u."""
        middle = gram(dt_u, point.v)
        left = d_v - times(point.u, gram(point.u, d_v))
        return cls(middle, left, dt_u - times(point.v, middle.T))

    @property
    def squared_norm(self) -> float:
        return sum(float(np.square(part).sum()) for part in self)


def orthographic(point: Point, tangent: Tangent, step: float) -> Point:
    """(10): X v (u' X v)^-1 u' X, where X is the point plus the step."""
    core = point.core + step * tangent.middle
    inverse = np.linalg.pinv(core, rcond=np.finfo(point.u.dtype).eps)
    u, left_triangle = orthonormal(point.u + times(tangent.left, step * inverse))
    v, right_triangle = orthonormal(point.v + times(tangent.right, step * inverse.T))
    return Point(u, left_triangle @ core @ right_triangle.T, v)


def projective(point: Point, tangent: Tangent, step: float) -> Point:
    """(8): the nearest matrix of the same rank to the point plus the step."""
    rank = len(point.core)
    left, left_triangle = orthonormal(beside(point.u, tangent.left))
    right, right_triangle = orthonormal(beside(point.v, tangent.right))
    across = step * np.eye(rank)
    block = np.block([[point.core + step * tangent.middle, across], [across, 0 * across]])
    u, values, vt = np.linalg.svd(left_triangle @ block @ right_triangle.T, full_matrices=False)
    nearest = Point(times(left, u[:, :rank]), np.diag(values[:rank]), times(right, vt[:rank].T))
    return aligned(nearest, point)


def aligned(point: Point, previous: Point) -> Point:
    """The same matrix with its bases turned towards the previous ones: an SVD's are arbitrary."""
    left_turn, right_turn = _turn(gram(point.u, previous.u)), _turn(gram(point.v, previous.v))
    core = left_turn.T @ point.core @ right_turn
    return Point(times(point.u, left_turn), core, times(point.v, right_turn))


def _turn(overlap: Array) -> Array:
    u, _, vt = np.linalg.svd(overlap)
    rotation: Array = u @ vt
    return rotation
