"""Linear algebra on low-rank factors, and on the manifold of matrices of a fixed rank.

Tall factors are kept with their columns contiguous. Numbers in brackets are the equations of Zhang
and Yang (2018).
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.solvers.base import Array, Factors

# For so few columns of this length, a dot product for each pair is quicker than a matrix product.
_FEW, _LONG = 4, 20_000
_WELL_CONDITIONED = 1e6


def times(tall: Array, small: Array) -> Array:
    product: Array = np.dot(small.T.astype(tall.dtype), tall.T).T
    return product


def gram(first: Array, second: Array) -> Array:
    is_thin = all(
        len(each) >= _LONG and each.shape[1] <= _FEW and each.strides[0] == each.itemsize
        for each in (first, second)
    )
    product = np.vecdot(first.T[:, None], second.T) if is_thin else np.dot(first.T, second)
    return np.asarray(product, np.float64)


def beside(first: Array, second: Array) -> Array:
    return np.concatenate([first.T, second.T]).T


def no_factors(shape: tuple[int, int], dtype: Any) -> Factors:
    return Factors(np.zeros((shape[0], 0), dtype), np.zeros((shape[1], 0), dtype))


def inverse_gram(tall: Array) -> Array:
    """The pseudo-inverse of `tall.T @ tall`, whatever the columns' lengths."""
    products = gram(tall, tall)
    lengths = np.sqrt(np.diag(products))
    scales = np.outer(lengths, lengths) + np.finfo(np.float64).tiny
    if tall.dtype == float and len(products) > _FEW:
        # Several times quicker, and as accurate while no column is nearly a sum of the others.
        with contextlib.suppress(np.linalg.LinAlgError):
            direct: Array = np.linalg.inv(products / scales)
            if np.abs(direct).max() < _WELL_CONDITIONED:
                direct /= scales
                return direct
    values, vectors = np.linalg.eigh(products / scales)
    kept = values > 10 * np.finfo(tall.dtype).eps
    inverse: Array = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / scales
    return inverse


def orthonormal(tall: Array) -> tuple[Array, Array]:
    """Q and R with Q @ R = tall: by Cholesky where that is accurate, since it is much faster."""
    products = gram(tall, tall)
    lengths = np.sqrt(np.diag(products))
    if lengths.size and lengths.min() > 0:
        cosines = products / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(cosines)[0] > 0.01:
            triangle = np.linalg.cholesky(cosines).T * lengths
            return times(tall, np.linalg.inv(triangle)), triangle
    basis, triangle = np.linalg.qr(tall)
    return np.asfortranarray(basis), triangle.astype(np.float64)


def factored_svd(factors: Factors) -> tuple[Array, Array, Array]:
    """U, the singular values and V of `left @ right.T`."""
    left, left_triangle = orthonormal(factors.left)
    right, right_triangle = orthonormal(factors.right)
    u, values, vt = np.linalg.svd(left_triangle @ right_triangle.T, full_matrices=False)
    return times(left, u), values, times(right, vt.T)


def balanced(u: Array, values: Array, v: Array) -> Factors:
    roots = np.sqrt(values).astype(u.dtype)
    return Factors(u * roots, v * roots)


def norm(factors: Factors) -> float:
    left, right = factors
    return math.sqrt(max(float(np.vdot(gram(left, left), gram(right, right))), 0.0))


def distance(new: Factors, old: Factors) -> float:
    """|new - old|, from the factors' differences so that a small distance keeps its digits."""
    if new.left.shape != old.left.shape:
        return norm(Factors(beside(new.left, old.left), beside(new.right, -old.right)))
    left_move, right_move = new.left - old.left, new.right - old.right
    squared = (
        np.vdot(gram(left_move, left_move), gram(new.right, new.right))
        + np.vdot(gram(old.left, old.left), gram(right_move, right_move))
        + 2 * np.vdot(gram(left_move, old.left), gram(new.right, right_move))
    )
    return math.sqrt(max(float(squared), 0.0))


def clip_rows(tall: Array, radius: float) -> Array:
    """Project onto the matrices whose rows are no longer than `radius`."""
    lengths = np.sqrt(np.einsum("ik,ik->i", tall, tall))
    if lengths.max() <= radius:
        return tall
    shrink = np.divide(radius, lengths, out=np.ones_like(lengths), where=lengths > radius)
    clipped: Array = tall * shrink[:, None]
    return clipped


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
