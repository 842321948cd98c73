"""Which components of a fit may be spare."""

from collections.abc import Iterator

import numpy as np

from rpca_cli.solvers.algebra import balanced, factored_svd
from rpca_cli.solvers.base import Factors

# A line with this leverage has a component to itself: no other line shares its direction.
_LONE_LEVERAGE = 0.9


def without_spare(factors: Factors) -> Iterator[Factors]:
    """Lower-rank candidates: without the components of single lines, then without the weakest."""
    u, values, v = factored_svd(factors)
    for turned, (own, other) in enumerate(((u, v), (v, u))):
        # Lines are made equally long, so that one in large units does not pass for a lone one.
        lines = own * values
        lengths = np.linalg.norm(lines, axis=1, keepdims=True)
        leverage = np.square(np.linalg.qr(lines / (lengths + 1e-30))[0]).sum(axis=1)
        lone = leverage > _LONE_LEVERAGE
        if 0 < (count := int(lone.sum())) < factors.rank:
            shared = np.linalg.svd(lines[~lone], full_matrices=False)[2][: factors.rank - count].T
            fewer = Factors(*((side @ shared).astype(u.dtype) for side in (lines, other)))
            yield balanced(*factored_svd(fewer.transposed() if turned else fewer))
    yield balanced(u[:, :-1], values[:-1], v[:, :-1])
