"""Solve, mask, solve, on the coarse grid: the rounds that find the rank and what is covered."""

from typing import NamedTuple

import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.background.cover import occluded_cells
from rpca_cli.separation.background.lighting import (
    gains,
    inpainted,
    is_light,
    leading_direction,
)
from rpca_cli.separation.background.plate import Plate, find_plates
from rpca_cli.separation.background.projection import illumination_prototypes, project
from rpca_cli.separation.background.samples import SampleMatrix
from rpca_cli.separation.background.solving import SolverCall, leading_components
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.images import spread_out
from rpca_cli.solvers.algebra import beside, factored_svd
from rpca_cli.solvers.base import Factors

_MOST_FRAMES = 224
# In grey levels. Beyond this gain, rounding would pass for objects.
_USUAL_RANGE, _MOST_GAIN = 160.0, 5.0
# Components weaker than this many grey levels would be spare rank, which swallows slow objects.
_WEAKEST_COMPONENT = 0.2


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
        gain = min(max(_USUAL_RANGE / max(high - low, 1.0), 1.0), _MOST_GAIN)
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
    empty_scene: Image | None,
) -> Start:
    """With `rank`, exactly that many components are taken. `empty_scene` is a working frame."""
    rows = spread_out(len(samples.matrix), max(_MOST_FRAMES, rank or 0))
    frames = np.stack(mapped(grids.to_coarse, (samples.matrix[row] for row in rows), solve.threads))
    levels = _Levels.of(frames)
    frames = levels.stretched(frames)
    most = min(rank or max(1, min(most_rank, len(frames) // 3)), len(frames))
    plates = find_plates(frames, samples.motion[rows], samples.numbers[rows], most)
    if empty_scene is not None:
        picture = levels.stretched(grids.to_coarse(empty_scene))
        plates = [Plate(picture, plates[0].deviation, gains(frames, picture))]
    factors, occluded = _rounds(
        frames, samples.outside[rows], plates, solve, most, rank is not None
    )
    if len(rows) < len(samples.matrix):
        factors, occluded = _for_every_frame(samples, grids, levels, plates, factors)
    return Start(_on_working_grid(factors, grids, levels, rank), occluded)


def _rounds(
    frames: Image, outside: Mask, plates: list[Plate], solve: SolverCall, most: int, forced: bool
) -> tuple[Factors, Image]:
    """Each round adds the residual's leading direction, while that behaves like light."""
    flat, shape = frames.reshape(len(frames), -1), frames.shape[1:]
    factors = Factors(
        np.stack([plate.picture.ravel() for plate in plates], axis=1) + np.float32(1e-3),
        np.stack([plate.gains for plate in plates], axis=1),
    )
    while True:
        expected = (factors.right @ factors.left.T).reshape(frames.shape)
        occluded = outside | occluded_cells(frames, expected, plates)
        if factors.rank == most:
            return factors, occluded
        added, stands_out = leading_direction((frames - expected) * ~occluded[:, None])
        if not forced and not (
            stands_out and is_light(added.left.reshape(shape), plates[0].picture)
        ):
            return factors, occluded
        added = inpainted(added, occluded, plates[0].picture)
        start = Factors(beside(factors.left, added.left), beside(factors.right, added.right))
        missing = np.broadcast_to(occluded[:, None], frames.shape).reshape(flat.shape)
        basis, weights = leading_components(solve(flat, missing, start).factors, start.rank)
        if len(basis) < start.rank:
            return factors, occluded
        factors = Factors(basis.T, weights)


def _for_every_frame(
    samples: SampleMatrix, grids: Grids, levels: _Levels, plates: list[Plate], factors: Factors
) -> tuple[Factors, Image]:
    basis, prototypes = factors.left.T, illumination_prototypes(factors.right)
    weights, occluded = [], []
    for block in np.array_split(samples.matrix, -(-len(samples.matrix) // 64)):
        frames = levels.stretched(np.stack([grids.to_coarse(frame) for frame in block]))
        weights.append(project(frames.reshape(len(frames), -1)[:, ::5], basis[:, ::5], prototypes))
        occluded.append(occluded_cells(frames, (weights[-1] @ basis).reshape(frames.shape), plates))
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
