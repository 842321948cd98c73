"""Linear algebra on tall factors, which are kept with their columns contiguous."""

import math
from typing import Any

import numpy as np

from rpca_cli.solvers.base import Array, Factors

# For so few columns of this length, a dot product for each pair is quicker than a matrix product.
_FEW, _LONG = 4, 20_000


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
