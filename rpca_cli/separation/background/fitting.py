"""Fits a scene model to a window's samples: a start, the solve, then noise and full size."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.laziness import once
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Homography, Image, Indices, Mask, Pixels
from rpca_cli.separation.background.matrix import OcclusionMasks, Solved, solve_window
from rpca_cli.separation.background.model import FitSummary, FullSize, SceneModel
from rpca_cli.separation.background.plate import Span, busy_places, occluded_close_up
from rpca_cli.separation.background.projection import background
from rpca_cli.separation.background.samples import (
    SampleMatrix,
    gather,
    matched_to_footage,
    stretches,
)
from rpca_cli.separation.background.solving import SolverCall, takes_missing
from rpca_cli.separation.background.start import find_start
from rpca_cli.separation.background.texture import Texture, TextureView
from rpca_cli.separation.camera.alignment import reference_aligner
from rpca_cli.separation.foreground.network import (
    objects_in_sample,
)
from rpca_cli.separation.foreground.noise import Noise, measure_noise, plain_objects
from rpca_cli.separation.foreground.overlays import find_overlays
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.grids import Grids, Sample, black_frame, nearest
from rpca_cli.separation.images import DARK
from rpca_cli.separation.morphology import dilated
from rpca_cli.solvers.base import Array, Factors

NOISE_FRAMES = 32
# In deviations: a change that keeps a pixel out of the full-size texture.
_UNUSUAL = 4.0
# The same for the second solve, which runs if the start missed this share of the objects.
_LIKELY, _MOST_ESCAPED = 6.0, 0.3
EMPTY_SCENE_COPIES = 4


class Fit(NamedTuple):
    scene: SceneModel
    summary: FitSummary
    # For each sample, by its number: how the camera had moved.
    shakes: Mapping[int, Homography | None]


class _Measured(NamedTuple):
    noise: Noise
    misfit: float
    # The share of what the masks found that the solver was given as background.
    escaped: float
    busy: list[Span]


@dataclass(frozen=True)
class Fitter:
    grids: Grids
    solve: SolverCall
    # The most components that the rounds may find.
    most_rank: int
    empty_scene: Pixels | None = None
    # Set when the user said how many frames the matrix has.
    keeps_every_frame: bool = False
    mask_threads: int = 1
    # From a residual and its deviations to its objects. Training has no network yet.
    find_objects: Callable[[Residual, Image], Mask] = objects_in_sample

    def fit(self, samples: list[Sample]) -> Fit:
        """Takes the samples out of the list, so that their memory is free afterwards."""
        with self.solve.stopwatch.stage("survey"):
            return self._fit(samples)

    def _fit(self, samples: list[Sample]) -> Fit:
        grids, settings, layout = self.grids, self.solve.settings, self.grids.working
        samples[:] = [each for each in samples if not each.is_frozen] or samples
        aligner = reference_aligner([layout.planes(each.working)[0] for each in samples])
        empty = None
        if self.empty_scene is not None:
            whole = matched_to_footage(self.empty_scene, samples, aligner, grids)
            empty, motion = grids.to_working(whole), np.zeros_like(samples[0].motion)
            samples += [Sample(samples[-1].number, empty, whole, motion)] * EMPTY_SCENE_COPIES
        sampled = gather(samples, grids, aligner, threads := self.solve.threads)
        matrix, full, shakes = sampled.matrix, sampled.full, sampled.shakes
        start, occluded = find_start(
            sampled, grids, self.solve.tuned(), settings.rank, self.most_rank, empty
        )
        occlusions = OcclusionMasks(occluded, grids)
        solved = self._solved(matrix, occlusions, start)
        rows = _clearest(occluded, sampled.numbers)
        measured = self._measured(matrix, rows, occlusions, solved)
        missed = measured.escaped > _MOST_ESCAPED or (grids.shrink > 1 and measured.busy)
        if missed and takes_missing(self.solve.solver, settings):
            # Objects too small for the coarse grid were in the matrix, and leave trails.
            occlusions = self._occlusions_close_up(sampled, occlusions, solved, measured)
            solved = self._solved(matrix, occlusions, Factors(solved.basis.T, solved.coefficients))
            measured = self._measured(matrix, rows, occlusions, solved)
        noise, misfit = measured.noise, measured.misfit

        lumas = [layout.planes(matrix[row])[0] for row in np.argsort(sampled.numbers)]
        overlays = find_overlays(lumas, solved.typical_luma(layout))
        # Steadied at full size and then shrunk, a frame is sharper than the one that was solved,
        # and every strong edge would pass for an object.
        solved_as = {row: matrix[row].copy() for row in full}
        is_recognisable = sampled.is_recognisable
        del matrix, sampled, start, lumas

        def clear(row: int) -> Pixels:
            unusual = self._objects(solved_as[row], row, solved, noise, _UNUSUAL)
            return np.equal(unusual | occlusions.picture(row), 0).view(np.uint8)

        shown = dict(zip(full, mapped(clear, full, threads), strict=True))
        view = None if aligner is None else aligner.reference
        scene = _scene(solved, full, shown, noise, view, tuple(overlays), grids, threads)
        scene = replace(scene, is_recognisable=is_recognisable)
        if settings.rank is None:
            scene = _with_black_level(scene, grids)
        missing = float(occluded.mean()) if takes_missing(self.solve.solver, settings) else 0.0
        summary = FitSummary(
            "fixed", len(solved.basis), missing=missing, noise=misfit, solution=solved.solution
        )
        return Fit(scene, summary, shakes)

    def _solved(self, matrix: Array, occlusions: OcclusionMasks, start: Factors) -> Solved:
        return solve_window(self.solve, matrix, occlusions, start, self.keeps_every_frame)

    def _measured(
        self, matrix: Array, rows: list[int], occlusions: OcclusionMasks, solved: Solved
    ) -> _Measured:
        grids, layout = self.grids, self.grids.working
        changed = mapped(
            lambda row: Residual.of(matrix[row], solved.background(row, layout), grids),
            rows,
            self.solve.threads,
        )
        occluded = [occlusions.picture(row) for row in rows]
        plain = [nearest(each, grids.shape) for each in plain_objects(changed)]
        first = measure_noise(changed, list(map(cv2.bitwise_or, plain, occluded))).deviations
        masks = mapped(lambda each: self.find_objects(each, first), changed, self.mask_threads)
        # What the network misses must not pass for noise, or it would miss it again.
        noise = measure_noise(changed, list(map(cv2.bitwise_or, plain, masks)))
        strays = [np.median(np.abs(each.luma(np.s_[::5, ::5]))) for each in changed]
        largest = functools.reduce(
            np.maximum, (cv2.absdiff(e.seen[0], e.expected[0]) for e in changed)
        )
        found = sum(map(cv2.countNonZero, masks))
        caught = sum(
            cv2.countNonZero(cv2.bitwise_and(*pair)) for pair in zip(masks, occluded, strict=True)
        )
        misfit = 1.48 * float(np.quantile(strays, 0.25))
        return _Measured(noise, misfit, (found - caught) / max(found, 1), busy_places(largest))

    def _occlusions_close_up(
        self, samples: SampleMatrix, occlusions: OcclusionMasks, solved: Solved, measured: _Measured
    ) -> OcclusionMasks:
        spans = measured.busy
        close_ups = [occluded_close_up(samples, span, self.grids) for span in spans]
        pixels = []
        for row, frame in enumerate(samples.matrix):
            objects = self._objects(frame, row, solved, measured.noise) | occlusions.picture(row)
            for span, close_up in zip(spans, close_ups, strict=True):
                objects[span] = next(close_up)
            pixels.append(np.packbits(objects))
        return occlusions._replace(pixels=pixels)

    def _objects(
        self, frame: Pixels, row: int, solved: Solved, noise: Noise, deviations: float = _LIKELY
    ) -> Pixels:
        """Ones around whatever strays this far from the background, shadows included."""
        residual = Residual.of(frame, solved.background(row, self.grids.working), self.grids)
        unusual = residual.z_scores(noise.deviations) > deviations
        return dilated(nearest(unusual.view(np.uint8), self.grids.shape), 1)


def _clearest(occluded: Mask, numbers: Indices) -> list[int]:
    """The least covered frame of each stretch."""
    shares = occluded.mean(axis=(1, 2))
    return [int(each[shares[each].argmin()]) for each in stretches(numbers, NOISE_FRAMES)]


def _scene(
    solved: Solved,
    frames: dict[int, Pixels],
    clear: dict[int, Mask],
    noise: Noise,
    reference_view: Image | None,
    overlays: tuple[Box, ...],
    grids: Grids,
    threads: int,
) -> SceneModel:
    """The solved basis, with the texture of the full-size `frames` where those are `clear`."""
    basis, coefficients, usual = solved.basis, solved.coefficients, solved.prototypes[0]
    described = basis, solved.prototypes, noise, reference_view, overlays
    if not grids.loses_detail:
        still = partial(background, basis, usual, grids.full)
        return SceneModel(*described, partial(FullSize, basis, None), still)
    # How much of a whole frame each component is, and how much light it stands for.
    shares = np.linalg.lstsq(coefficients, np.ones(len(coefficients), np.float32))[0]
    lights = np.stack([resize(grids.working.planes(row)[0], grids.coarse_shape) for row in basis])
    lights -= (shares * np.float32(grids.zeros[0] - DARK))[:, None, None]
    lights /= np.maximum(np.tensordot(coefficients.mean(axis=0), lights, 1), DARK)
    views = (
        TextureView(
            frame, clear[row], resize(np.tensordot(coefficients[row], lights, 1), grids.shape)
        )
        for row, frame in frames.items()
    )
    texture, picture = Texture(views, grids, threads), grids.full.empty()
    frames.clear()
    texture.enlarge(usual @ basis, usual @ shares, np.tensordot(usual, lights, 1), picture)

    def full_size() -> FullSize:
        enlarged = np.empty((len(basis), grids.full.size), np.float32)
        for each in zip(basis, shares, lights, enlarged, strict=True):
            texture.enlarge(*each)
        return FullSize(enlarged, texture.grain())

    return SceneModel(*described, once(full_size), lambda: picture)


def _with_black_level(scene: SceneModel, grids: Grids) -> SceneModel:
    """Let a frame be brighter or darker than every sample, if the basis cannot yet."""
    black = black_frame(grids.working, grids.zeros)
    shares = scene.basis @ black / black.size
    outside = black - shares @ scene.basis
    size = float(np.sqrt(np.square(outside).mean()))
    if size < 0.02 * np.sqrt(np.square(black).mean()) + 1e-3:
        return scene
    basis, without = np.vstack([scene.basis, outside / size]), scene.full_size

    def full_size() -> FullSize:
        if not grids.loses_detail:
            return FullSize(basis, None)
        enlarged, grain = without()
        added = (black_frame(grids.full) - shares @ enlarged) / size
        return FullSize(np.vstack([enlarged, added]), grain)

    prototypes = np.pad(scene.prototypes, ((0, 0), (0, 1)))
    return replace(scene, basis=basis, prototypes=prototypes, full_size=once(full_size))
