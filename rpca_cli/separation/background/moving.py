"""A moving camera's background: a canvas for each stretch, whose unseen entries are missing."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from rpca_cli.laziness import lazy
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Frame, FrameFormat, Homography, Image, Mask, Pixels
from rpca_cli.separation.background.model import FitSummary, MatrixSolution, SceneModel
from rpca_cli.separation.background.projection import background, project
from rpca_cli.separation.background.solving import SolverCall, leading_components
from rpca_cli.separation.background.texture import Texture, TextureView
from rpca_cli.separation.camera.flow import Placed, Stretch, Tracked, camera_stretches, track
from rpca_cli.separation.camera.registration import moved_points, outline, scaled, shifted
from rpca_cli.separation.foreground.noise import Noise, registration_noise
from rpca_cli.separation.foreground.prediction import MovingView, Prediction
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.grids import Grids, black_frame, nearest
from rpca_cli.separation.morphology import disc
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Array, Factors, StopReason

# The start is made on a grid this many times coarser.
_START_STEP = 4
_LEAST_GAIN_CHANGE = 0.005
# Parallax leaves a canvas far less exact than a fixed camera's background, so finer steps are lost.
_CANVAS_TOL = 4e-3


class MovingBackground:
    """The `BackgroundModel` of a camera that pans, zooms or is carried.

    Args:
        grids: The frames' sizes.
        solve: The chosen method, which must take missing entries.
        served: The most frames that one canvas serves.
        overlays: Burned-in clocks, on the working grid.
        ahead: Runs the tracking of the camera ahead of the fits.
    """

    scene: SceneModel | None = None
    is_moving = True

    def __init__(
        self,
        grids: Grids,
        solve: SolverCall,
        served: int,
        overlays: Sequence[Box],
        ahead: Callable[[Generator[Tracked]], Generator[Tracked]],
    ) -> None:
        self.grids, self.overlays, self._served, self._ahead = grids, overlays, served, ahead
        tol = solve.settings.tol or _CANVAS_TOL
        self._solve = replace(solve, settings=replace(solve.settings, tol=tol))
        boxes = [grids.box_in_full(box) for box in overlays]
        self.summary = FitSummary("moving", overlays=boxes, stabilised=True)
        self._first: Prediction | None = None

    def still(self) -> Pixels:
        assert self._first is not None
        return self._first.full_background

    def full_basis(self) -> Array:
        return np.empty((0, self.grids.full.size), np.float32)

    def component_pictures(self, count: int) -> list[Image]:
        return []

    def predict(self, frames: Iterable[Frame]) -> Generator[list[Prediction]]:
        stopwatch = self._solve.stopwatch
        with contextlib.closing(self._ahead(track(frames, self.grids))) as tracked:
            stream = camera_stretches(tracked, self._served)
            while True:
                with stopwatch.stage("survey"), stopwatch.phase("prepare"):
                    if (stretch := next(stream, None)) is None:
                        return
                    canvas = self._solved(stretch)
                batch: list[Prediction] = [
                    _MovingPrediction(placed, stretch, canvas, self) for placed in stretch.served
                ]
                self._first = self._first or batch[0]
                yield batch

    def _solved(self, stretch: Stretch) -> "Canvas":
        summary, served = self.summary, [each.to_key for each in stretch.served]
        canvas = solve_canvas(stretch.columns, served, self.grids, self._solve)
        if not summary.rank or canvas.solution.stop_reason is not StopReason.CONVERGED:
            summary.solution, summary.missing = canvas.solution, canvas.missing
        summary.rank = max(summary.rank, len(canvas.basis))
        first, last = (stretch.served[end].frame.timing.number for end in (0, -1))
        summary.sampled_frames += sum(
            first <= each.frame.timing.number <= last for each in stretch.columns
        )
        return canvas


class _MovingPrediction(Prediction):
    """It is its own `MovingView`."""

    def __init__(
        self, placed: Placed, stretch: Stretch, canvas: "Canvas", model: MovingBackground
    ) -> None:
        tracked, self.to_key = placed
        assert tracked.frame is not None
        self.frame, tracked.frame = tracked.frame, None
        self.to_last, self.motion, self.objects = tracked.to_last, tracked.motion, tracked.objects
        self.stretch, self.overlays = stretch, model.overlays
        self.doubt = (
            "parallax" if stretch.has_parallax else None if tracked.is_sure else "unregistered"
        )
        self._canvas, self._grids = canvas, model.grids

    @property
    def view(self) -> MovingView:
        return self

    @lazy
    def _seen(self) -> tuple[Pixels, Mask, Array]:
        working = self._grids.working_of(self.frame)
        return self._canvas.view(working, self.objects, self.to_key, self._grids.working)

    @property
    def background(self) -> Pixels:
        return self._seen[0]

    @property
    def known(self) -> Mask:
        return self._seen[1]

    @property
    def coefficients(self) -> Array:
        return self._seen[2]

    @property
    def noise(self) -> Noise:
        residual = Residual.of(self._grids.working_of(self.frame), self.background, self._grids)
        return registration_noise(residual, self.objects, self.known)

    @lazy
    def full_background(self) -> Pixels:
        """The solver's background, with this frame's own texture where no object hides it."""
        grids = self._grids
        if not grids.loses_detail:
            return self.background
        clear, light = (
            (cv2.dilate(self.objects, disc(2)) == 0).view(np.uint8),
            np.ones(grids.shape, np.float32),
        )
        texture, out = (
            Texture([TextureView(self.frame.pixels, clear, light)], grids),
            grids.full.empty(),
        )
        texture.enlarge(self.background, 1.0, light, out)
        return out


@dataclass(frozen=True)
class Canvas:
    layout: FrameFormat
    from_key: Homography
    basis: Array
    # Of each column.
    coefficients: Array
    # 255 where some frame showed the scene.
    known: Mask
    solution: MatrixSolution
    missing: float

    def view(
        self, working: Pixels, objects: Mask, to_key: Homography, layout: FrameFormat
    ) -> tuple[Pixels, Pixels, Pixels]:
        """A frame's background in its own light, where that is known, and its coefficients."""
        to_canvas = self.from_key @ to_key
        rows, columns = np.nonzero(objects[2::6, 2::6] == 0)
        points = np.column_stack([columns, rows]).astype(np.float32) * 6 + 2
        coefficients = self.coefficients.mean(axis=0)
        if len(points) > 50:
            there = moved_points(to_canvas, points).round().astype(int)
            across, down = there.clip(0, (self.layout.width - 1, self.layout.height - 1)).T
            basis = self.basis[:, down * self.layout.width + across]
            values = layout.planes(working)[0][rows * 6 + 2, columns * 6 + 2].astype(np.float32)
            coefficients = project(values[None], basis, self.coefficients)[0]
        from_canvas = np.linalg.inv(to_canvas)
        seen = warp_frame(
            background(self.basis, coefficients, self.layout), self.layout, from_canvas, layout
        )
        return (
            seen,
            cv2.warpPerspective(self.known, from_canvas, (layout.width, layout.height)),
            coefficients,
        )


