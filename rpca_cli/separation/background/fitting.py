"""Fits a scene model to a window's samples: a start, the solve, then noise and full size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.cover import sparsely_covered
from rpca_cli.separation.background.full_size import basis_at_full_size
from rpca_cli.separation.background.model import SceneModel, background
from rpca_cli.separation.background.projection import distinct_states, fitted_places, project
from rpca_cli.separation.background.rounds import find_start
from rpca_cli.separation.background.samples import Sample, gather, stretches
from rpca_cli.separation.background.solving import SolverCall, leading_components, takes_missing
from rpca_cli.separation.camera.alignment import survey_camera
from rpca_cli.separation.foreground.masks import MaskMaker
from rpca_cli.separation.foreground.noise import measure_noise
from rpca_cli.separation.grids import Grids, black_frame, disc, nearest, spread
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Factors, Solution

_MOST_PUBLISHED_RANK = 10
NOISE_FRAMES = 32
EMPTY_SCENE_COPIES = 4


class Fit(NamedTuple):
    model: SceneModel
    # Without its factors, which the model holds.
    solution: Solution
    rank: int
    # The share of the matrix that the solver was given as missing.
    missing: float
    camera_travels: bool


@dataclass(frozen=True)
class Fitter:
    grids: Grids
    solve: SolverCall
    needs_full: bool
    # The most components that the rounds may find.
    most_rank: int
    empty_scene: Pixels | None = None
    # Set when the user said how many frames the matrix has.
    keeps_every_frame: bool = False

    def fit(self, samples: list[Sample]) -> Fit:
        """Takes the samples out of the list, so that their memory is free afterwards."""
        with self.solve.stopwatch.stage("survey"):
            return self._fit(samples)

    def _fit(self, samples: list[Sample]) -> Fit:
        grids, settings, kind = self.grids, self.solve.settings, self.grids.working
        aligner, travels = survey_camera([kind.planes(each.working)[0] for each in samples])
        empty = None if self.empty_scene is None else grids.to_working(self.empty_scene)
        if empty is not None:
            still = np.zeros_like(samples[0].motion)
            samples += [
                Sample(samples[-1].number, empty, self.empty_scene, still)
            ] * EMPTY_SCENE_COPIES
        gathered = gather(samples, grids, aligner)
        matrix, full = gathered.matrix, gathered.full
        start, covered = find_start(
            gathered, grids, self.solve.tuned(), settings.rank, self.most_rank, empty
        )
        solution, basis, coefficients = self._solved(matrix, covered, start)
        hidden = float(covered.mean()) if takes_missing(self.solve.solver, settings) else 0.0
        rows = _clearest(covered, gathered.numbers)
        frames = list(matrix[rows])
        del matrix, gathered
        backgrounds = [background(basis, coefficients[row], kind) for row in rows]
        noise = measure_noise(frames, backgrounds, covered[rows], MaskMaker(grids))
        del frames, backgrounds, start

        whole = None if grids.loses_detail else basis
        if whole is None and self.needs_full:

            def clear(frame: Pixels, row: int) -> Pixels:
                change = cv2.absdiff(frame, background(basis, coefficients[row], kind)).ravel()
                unusual = (
                    np.square(kind.planes(change)[0], dtype=np.float32) > 9 * noise.luma_variance
                )
                hidden = cv2.dilate(unusual.view(np.uint8), disc(1))
                return (hidden | nearest(covered[row].view(np.uint8), grids.shape)) ^ np.uint8(1)

            whole = basis_at_full_size(basis, coefficients, full, clear, grids)
        # A frame that is nearly all covered says little about the light.
        shown = covered.mean(axis=(1, 2)) <= max(0.75, covered.mean(axis=(1, 2)).min())
        view = None if aligner is None else aligner.reference
        model = SceneModel(basis, whole, distinct_states(coefficients[shown]), noise, view)
        if settings.rank is None:
            model = self._with_black_level(model)
        return Fit(model, solution, len(basis), hidden, travels)

    def _solved(
        self, matrix: Pixels, covered: Pixels, start: Factors
    ) -> tuple[Solution, Pixels, Pixels]:
        """The solution without its factors, the basis, and every sample's coefficients."""
        settings, most, chosen = self.solve.settings, start.rank, None
        if takes_missing(self.solve.solver, settings):
            missing = self._missing(covered)
            solution = self.solve(matrix, missing, self.solve.sharpened(matrix, missing, start))
        elif settings.variant == "paper" or self.keeps_every_frame:
            solution = self.solve(matrix, None, start)
            most = max(most, _MOST_PUBLISHED_RANK) if settings.variant == "paper" else most
        else:
            chosen = sparsely_covered(covered)
            chosen = chosen if len(chosen) >= start.rank else np.arange(len(matrix))
            solution = self.solve(matrix[chosen], None, Factors(start.left, start.right[chosen]))
        basis, coefficients = leading_components(solution.factors, most)
        if chosen is not None:
            places = fitted_places(basis.shape[1])
            values = matrix[:, places].astype(np.float32)
            coefficients = project(values, basis[:, places], distinct_states(coefficients))
        return replace(solution, factors=no_factors((0, 0), float)), basis, coefficients

    def _missing(self, covered: Pixels) -> Pixels:
        kind = self.grids.working
        missing = np.empty((len(covered), kind.size), bool)
        for row, cells in zip(missing, covered, strict=True):
            row.view(np.uint8)[:] = spread(cells.view(np.uint8), kind.plane_shapes)
        return missing

    def _with_black_level(self, model: SceneModel) -> SceneModel:
        """Let a frame be brighter or darker than every sample, if the basis cannot yet."""
        black = black_frame(self.grids.working, self.grids.zeros)
        shares = model.basis @ black / black.size
        outside = black - shares @ model.basis
        size = float(np.sqrt(np.square(outside).mean()))
        if size < 0.02 * np.sqrt(np.square(black).mean()) + 1e-3:
            return model
        basis = np.vstack([model.basis, outside / size])
        full_basis = model.full_basis
        if full_basis is model.basis:
            full_basis = basis
        elif full_basis is not None:
            full_basis = np.vstack(
                [full_basis, (black_frame(self.grids.full) - shares @ full_basis) / size]
            )
        return replace(
            model,
            basis=basis,
            full_basis=full_basis,
            states=np.pad(model.states, ((0, 0), (0, 1))),
        )


def _clearest(covered: Pixels, numbers: Pixels) -> list[int]:
    """The least covered frame of each stretch."""
    shares = covered.mean(axis=(1, 2))
    return [int(each[shares[each].argmin()]) for each in stretches(numbers, NOISE_FRAMES)]
