"""Which components of a fit may be spare."""

from collections.abc import Iterator

import numpy as np

from rpca_cli.solvers.algebra import balanced, factored_svd
from rpca_cli.solvers.base import Factors

# A line with this leverage has a component to itself: no other line shares its direction.
_LONE_LEVERAGE = 0.9
# Nor do many share that of a line with this multiple of the median leverage.
_FEW_LINES = 3.0
# A direction is spare if all the other lines together hold less than this share of it.
_LEAST_SHARED = 0.25


def without_spare(factors: Factors) -> Iterator[Factors]:
    """Lower-rank candidates: without the components of a few lines, then without the weakest."""
    u, values, v = factored_svd(factors)
    for turned, (own, other) in enumerate(((u, v), (v, u))):
        # Lines are made equally long, so that one in large units does not pass for a lone one.
        lines = own * values
        lengths = np.linalg.norm(lines, axis=1, keepdims=True)
        basis, triangle = np.linalg.qr((lines / (lengths + 1e-30)).astype(float))
        leverage = np.square(basis).sum(axis=1)
        usual = basis[leverage <= min(_LONE_LEVERAGE, _FEW_LINES * np.median(leverage))]
        shares, directions = np.linalg.eigh(usual.T @ usual)
        shared = directions[:, shares > _LEAST_SHARED]
        if 0 < shared.shape[1] < factors.rank:
            sides = lengths * basis @ shared, other @ triangle.T @ shared
            fewer = Factors(*(side.astype(u.dtype) for side in sides))
            yield balanced(*factored_svd(fewer.transposed() if turned else fewer))
    yield balanced(u[:, :-1], values[:-1], v[:, :-1])


def has_lone_line(factors: Factors) -> bool:
    """Whether a component serves one line of the longer side, as one that fits an outlier does."""
    u, _, v = factored_svd(factors)
    return bool(np.square(max(u, v, key=len)).sum(axis=1).max() > 1 - 1e-6)