def warp_frame(
    pixels: Pixels, source: FrameFormat, homography: Homography, target: FrameFormat
) -> Pixels:
    out = target.empty()
    for index, (plane, into) in enumerate(
        zip(source.planes(pixels), target.planes(out), strict=True)
    ):
        own = scaled(homography, 0.5, 0.5) if index else homography
        cv2.warpPerspective(plane, own, into.shape[::-1], into, borderMode=cv2.BORDER_REPLICATE)
    return out


def solve_canvas(
    columns: Sequence[Placed], served: Sequence[Pixels], grids: Grids, solve: SolverCall
) -> Canvas:
    """The canvas holds what the frames whose homographies are `served` see."""
    corners = np.concatenate([outline(each, grids.shape) for each in served])
    low, high = np.floor(corners.min(axis=0)) - 2, np.ceil(corners.max(axis=0)) + 2
    layout = grids.working.resized(
        *(_START_STEP * math.ceil(side / _START_STEP) for side in high - low)
    )
    from_key, size = shifted(*-low), (layout.width, layout.height)
    matrix, missing = (
        np.empty((len(columns), layout.size), layout.dtype),
        np.empty((len(columns), layout.size), np.uint8),
    )
    for row, occlusions, column in zip(matrix, missing, columns, strict=True):
        to_canvas = from_key @ column.to_key
        row[:] = warp_frame(column.frame.working, grids.working, to_canvas, layout)
        around = cv2.dilate(column.frame.objects, disc(3))
        unseen = cv2.warpPerspective(
            around, to_canvas, size, flags=cv2.INTER_NEAREST, borderValue=(1,)
        )
        for plane in layout.planes(occlusions):
            plane[:] = nearest(unseen, plane.shape)
    absent = missing.view(bool)
    start = _start(matrix, absent, layout, grids, solve.settings.rank)
    solution = solve.from_coarse_start(matrix, absent, start)
    basis, coefficients = leading_components(solution.factors, start.rank)
    known = np.uint8(255) * ~layout.planes(np.min(absent, axis=0))[0]
    solution = replace(solution, factors=no_factors((0, 0), float))
    return Canvas(
        layout, from_key, basis, coefficients, known, solution, float(absent[:, ::7].mean())
    )


def _start(
    matrix: Array, missing: Mask, layout: FrameFormat, grids: Grids, rank: int | None
) -> Factors:
    """A coarse median, each frame's exposure, and black, which exposure does not scale."""
    shape = layout.height // _START_STEP, layout.width // _START_STEP
    zeros = np.array(grids.zeros, np.float32)[:, None, None]
    frames = (
        np.stack([[resize(plane, shape) for plane in layout.planes(row)] for row in matrix]) - zeros
    )
    seen = np.stack([nearest(layout.planes(row)[0].view(np.uint8), shape) == 0 for row in missing])
    plate = _median(frames, seen)
    gains = np.ones(len(frames), np.float32)
    for index, (frame, where) in enumerate(zip(frames, seen, strict=True)):
        if where.any():
            gains[index] = np.median((frame[0][where].clip(0) + 4) / (plate[0][where].clip(0) + 4))
    pattern = np.concatenate(
        [
            resize(plane, size).ravel()
            for plane, size in zip(plate, layout.plane_shapes, strict=True)
        ]
    )
    black = black_frame(layout, grids.zeros)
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
