"""A stretch of frames on one canvas: what a frame does not see is a missing entry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.background.model import background
from rpca_cli.separation.background.projection import project
from rpca_cli.separation.background.solving import SolverCall, leading_components
from rpca_cli.separation.camera.registration import moved_points, outline, scaled, shifted
from rpca_cli.separation.grids import Grids, black_frame, nearest
from rpca_cli.separation.morphology import disc
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Factors, Solution

# The start is made on a grid this many times coarser.
_START_STEP = 4
_LEAST_GAIN_CHANGE = 0.005


class Column(NamedTuple):
    working: Pixels
    things: Pixels
    to_key: Pixels


@dataclass(frozen=True)
class Canvas:
    kind: FrameFormat
    from_key: Pixels
    basis: Pixels
    # Of each column.
    coefficients: Pixels
    # 255 where some frame showed the scene.
    known: Pixels
    solution: Solution
    missing: float

    def view(
        self, working: Pixels, things: Pixels, to_key: Pixels, kind: FrameFormat
    ) -> tuple[Pixels, Pixels, Pixels]:
        """A frame's background in its own light, where that is known, and its coefficients."""
        to_canvas = self.from_key @ to_key
        rows, columns = np.nonzero(things[2::6, 2::6] == 0)
        points = np.column_stack([columns, rows]).astype(np.float32) * 6 + 2
        coefficients = self.coefficients.mean(axis=0)
        if len(points) > 50:
            there = moved_points(to_canvas, points).round().astype(int)
            across, down = there.clip(0, (self.kind.width - 1, self.kind.height - 1)).T
            basis = self.basis[:, down * self.kind.width + across]
            values = kind.planes(working)[0][rows * 6 + 2, columns * 6 + 2].astype(np.float32)
            coefficients = project(values[None], basis, self.coefficients)[0]
        from_canvas = np.linalg.inv(to_canvas)
        seen = warp_frame(
            background(self.basis, coefficients, self.kind), self.kind, from_canvas, kind
        )
        return (
            seen,
            cv2.warpPerspective(self.known, from_canvas, (kind.width, kind.height)),
            coefficients,
        )


def warp_frame(
    pixels: Pixels, source: FrameFormat, homography: Pixels, target: FrameFormat
) -> Pixels:
    out = target.empty()
    for index, (plane, into) in enumerate(
        zip(source.planes(pixels), target.planes(out), strict=True)
    ):
        own = scaled(homography, 0.5, 0.5) if index else homography
        cv2.warpPerspective(plane, own, into.shape[::-1], into, borderMode=cv2.BORDER_REPLICATE)
    return out


def solve_canvas(
    columns: Sequence[Column], served: Sequence[Pixels], grids: Grids, solve: SolverCall
) -> Canvas:
    """The canvas holds what the frames whose homographies are `served` see."""
    corners = np.concatenate([outline(each, grids.shape) for each in served])
    low, high = np.floor(corners.min(axis=0)) - 2, np.ceil(corners.max(axis=0)) + 2
    kind = grids.working.resized(
        *(_START_STEP * math.ceil(side / _START_STEP) for side in high - low)
    )
    from_key, size = shifted(*-low), (kind.width, kind.height)
    matrix, missing = (
        np.empty((len(columns), kind.size), kind.dtype),
        np.empty((len(columns), kind.size), np.uint8),
    )
    for row, hidden, column in zip(matrix, missing, columns, strict=True):
        to_canvas = from_key @ column.to_key
        row[:] = warp_frame(column.working, grids.working, to_canvas, kind)
        around = cv2.dilate(column.things, disc(3))
        unseen = cv2.warpPerspective(
            around, to_canvas, size, flags=cv2.INTER_NEAREST, borderValue=(1,)
        )
        for plane in kind.planes(hidden):
            plane[:] = nearest(unseen, plane.shape)
    absent = missing.view(bool)
    start = _start(matrix, absent, kind, grids, solve.settings.rank)
    solution = solve.from_coarse_start(matrix, absent, start)
    basis, coefficients = leading_components(solution.factors, start.rank)
    known = np.uint8(255) * ~kind.planes(np.min(absent, axis=0))[0]
    solution = replace(solution, factors=no_factors((0, 0), float))
    return Canvas(
        kind, from_key, basis, coefficients, known, solution, float(absent[:, ::7].mean())
    )


def _start(
    matrix: Pixels, missing: Pixels, kind: FrameFormat, grids: Grids, rank: int | None
) -> Factors:
    """A coarse median, each frame's exposure, and black, which exposure does not scale."""
    shape = kind.height // _START_STEP, kind.width // _START_STEP
    zeros = np.array(grids.zeros, np.float32)[:, None, None]
    frames = (
        np.stack([[resize(plane, shape) for plane in kind.planes(row)] for row in matrix]) - zeros
    )
    seen = np.stack([nearest(kind.planes(row)[0].view(np.uint8), shape) == 0 for row in missing])
    plate = _median(frames, seen)
    gains = np.ones(len(frames), np.float32)
    for index, (frame, where) in enumerate(zip(frames, seen, strict=True)):
        if where.any():
            gains[index] = np.median((frame[0][where].clip(0) + 4) / (plate[0][where].clip(0) + 4))
    pattern = np.concatenate(
        [resize(plane, size).ravel() for plane, size in zip(plate, kind.plane_shapes, strict=True)]
    )
    black = black_frame(kind, grids.zeros)
    left, right = [pattern + black], [np.ones_like(gains)]
    if (rank or 2) > 1 and gains.std() > _LEAST_GAIN_CHANGE:
        left, right = [*left, pattern], [*right, gains - 1]
    # Further components start as slow changes over the stretch.
    for order in range(len(left), min(rank or 0, len(frames))):
        left.append(np.random.default_rng(order).normal(0, 0.1, len(black)).astype(np.float32))
        right.append(np.cos(np.linspace(0, order * np.pi, len(frames), dtype=np.float32)))
    basis, coefficients = leading_components(
        Factors(np.stack(left, axis=1), np.stack(right, axis=1)), len(left)
    )
    return Factors(basis.T, coefficients)


def _median(frames: Pixels, seen: Pixels) -> Pixels:
    """Of the frames that see each cell. Cells that none sees are filled in from around them."""
    counts = seen.sum(axis=0)
    ordered = np.sort(np.where(seen[:, None], frames, np.inf), axis=0)
    plate: Pixels = np.take_along_axis(
        ordered, (np.maximum(counts - 1, 0) // 2)[None, None], axis=0
    )[0]
    known = (counts > 0).astype(np.float32)
    plate[:, counts == 0] = 0
    if not known.all():
        weight = _spread(known) + 1e-12
        for plane in plate:
            np.copyto(plane, _spread(plane) / weight, where=counts == 0)
    return plate


def _spread(plane: Pixels) -> Pixels:
    near, far = (cv2.blur(cv2.blur(plane, (side, side)), (side, side)) for side in (5, 25))
    spread: Pixels = near + 1e-2 * far + 1e-5 * plane.mean()
    return spread
