"""How the penalty mu of `alm` moves, and whether the iterate is near the optimum.

A growing mu forces L + S = M wherever L happens to be, so a small misfit proves nothing. What
does is the dual residual: the relative difference between the multipliers that the L step and
the S step ask for (Boyd et al. 2011, section 3.3). So mu is held until that is small.
"""

import math
from typing import NamedTuple

# The dual residual at which L is within about half a hundredth of the optimum, and the tolerance
# that asks for it. A looser tolerance loosens it by this root, and is never over this share of it.
_NEAR, _USUAL_TOL, _ROOT, _TOL_SHARE = 0.003, 1e-9, 4, 1e-3
# Iterations are quickest when lambda / mu is about this multiple of the mean of |M - L|.
_BALANCE = 1.0
# As multiples of the first mu: where it is held at the latest, and where it stops.
_LATEST_HOLD, _LARGEST = 1e4, 1e11
# Over-relaxation while mu is held; steps of up to twice their length converge.
_OVERSHOOT = 0.8
# No L with more than this share of the possible rank is an exact recovery, so it has no further
# digits to gain, and mu may close the constraint in a few strides.
_UNRECOVERABLE_RANK, _STRIDE = 0.3, 100.0


class Residuals(NamedTuple):
    """|M - L - S|, |Y / mu|, and the sum of |M - L|."""

    misfit: float
    multiplier: float
    distance: float


class Penalty:
    def __init__(self, mu: float, growth: float, tol: float, completes: bool) -> None:
        self.mu = self._first = mu
        self._growth = growth
        self._near = max(_NEAR * max(1.0, tol / _USUAL_TOL) ** (1 / _ROOT), tol / _TOL_SHARE)
        # A fixed mu converges to the optimum by itself.
        self.is_near = growth == 1 or self._near >= 1
        self._is_held = False
        # Whatever is skipped on the way to the hold is made up there. But with no sparse term the
        # hold comes too late for that.
        self._rate = growth if self.is_near or completes else growth**2

    @property
    def overshoot(self) -> float:
        return _OVERSHOOT if self._is_held else 0.0

    def advance(self) -> float:
        """Move mu on for the next iteration. Returns the old one over the new."""
        old = self.mu
        self.mu = old if self._is_held else min(old * self._rate, self._first * _LARGEST)
        return old / self.mu

    def observe(self, found: Residuals, balanced_mu: float, rank_share: float) -> None:
        """`balanced_mu` is lambda over the mean of |M - L|."""
        if self.is_near:
            return
        if self._is_held and found.misfit <= self._near * found.multiplier:
            self.is_near, self._is_held = True, False
            exact = rank_share <= _UNRECOVERABLE_RANK or not math.isfinite(balanced_mu)
            self._rate = self._growth if exact else _STRIDE
        elif self.mu >= min(balanced_mu / _BALANCE, self._first * _LATEST_HOLD):
            self._is_held = True
