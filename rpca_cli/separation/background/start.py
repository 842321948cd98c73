"""The solver's start, found on the coarse grid: the plate, the rank, and what is occluded.

Rules only propose. Each candidate is kept or dropped by robust PCA's own objective: the cells that
are left unexplained, plus a price for each component (Candes, Li, Ma and Wright 2011, eq. 1.1).
"""

from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.frames import Image, Mask, Pixels
from rpca_cli.separation.background.plate import Plate, clean_plate
from rpca_cli.separation.background.projection import (
    fitted_places,
    illumination_prototypes,
    project,
)
from rpca_cli.separation.background.samples import SampleMatrix
from rpca_cli.separation.background.solving import SolverCall, leading_components
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.images import DARK, spread_out
from rpca_cli.separation.occlusion import USUAL_RANGE, gains, inpainted, occluded_cells
from rpca_cli.solvers.algebra import beside, factored_svd
from rpca_cli.solvers.base import Array, Factors

MOST_RANK = 6
_MOST_FRAMES = 224
# In grey levels. Beyond this gain, rounding would pass for objects.
_MOST_GAIN = 5.0
# Components weaker than this many grey levels would be spare rank, which swallows slow objects.
_WEAKEST_COMPONENT = 0.2
# Against having seen a pixel in every frame.
_GUESS_WEIGHT = 0.05
# A cell costs up to 1 if it strays beyond its noise. It costs this much more if it strays this many
# times as far, since it would then be in a mask.
_FAR_COST, _FAR = 3.0, 5.0
# The price of a component, in the mean cost of a cell.
_PRICE = 0.006
# A switch of light lasts for this many samples at least, and changes the scene by this many levels.
_LEAST_SWITCH, _SWITCH_LEVELS = 6, 4.0
# As a share of a cell's brightness: how exactly a few components follow a change of light.
_LIGHT_TOLERANCE = 0.04


class Start(NamedTuple):
    """For the solve on the working grid. `occluded` is on the coarse one."""

    factors: Factors
    occluded: Mask


class _Levels(NamedTuple):
    """Stretches faint footage to the usual range, which the start's grey levels refer to."""

    gain: float
    black: Image

    @classmethod
    def of(cls, frames: Image) -> "_Levels":
        low, high = float(frames[:, 0].min()), float(frames[:, 0].max())
        gain = min(max(USUAL_RANGE / max(high - low, 1.0), 1.0), _MOST_GAIN)
        black = np.zeros((frames.shape[1], 1, 1), np.float32)
        black[0] = low * (1 - 1 / gain)
        return cls(gain, black)

    def stretched(self, frames: Image) -> Image:
        return frames if self.gain == 1 else (frames - self.black) * np.float32(self.gain)


