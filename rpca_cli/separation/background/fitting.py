"""Fits a scene model to a window's samples: a start, the solve, then noise and full size."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.background.close_ups import Span, busy_places, covered_close_up
from rpca_cli.separation.background.full_size import basis_at_full_size
from rpca_cli.separation.background.matrix import Hidden, Solved, solve_window
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.background.rounds import find_start
from rpca_cli.separation.background.samples import Gathered, Sample, gather, stretches
from rpca_cli.separation.background.solving import SolverCall, takes_missing
from rpca_cli.separation.background.still import still_at_full_size
from rpca_cli.separation.camera.alignment import survey_camera
from rpca_cli.separation.foreground.evidence import Noise, evidence
from rpca_cli.separation.foreground.noise import frame_changes, measure_noise
from rpca_cli.separation.foreground.overlays import find_overlays
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.quiet import CALM, tile_changes
from rpca_cli.separation.grids import Grids, black_frame
from rpca_cli.separation.morphology import dilated
from rpca_cli.separation.order import spread_out
from rpca_cli.solvers.base import Factors, Solution

NOISE_FRAMES, _OVERLAY_FRAMES = 32, 49
# In deviations: a change that keeps a pixel out of the full-size texture.
_UNUSUAL = 3.0
# The same for the second solve, which runs if the start missed this share of the things.
_LIKELY, _MOST_ESCAPED = 5.0, 0.3
EMPTY_SCENE_COPIES = 4


class Fit(NamedTuple):
    model: SceneModel
    # Without its factors, which the model holds.
    solution: Solution
    rank: int
    # The share of the matrix that the solver was given as missing.
    missing: float
    # The robust deviation of the frames from their backgrounds, in grey levels.
    misfit: float
    # The typical background at full size, if that was all that was wanted.
    still: Pixels | None = None
    # For each calm sample, by its number: each tile's change from its background.
    tile_changes: Mapping[int, Pixels] = MappingProxyType({})
    # For each sample, by its number: how the camera had moved.
    shakes: Mapping[int, Pixels | None] = MappingProxyType({})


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
    parameters: MaskParameters = DEFAULTS
    notes_calm: bool = False
    # Set when no frame will be separated. The model then stays on the working grid.
    only_still: bool = False

    def fit(self, samples: list[Sample]) -> Fit:
        """Takes the samples out of the list, so that their memory is free afterwards."""
        with self.solve.stopwatch.stage("survey"):
            return self._fit(samples)

    def _fit(self, samples: list[Sample]) -> Fit:
        grids, settings, kind = self.grids, self.solve.settings, self.grids.working
        aligner = survey_camera([kind.planes(each.working)[0] for each in samples])
        empty = None if self.empty_scene is None else grids.to_working(self.empty_scene)
        if empty is not None:
            motion = np.zeros_like(samples[0].motion)
            samples += [
                Sample(samples[-1].number, empty, self.empty_scene, motion)
            ] * EMPTY_SCENE_COPIES
        gathered = gather(samples, grids, aligner, threads := self.solve.threads)
        matrix, full, shakes = gathered.matrix, gathered.full, gathered.shakes
        start, covered = find_start(
            gathered, grids, self.solve.tuned(), settings.rank, self.most_rank, empty
        )
        hidden = Hidden(covered, grids)
        solved = self._solved(matrix, hidden, start)
        rows = _clearest(covered, gathered.numbers)
        measured = self._measured(matrix, rows, hidden, solved)
        missed = measured.escaped > _MOST_ESCAPED or (grids.shrink > 1 and measured.busy)
        if missed and takes_missing(self.solve.solver, settings):
            # Things too small for the coarse grid were in the matrix, and leave trails.
            hidden = self._hidden_closely(gathered, hidden, solved, measured)
            solved = self._solved(matrix, hidden, Factors(solved.basis.T, solved.coefficients))
            measured = self._measured(matrix, rows, hidden, solved)
        noise, misfit = measured.noise, measured.misfit

        in_order = np.argsort(gathered.numbers)[spread_out(len(matrix), _OVERLAY_FRAMES)]
        lumas = [kind.planes(matrix[row])[0] for row in in_order]
        overlays = find_overlays(lumas, solved.typical_luma(kind))
        still = np.flatnonzero((gathered.motion.max(axis=(1, 2)) < CALM) & self.notes_calm)
        changes = mapped(functools.partial(_tile_changes, matrix, solved, kind), still, threads)
        calm = dict(zip(gathered.numbers[still].tolist(), changes, strict=True))
        # Steadied at full size and then shrunk, a frame is sharper than the one that was solved,
        # and every strong edge would pass for a thing.
        solved_as = {row: matrix[row].copy() for row in full}
        del matrix, gathered, start, lumas

        def clear(row: int) -> Pixels:
            unusual = self._things(solved_as[row], row, solved, noise, _UNUSUAL)
            return np.equal(unusual | hidden.picture(row), 0).view(np.uint8)

        shown = dict(zip(full, mapped(clear, full, threads), strict=True))
        whole, grain, picture = solved.basis, None, None
        if self.only_still:
            picture = still_at_full_size(solved, full, solved_as, shown, grids)
        elif grids.loses_detail:
            whole, grain = basis_at_full_size(
                solved.basis, solved.coefficients, full, shown, grids, threads
            )
        view = None if aligner is None else aligner.reference
        model = SceneModel(solved.basis, whole, solved.states, noise, view, grain, tuple(overlays))
        if settings.rank is None:
            model = self._with_black_level(model)
        missing = float(covered.mean()) if takes_missing(self.solve.solver, settings) else 0.0
        return Fit(
            model, solved.solution, len(solved.basis), missing, misfit, picture, calm, shakes
        )

    def _solved(self, matrix: Pixels, hidden: Hidden, start: Factors) -> Solved:
        return solve_window(self.solve, matrix, hidden, start, self.keeps_every_frame)

    def _measured(
        self, matrix: Pixels, rows: list[int], hidden: Hidden, solved: Solved
    ) -> _Measured:
        grids, kind = self.grids, self.grids.working
        changed = mapped(
            lambda row: frame_changes(matrix[row], solved.background(row, kind), grids),
            rows,
            self.solve.threads,
        )
        covered = [hidden.picture(row) for row in rows]
        noise, masks = measure_noise(
            changed, covered, solved.typical_luma(kind), grids, self.parameters, self.solve.threads
        )
        strays = [np.median(np.abs(each.luma(np.s_[::5, ::5]))) for each in changed]
        largest = functools.reduce(
            np.maximum, (cv2.absdiff(e.seen[0], e.expected[0]) for e in changed)
        )
        found = sum(map(cv2.countNonZero, masks))
        caught = sum(
            cv2.countNonZero(cv2.bitwise_and(*pair)) for pair in zip(masks, covered, strict=True)
        )
        misfit = 1.48 * float(np.quantile(strays, 0.25))
        return _Measured(noise, misfit, (found - caught) / max(found, 1), busy_places(largest))

    def _hidden_closely(
        self, samples: Gathered, hidden: Hidden, solved: Solved, measured: _Measured
    ) -> Hidden:
        spans = measured.busy
        close_ups = [covered_close_up(samples, span, self.grids) for span in spans]
        pixels = []
        for row, frame in enumerate(samples.matrix):
            things = self._things(frame, row, solved, measured.noise) | hidden.picture(row)
            for span, close_up in zip(spans, close_ups, strict=True):
                things[span] = next(close_up)
            pixels.append(np.packbits(things))
        return hidden._replace(pixels=pixels)

    def _things(
        self, frame: Pixels, row: int, solved: Solved, noise: Noise, deviations: float = _LIKELY
    ) -> Pixels:
        """Ones around whatever strays this far from the background, shadows included."""
        found = frame_changes(frame, solved.background(row, self.grids.working), self.grids)
        unusual = evidence(found, noise, deviations, shadows=False) == 255
        return dilated(unusual.view(np.uint8), 1)

    def _with_black_level(self, model: SceneModel) -> SceneModel:
        """Let a frame be brighter or darker than every sample, if the basis cannot yet."""
        black = black_frame(self.grids.working, self.grids.zeros)
        shares = model.basis @ black / black.size
        outside = black - shares @ model.basis
        size = float(np.sqrt(np.square(outside).mean()))
        if size < 0.02 * np.sqrt(np.square(black).mean()) + 1e-3:
            return model
        basis = np.vstack([model.basis, outside / size])
        full_basis = basis
        if model.full_basis is not model.basis:
            black = black_frame(self.grids.full) - shares @ model.full_basis
            full_basis = np.vstack([model.full_basis, black / size])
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


def _tile_changes(matrix: Pixels, solved: Solved, kind: FrameFormat, row: int) -> Pixels:
    return tile_changes(matrix[row], solved.background(row, kind), kind)
