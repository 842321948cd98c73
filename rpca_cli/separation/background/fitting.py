"""Fits a scene model to a window's samples: survey, solve, then noise and full-size detail."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rpca_cli.errors import SolverError
from rpca_cli.media.frames import Pixels
from rpca_cli.pipeline.windows import Sample
from rpca_cli.separation.background.lighting import grow_start
from rpca_cli.separation.background.model import SceneModel, background
from rpca_cli.separation.background.plate import find_plate
from rpca_cli.separation.background.regression import fit_basis
from rpca_cli.separation.camera.alignment import Aligner, survey_camera, tracking_view, warp
from rpca_cli.separation.foreground.masks import MaskMaker
from rpca_cli.separation.foreground.noise import measure_noise
from rpca_cli.separation.grids import Grids, black_frame, spread
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.algebra import factored_svd
from rpca_cli.solvers.base import Factors, Solution, Solver, StopReason, sampled_share
from rpca_cli.stopwatch import Stopwatch

# A step of this share of the background's norm is about a tenth of a grey level.
_VIDEO_TOL = 1e-3
_VIDEO_MAX_ITER = 100
_VIDEO_CORRUPTION = 0.2
# Components weaker than this many grey levels would be spare rank, which swallows slow things.
_WEAKEST_COMPONENT = 0.2
_MOST_PUBLISHED_RANK = 10
_LEAST_PUBLISHED_ENTRIES = 20
_TOO_FEW_ENTRIES = (
    "The subsample sees each pixel too few times for the published start, so the background "
    "will be speckled. Raise --subsample, or use --variant tuned."
)
NOISE_FRAMES = 32
EMPTY_SCENE_COPIES = 4


class Fit(NamedTuple):
    model: SceneModel
    # Without its factors, which the model holds.
    solution: Solution
    rank: int
    samples: int
    camera_travels: bool


class _VideoStart(NamedTuple):
    coefficients: Pixels
    basis: Pixels
    covered: Pixels


@dataclass(frozen=True)
class Fitter:
    grids: Grids
    solver: Solver
    settings: SolverSettings
    stopwatch: Stopwatch
    needs_full: bool
    # The most components that the survey may find.
    most_rank: int
    empty_scene: Pixels | None = None

    def fit(self, samples: list[Sample]) -> Fit:
        """Takes the samples out of the list, so that their memory is free afterwards."""
        with self.stopwatch.stage("survey"):
            aligner, travels = survey_camera(
                [self.grids.working.planes(s.working)[0] for s in samples]
            )
            if self.empty_scene is not None:
                shown = Sample(self.grids.to_working(self.empty_scene), self.empty_scene)
                samples += [shown] * EMPTY_SCENE_COPIES
            matrix, full = self._gather(samples, aligner)
            start = self._start(matrix)
            noise_rows = np.unique(
                np.linspace(0, len(matrix) - 1, NOISE_FRAMES).round().astype(int)
            )
            noise_frames = list(matrix[noise_rows])
            if self.settings.variant == "tuned":
                self._fill_covered(matrix, start)
        with self.stopwatch.stage("solve"):
            solution = self._solve(matrix, start)
        del matrix
        with self.stopwatch.stage("survey"):
            basis, coefficients = self._components(solution.factors, len(start.basis))
            solution = replace(solution, factors=Factors(np.empty((0, 0)), np.empty((0, 0))))
            backgrounds = [
                background(basis, coefficients[row], self.grids.working) for row in noise_rows
            ]
            noise = measure_noise(noise_frames, backgrounds, MaskMaker(self.grids))
            del noise_frames, backgrounds
            full_basis = self._full_basis(basis, coefficients, start.covered, full)
            centre = np.abs(coefficients - np.median(coefficients, axis=0)).sum(axis=1).argmin()
            view = None if aligner is None else aligner.reference
            model = SceneModel(basis, full_basis, coefficients[centre], noise, view)
            if self.settings.rank is None:
                model = self._with_black_level(model)
        return Fit(model, solution, len(basis), len(coefficients), travels)

    def _gather(
        self, samples: list[Sample], aligner: Aligner | None
    ) -> tuple[Pixels, dict[int, Pixels]]:
        """The frames-by-samples matrix, and the full frames by row, all steadied."""
        kind = self.grids.working
        matrix, full = np.empty((len(samples), kind.size), kind.dtype), {}
        while samples:
            working, whole = samples.pop()
            if aligner is not None:
                undo = np.linalg.inv(aligner.shake(tracking_view(kind.planes(working)[0])))
                working = warp(working, kind, undo)
                whole = None if whole is None else warp(whole, self.grids.full, undo)
            matrix[len(samples)] = working
            if whole is not None:
                full[len(samples)] = whole
        return matrix, full

    def _start(self, matrix: Pixels) -> _VideoStart:
        grids, rank = self.grids, self.settings.rank
        coarse = np.stack([grids.to_coarse(frame) for frame in matrix])
        plate = find_plate(coarse) if self.empty_scene is None else coarse[-1]
        start = grow_start(coarse, plate, rank, self.most_rank)
        # Light scales what is above black, so stored values need black as one more component.
        black = np.broadcast_to(np.array(grids.zeros, np.float32)[:, None, None], plate.shape)
        patterns = np.concatenate([start.basis, black[None]]).reshape(-1, plate.size)
        weights = np.column_stack([start.coefficients, np.ones(len(matrix))])
        u, values, v = factored_svd(Factors(patterns.T.astype(float), weights))
        strong = np.count_nonzero(values > _WEAKEST_COMPONENT * np.sqrt(coarse.size))
        kept = min(rank or max(1, int(strong)), len(values))
        prior = np.stack(
            [
                grids.from_coarse(row.reshape(plate.shape))
                for row in (u * values).T[:kept].astype(np.float32)
            ]
        )
        coefficients = v[:, :kept].astype(np.float32)
        basis = fit_basis(matrix, start.covered, coefficients, prior, grids.working.plane_shapes)
        return _VideoStart(coefficients, basis, start.covered)

    def _fill_covered(self, matrix: Pixels, start: _VideoStart) -> None:
        """No solver can set aside most of a pixel's frames, so what the survey found goes first."""
        kind = self.grids.working
        for frame, coefficients, covered in zip(
            matrix, start.coefficients, start.covered, strict=True
        ):
            if covered.any():
                behind = background(start.basis, coefficients, kind)
                np.copyto(
                    frame,
                    behind,
                    where=spread(covered.view(np.uint8), kind.plane_shapes).view(bool),
                )

    def _solve(self, matrix: Pixels, start: _VideoStart) -> Solution:
        given, accepts = self.settings, self.solver.accepts
        share = sampled_share(self.solver, given)
        takes_rank = "rank" in accepts
        settings = replace(
            given,
            rank=len(start.basis) if takes_rank else None,
            corruption=_VIDEO_CORRUPTION
            if given.corruption is None and takes_rank and "corruption" in accepts
            else given.corruption,
            # A subsample's own error is this much larger, and finer steps would only fit that.
            tol=given.tol or _VIDEO_TOL / math.sqrt(share),
            max_iter=given.max_iter or _VIDEO_MAX_ITER,
        )
        if given.variant == "paper" and share < 1 and "gamma" in accepts:
            # Yi et al.'s choice for video. Their theory's 3 sets most of each pixel aside.
            settings = replace(settings, gamma=given.gamma or 1.0)
        factors = Factors(start.basis.T, start.coefficients) if given.variant == "tuned" else None
        solution = self.solver.solve(matrix.T, settings, factors)
        if solution.stop_reason is StopReason.DIVERGED:
            raise SolverError(" ".join(solution.warnings) or f"{given.method} diverged.")
        if factors is None and share < 1 and share * len(matrix) < _LEAST_PUBLISHED_ENTRIES:
            return replace(solution, warnings=(*solution.warnings, _TOO_FEW_ENTRIES))
        return solution

    def _components(self, factors: Factors, start_rank: int) -> tuple[Pixels, Pixels]:
        """The basis, each row of unit mean square, and the samples' coefficients in grey levels.

        A method that chooses its own rank also fits noise, so only its leading part is kept.
        """
        left, right = factors
        if factors.rank == 0:
            return np.zeros((1, len(left)), np.float32), np.zeros((len(right), 1), np.float32)
        most = (
            start_rank
            if self.settings.variant == "tuned"
            else max(start_rank, _MOST_PUBLISHED_RANK)
        )
        if factors.rank > most:
            orthonormal, triangle = np.linalg.qr(right)
            turn = np.linalg.eigh(triangle @ (left.T @ left) @ triangle.T)[1][:, -most:]
            left, right = left @ (triangle.T @ turn), orthonormal @ turn
        u, values, v = factored_svd(Factors(left.astype(float), right.astype(float)))
        root = np.sqrt(len(u))
        return np.ascontiguousarray(u.T * root, np.float32), (v * values / root).astype(np.float32)

    def _full_basis(
        self, basis: Pixels, coefficients: Pixels, covered: Pixels, full: dict[int, Pixels]
    ) -> Pixels | None:
        if not self.grids.loses_detail:
            return basis
        if not self.needs_full:
            return None
        grids = self.grids
        # The formats' blacks differ, so each component carries its share of the difference.
        shares = np.linalg.lstsq(coefficients, np.ones(len(coefficients), np.float32))[0]
        offset = black_frame(grids.full) - grids.basis_to_full(
            black_frame(grids.working, grids.zeros)
        )
        prior = np.empty((len(basis), grids.full.size), np.float32)
        for target, row, share in zip(prior, basis, shares, strict=True):
            np.add(grids.basis_to_full(row), share * offset, out=target)
        return fit_basis(
            list(full.values()), covered, coefficients, prior, grids.full.plane_shapes, list(full)
        )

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
            typical=np.append(model.typical, np.float32(0)),
        )
