"""The background of --plain: the solver's own L for a matrix that holds every frame.

This is Y = L + S as the papers run it on video (Candes, Li, Ma and Wright 2011, section 4.3).
The solver gets every entry and no initial factors, and its L is kept at whatever rank it has.
Frames are stored as rows, and the solver is given the transpose, in which they are columns.
"""

import itertools
from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.laziness import lazy
from rpca_cli.media.colour import quantise
from rpca_cli.media.frames import Frame, FrameFormat, Image, Pixels
from rpca_cli.separation.background.model import FitSummary
from rpca_cli.separation.background.rank import estimate_rank
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.separation.foreground.noise import Noise
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.images import order_statistic, spread_out
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.staged_start import noise_level

# One product forms L for as many frames as fit in this.
BATCH_BYTES = 8 << 20
# The still is the median of this many frames of L.
STILL_FRAMES = 15
# The noise is measured on about this many frames, and this many samples of each.
_NOISE_FRAMES = 50
_NOISE_SAMPLES = 4000
# The basis is formed from this many entries of the left factor at a time.
_BLOCK_ENTRIES = 1 << 20
# With more noise than this, in grey levels of 255, S is not sparse.
_MISFIT_LEVELS = 12.0


def matrix_dtype(layout: FrameFormat) -> np.dtype[Any]:
    """Solvers take bytes or floats."""
    return np.dtype(np.uint8 if layout.bits == 8 else np.float32)


class PlainBackground:
    """Solves a window's matrix, and then gives each frame its column of L.

    Args:
        matrix: The window's frames, of shape (frames, samples), in the input's units.
        solve: Calls the chosen method.
        grids: The frames' sizes.
        most_rank: The highest rank to estimate, if the method needs one and none was given.

    Attributes:
        warnings: What the user should know of the fit, besides the solver's own warnings.
    """

    scene = None
    is_moving = False

    def __init__(self, matrix: Array, solve: SolverCall, grids: Grids, most_rank: int) -> None:
        self._grids = grids
        level = grids.full.grey_level
        rank = solve.settings.rank
        if rank is None and "rank" in solve.solver.accepts:
            rank = estimate_rank(matrix, most_rank, level, solve.settings.seed)
        solution = solve.unaided(matrix, rank and min(rank, len(matrix)))
        self._basis, self._coefficients = _ordered_components(solution.factors)
        self.summary = FitSummary(
            camera="fixed",
            rank=solution.rank,
            sampled_frames=len(matrix),
            noise=self._measure_noise(matrix) / level,
            solution=replace(solution, factors=no_factors((0, 0), float)),
        )
        self.warnings = []
        if self.summary.noise > _MISFIT_LEVELS:
            option = "a higher --rank" if "rank" in solve.solver.accepts else "another --method"
            self.warnings.append(
                f"S is not sparse: a typical pixel is {self.summary.noise:.0f} grey levels from L. "
                f"If the light changes, try {option}; if the camera moves, add --no-plain."
            )

    def _measure_noise(self, matrix: Array) -> float:
        """The standard deviation of S in the input's units, from its median size."""
        frames, samples = matrix.shape
        rows = slice(None, None, max(1, frames // _NOISE_FRAMES))
        columns = np.random.default_rng(0).integers(samples, size=_NOISE_SAMPLES)
        low_rank = self._coefficients[rows] @ self._basis[:, columns]
        return noise_level(np.abs(matrix[rows, columns] - low_rank))

    def predict(self, frames: Iterable[Frame]) -> Generator[list[Prediction]]:
        batch_frames = max(1, BATCH_BYTES // (4 * self._grids.full.size))
        rest = iter(frames)
        for first in range(0, len(self._coefficients), batch_frames):
            coefficients = self._coefficients[first : first + batch_frames]
            columns = zip(
                itertools.islice(rest, batch_frames),
                coefficients @ self._basis,
                coefficients,
                strict=True,
            )
            yield [_Column(*column, self._grids, self.summary.noise) for column in columns]

    def still(self) -> Pixels:
        layout = self._grids.full
        chosen = self._coefficients[spread_out(len(self._coefficients), STILL_FRAMES)]
        backgrounds = [quantise(weights @ self._basis, layout) for weights in chosen]
        return order_statistic(backgrounds, len(backgrounds) // 2)

    def full_basis(self) -> Array:
        return self._basis

    def component_pictures(self, count: int) -> list[Image]:
        layout = self._grids.full
        return [np.mean(layout.planes(component), axis=0) for component in self._basis[:count]]


class _Column(Prediction):
    """One frame's column of L."""

    def __init__(
        self, frame: Frame, low_rank: Array, coefficients: Array, grids: Grids, noise: float
    ) -> None:
        self.frame = frame
        self._low_rank = low_rank
        self._coefficients = coefficients
        self._grids = grids
        self._noise = noise

    @property
    def exact_background(self) -> Array:
        return self._low_rank

    @lazy
    def full_background(self) -> Pixels:
        return quantise(self._low_rank, self._grids.full)

    @property
    def background(self) -> Pixels:
        return self._grids.to_working(self.full_background)

    @property
    def noise(self) -> Noise:
        blocks = self._grids.blocks
        return Noise(np.full((3, blocks.height, blocks.width), self._noise, np.float32))

    @property
    def coefficients(self) -> Array:
        return self._coefficients


def _ordered_components(factors: Factors) -> tuple[Array, Array]:
    """The same L, with the strongest component first. Every component is kept.

    Returns:
        A basis of shape (rank, samples), whose rows have unit mean square, and the coefficients,
        of shape (frames, rank). Both are float32.
    """
    left, right = factors
    samples = len(left)
    if factors.rank == 0:
        return np.zeros((1, samples), np.float32), np.zeros((len(right), 1), np.float32)
    step = max(1, _BLOCK_ENTRIES // factors.rank)
    blocks = [slice(first, first + step) for first in range(0, samples, step)]
    orthonormal, triangle = np.linalg.qr(np.asarray(right, float))
    gram = np.zeros((len(triangle), len(triangle)))
    for block in blocks:
        mixed = left[block] @ triangle.T
        gram += mixed.T @ mixed
    squares, rotation = np.linalg.eigh(gram)
    squares, rotation = squares[::-1], rotation[:, ::-1]
    # Any scale leaves the product as it is, so a component that is only rounding gets a safe one.
    scales = np.sqrt(np.maximum(squares, np.finfo(float).eps * squares[0]) / samples)
    scales[scales == 0] = 1
    mixing = triangle.T @ rotation
    scales[left.sum(axis=0) @ mixing < 0] *= -1
    basis = np.empty((len(scales), samples), np.float32)
    for block in blocks:
        basis[:, block] = (left[block] @ (mixing / scales)).T
    return basis, (orthonormal @ rotation * scales).astype(np.float32)
