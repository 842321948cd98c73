"""A dense matrix with entries missing: the same tiles, and a bit for each entry."""

import math

import numpy as np

from rpca_cli.solvers.algebra import gram, orthonormal, times
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.storage.observations import Observations, Sweep, per_entry
from rpca_cli.solvers.storage.tiled import RIDGE, TiledObservations

# Each line's normal equations hold r (r + 1) / 2 numbers. Beyond this rank they cost more than
# the iterations that they save.
_MOST_NORMAL_RANK = 8
# What a line that is seldom seen leaves open goes to the leading component, not the lesser ones.
LESSER_RIDGE = 0.2
# They are formed again once a factor's space has turned by this sine.
_STALE_TURN = 0.2


class MaskedObservations(TiledObservations):
    """`matrix` is a masked array, or one in which NaN is missing."""

    def __init__(
        self,
        matrix: Array,
        fraction: float = 1.0,
        generator: np.random.Generator | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(matrix, fraction, generator, threads)
        self._present = np.zeros((len(self._values), self._length // 8), np.uint8)
        masked = np.ma.isMaskedArray(matrix)
        self._pack(
            np.ma.getmaskarray(matrix) if masked else matrix,
            self._present,
            lambda runs: np.packbits(~runs if masked else runs == runs, axis=1, bitorder="little"),
        )
        counted = self._over_present(Factors(*(np.zeros((n, 0), self.dtype) for n in self.shape)))
        self.row_counts = counted.rows.beyond.astype(int)
        self.column_counts = counted.columns.beyond.astype(int)
        self._normal: tuple[_NormalEquations, _NormalEquations] | None = None

    def _over_present(self, probes: Factors) -> Sweep:
        """The sweep of a matrix of ones: every residual is infinite, and is clipped to one."""
        rows, columns = self.shape
        endless = Factors(np.full((rows, 1), -math.inf), np.ones((columns, 1)))
        return self.sweep(endless, self.uniform_limits(1.0), probes, clip=True)

    def as_if_complete(self, sweep: Sweep, probes: Factors) -> Factors:
        """By each line's own normal equations.

        Whatever hides a pixel stays for a stretch of frames, so the frames that show it are no
        fair sample, and scaling by their share would overshoot.
        """
        if probes.rank > _MOST_NORMAL_RANK:
            return Observations.as_if_complete(self, sweep, probes)
        if self._normal is None or not (
            self._normal[0].serves(probes.right) and self._normal[1].serves(probes.left)
        ):
            self._normal = None
            left, right = (orthonormal(probe)[0] for probe in probes)
            sums = self._over_present(Factors(_pairs(left), _pairs(right)))
            self._normal = (
                _NormalEquations(sums.rows.products, right, self.row_counts),
                _NormalEquations(sums.columns.products, left, self.column_counts),
            )
        return Factors(
            self._normal[0].completed(sweep.rows.products, probes.right),
            self._normal[1].completed(sweep.columns.products, probes.left),
        )

    def _completed_rows(self, products: Array, right: Array) -> Array:
        """Beyond _MOST_NORMAL_RANK. A subsample needs its tiles' normal equations at any rank."""
        if self._seen < self.shape[1]:
            return super()._completed_rows(products, right)
        return per_entry(products, self.row_counts, self.shape[1])


def _pairs(tall: Array) -> Array:
    """The products of each two columns, in the order of a lower triangle's rows."""
    first, second = np.tril_indices(tall.shape[1])
    pairs = np.empty((len(first), len(tall)), tall.dtype)
    for pair, i, j in zip(pairs, first, second, strict=True):
        np.multiply(tall[:, i], tall[:, j], out=pair)
    return pairs.T


class _NormalEquations:
    """For each line, the Cholesky factor of the Gram matrix of the `basis` rows that it has.

    All lines are factored at once, an element at a time, in the place of `sums`.
    """

    def __init__(self, sums: Array, basis: Array, counts: Array) -> None:
        self._basis, rank = basis, basis.shape[1]
        places = [(i, j) for i in range(rank) for j in range(i + 1)]
        self._lower = lower = dict(zip(places, sums.T, strict=True))
        share = (np.maximum(counts, 1) / len(basis)).astype(sums.dtype)
        leading, lesser = RIDGE * share, RIDGE * share + LESSER_RIDGE * np.square(1 - share)
        for (i, j), element in lower.items():
            for k in range(j):
                element -= lower[i, k] * lower[j, k]
            if i == j:
                np.sqrt(np.maximum(element, 0) + (lesser if i else leading), out=element)
            else:
                element /= lower[j, j]

    def serves(self, probe: Array) -> bool:
        if probe.shape != self._basis.shape:
            return False
        cosines = np.linalg.svd(gram(self._basis, orthonormal(probe)[0]), compute_uv=False)
        return bool(cosines[-1] ** 2 >= 1 - _STALE_TURN**2)

    def completed(self, products: Array, probe: Array) -> Array:
        turn, lower = gram(self._basis, probe), self._lower
        solved = times(products, np.linalg.pinv(turn)).T
        for i, element in enumerate(solved):
            for k in range(i):
                element -= lower[i, k] * solved[k]
            element /= lower[i, i]
        for i in reversed(range(len(solved))):
            for k in range(i + 1, len(solved)):
                solved[i] -= lower[k, i] * solved[k]
            solved[i] /= lower[i, i]
        return times(solved.T, turn)