def find_start(
    samples: SampleMatrix,
    grids: Grids,
    solve: SolverCall,
    rank: int | None,
    most_rank: int,
    empty_scene: Pixels | None,
) -> Start:
    """Propose a scene, then add light to it for as long as that pays.

    Args:
        samples: The window's frames on the working grid.
        grids: Their sizes.
        solve: The chosen method, which fits each candidate.
        rank: If given, exactly that many components are taken.
        most_rank: The most that are taken otherwise.
        empty_scene: A working frame that the user says is empty.
    """
    rows = spread_out(len(samples.matrix), max(_MOST_FRAMES, rank or 0))
    frames = np.stack(mapped(grids.to_coarse, (samples.matrix[row] for row in rows), solve.threads))
    levels = _Levels.of(frames)
    frames = levels.stretched(frames)
    most = min(rank or max(1, min(most_rank, len(frames) // 3)), len(frames))
    plate = clean_plate(frames, samples.motion[rows], samples.numbers[rows])
    if empty_scene is not None:
        plate = plate._replace(picture=levels.stretched(grids.to_coarse(empty_scene)))
    factors, occluded = _Rounds(frames, samples.outside[rows], plate, solve).run(
        most, rank is not None
    )
    if len(rows) < len(samples.matrix):
        factors, occluded = _for_every_frame(samples, grids, levels, plate, factors)
    return Start(_on_working_grid(factors, grids, levels, rank), occluded)


class _Rounds:
    """Solve, mask, solve. Each round proposes a component, and keeps it if it pays by the score."""

    def __init__(self, frames: Image, outside: Mask, plate: Plate, solve: SolverCall) -> None:
        self._frames, self._outside, self._plate, self._solve = frames, outside, plate, solve
        self._noise = 2 * (1 + plate.deviation)
        self._scored = np.ascontiguousarray(frames[:, :, ::2, ::2])

    def run(self, most: int, is_forced: bool) -> tuple[Factors, Mask]:
        frames, picture = self._frames, self._plate.picture
        factors = Factors(
            picture.reshape(-1, 1) + np.float32(1e-3), gains(frames, picture)[:, None]
        )
        cost = self._cost(factors)
        while True:
            expected = (factors.right @ factors.left.T).reshape(frames.shape)
            occluded = self._outside | occluded_cells(frames, expected, *self._plate)
            # Any component explains a share of what is left, and the more so the fewer the frames.
            price = _PRICE + 2 * min(cost, 1) / len(frames)
            if most > 1:
                mended = self._with_switched_cells(factors, occluded)
                if (left := self._cost(mended)) < cost - price * max(
                    mended.rank - factors.rank, 0.5
                ):
                    factors, cost = mended, left
                    continue
            if factors.rank == most:
                break
            added = self._direction((frames - expected) * ~occluded[:, None], ~occluded)
            start = Factors(beside(factors.left, added.left), beside(factors.right, added.right))
            # A solve is not spent on what is under a grey level and shows no promise.
            is_slight = np.square(added.left).mean() < 1 and self._cost(start) > cost - price / 2
            if is_slight and not is_forced:
                break
            fitted, left = self._fitted(start, occluded)
            if fitted.rank < start.rank or (left > cost - price and not is_forced):
                break
            factors, cost = fitted, left
        # A later component may have made an earlier one needless, and spare rank swallows objects.
        while factors.rank > 1 and not is_forced:
            basis, weights = leading_components(factors, factors.rank - 1)
            if (left := self._cost(Factors(basis.T, weights))) > cost + price:
                break
            factors, cost = Factors(basis.T, weights), left
        return factors, occluded

    def _fitted(self, start: Factors, occluded: Mask) -> tuple[Factors, float]:
        """The chosen method's fit, and its score."""
        flat = self._frames.reshape(len(self._frames), -1)
        missing = np.broadcast_to(occluded[:, None], self._frames.shape).reshape(flat.shape)
        basis, weights = leading_components(self._solve(flat, missing, start).factors, start.rank)
        # A frame whose light was taken for an object may fit the light of other frames.
        places = fitted_places(flat.shape[1])
        others = project(flat[:, places], basis[:, places], illumination_prototypes(weights))
        own, rival = (self._unexplained(Factors(basis.T, each)) for each in (weights, others))
        chosen = np.where((rival < own)[:, None], others, weights)
        return Factors(basis.T, chosen), float(np.minimum(own, rival).mean())

    def _cost(self, factors: Factors) -> float:
        return float(self._unexplained(factors).mean())

    def _unexplained(self, factors: Factors) -> Array:
        """Each frame's mean cost of a cell. It is bounded, so an object's colour does not count."""
        left = factors.left.reshape(*self._frames.shape[1:], -1)[:, ::2, ::2]
        residual = self._scored - np.tensordot(factors.right, left, (1, 3))
        squares, noise = np.square(residual).sum(axis=1), np.square(self._noise[::2, ::2])
        near, far = (squares / (squares + each) for each in (noise, _FAR**2 * noise))
        costs: Array = (near + _FAR_COST * far).mean(axis=(1, 2))
        return costs

    def _direction(self, residual: Image, shown: Mask) -> Factors:
        """The residual's leading direction. The light goes on behind whatever stood in it."""
        flat = residual.reshape(len(residual), -1)
        gram = (sparse := flat[:, ::3]) @ sparse.T
        # Frames count by their size, not its square, or a flash would outweigh a lasting light.
        scales = (np.diag(gram) + 1) ** -0.25
        weights = gram @ (scales * np.linalg.eigh(scales[:, None] * gram * scales)[1][:, -1])
        # With weights of unit mean square, the pattern is in grey levels.
        weights = (weights + 1e-9) / np.sqrt(np.square(weights + 1e-9).mean())
        pattern = np.tensordot(weights / len(flat), residual, 1)
        seen = np.tensordot(np.square(weights) / len(flat), shown, 1).astype(np.float32)
        lit = np.maximum(self._plate.picture[0], DARK)
        around = (
            np.stack([inpainted(plane / (lit * (seen + 1e-9)), seen) for plane in pattern]) * lit
        )
        whole = (pattern + _GUESS_WEIGHT * around) / (seen + _GUESS_WEIGHT)
        return Factors(whole.reshape(-1, 1), weights[:, None])

    def _with_switched_cells(self, factors: Factors, occluded: Mask) -> Factors:
        """Fit again the cells that seem occluded, but change just when the scene's light does.

        The rim of a sharp shadow, or what a lamp brings out of the dark, has no texture to show
        that it is light. An object differs in that it comes and goes at times of its own.
        """
        run, over_time = np.ones((_LEAST_SWITCH, 1), np.uint8), occluded.reshape(len(occluded), -1)
        lasting = cv2.erode(over_time.view(np.uint8), run, borderValue=(0,))
        if not (cells := lasting.any(axis=0).reshape(occluded.shape[1:])).any():
            return factors
        left, weights = factors
        if factors.rank == 1:
            # The scene's brightness may switch while these cells stay as they are.
            size = np.sqrt(np.square(left).mean())
            left, weights = (
                beside(left / size, 0 * left),
                beside(weights * size, 0 * weights + size),
            )
        patterns = left.reshape(*self._frames.shape[1:], -1).copy()
        values = self._frames[:, :, cells]
        noise = self._noise[cells] + _LIGHT_TOLERANCE * np.abs(values[:, 0])
        refitted = _regressed(values, weights, noise)
        held, offered = (
            np.tensordot(weights, each, (1, 2)) for each in (patterns[:, cells], refitted)
        )
        fitted, fits = (np.abs(values - each).sum(axis=1) < noise for each in (held, offered))
        differs = np.abs(offered - held).sum(axis=1) > 2 * noise
        reach = np.ones((2 * _LEAST_SWITCH - 1, 1), np.uint8)
        at_switch = cv2.morphologyEx(differs.view(np.uint8), cv2.MORPH_GRADIENT, reach) > 0

        def mean(among: Mask) -> Array:
            shares: Array = among / np.maximum(among.sum(axis=0), 1)
            return shares

        def share(of: Mask, among: Mask) -> Array:
            total: Array = (of * mean(among)).sum(axis=0)
            return total

        inside, outside = at_switch & differs, at_switch & ~differs
        is_light = (
            (np.linalg.norm(weights.T @ (mean(inside) - mean(outside)), axis=0) > _SWITCH_LEVELS)
            & (share(fits, differs) > 1 / 2)
            # If the old look is seen at all in that light, the new one is an object's.
            & (share(fitted, differs) < 1 / 20)
            # So it is if something was there before the switch, and stayed on.
            & (share(fits, inside) - share(fits, outside) < 1 / 2)
        )
        votes = np.zeros(cells.shape, np.float32)
        votes[cells] = np.where(is_light, 1, -1) * differs.any(axis=0)
        agreed = (cv2.blur(votes, (5, 5)) > 0)[cells] & differs.any(axis=0)
        patterns[:, cells] = np.where(agreed[:, None], refitted, patterns[:, cells])
        return Factors(patterns.reshape(left.shape), weights)


def _regressed(values: Array, weights: Array, noise: Array) -> Array:
    """Each cell's pattern for the frames' `weights`, by least squares with Cauchy's weight.

    `values` are (frames, channels, cells), and the result is (channels, cells, rank).
    """
    rank, trust = weights.shape[1], np.ones_like(noise)
    pairs = (weights[:, :, None] * weights[:, None]).reshape(len(weights), -1).astype(float)
    for _ in range(5):
        normal = (trust.T @ pairs).reshape(-1, rank, rank) + 1e-3 * np.eye(rank)
        sums = np.tensordot(values * trust[:, None], weights, (0, 0)).transpose(1, 2, 0)
        patterns: Array = np.linalg.solve(normal, sums).transpose(2, 0, 1).astype(np.float32)
        misses = np.abs(values - np.tensordot(weights, patterns, (1, 2))).sum(axis=1)
        trust = 1 / (1 + np.square(misses / noise))
    return patterns


def _for_every_frame(
    samples: SampleMatrix, grids: Grids, levels: _Levels, plate: Plate, factors: Factors
) -> tuple[Factors, Image]:
    basis, prototypes = factors.left.T, illumination_prototypes(factors.right)
    weights, occluded = [], []
    for block in np.array_split(samples.matrix, -(-len(samples.matrix) // 64)):
        frames = levels.stretched(np.stack([grids.to_coarse(frame) for frame in block]))
        weights.append(project(frames.reshape(len(frames), -1)[:, ::5], basis[:, ::5], prototypes))
        occluded.append(occluded_cells(frames, (weights[-1] @ basis).reshape(frames.shape), *plate))
    return Factors(basis.T, np.concatenate(weights)), np.concatenate(occluded) | samples.outside


def _on_working_grid(coarse: Factors, grids: Grids, levels: _Levels, rank: int | None) -> Factors:
    # Light scales what is above black, so stored values need black as one more component.
    shape = (grids.working.channels, *grids.coarse_shape)
    black = np.broadcast_to(np.array(grids.zeros)[:, None, None] + levels.black, shape).reshape(
        -1, 1
    )
    ones = np.ones((len(coarse.right), 1))
    u, values, v = factored_svd(
        Factors(beside(coarse.left / levels.gain, black), beside(coarse.right, ones))
    )
    strong = np.count_nonzero(values > _WEAKEST_COMPONENT / levels.gain * np.sqrt(len(u) * len(v)))
    kept = min(rank or max(1, int(strong)), len(values))
    patterns = (u * values).T[:kept].astype(np.float32)
    basis = np.stack([grids.from_coarse(pattern.reshape(shape)) for pattern in patterns])
    return Factors(basis.T, v[:, :kept].astype(np.float32))
