"""Separates the frames of a moving camera, a stretch at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from rpca_cli.media.colour import quantise, resize
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.separation.foreground.masks import MaskMaker
from rpca_cli.separation.grids import black_frame
from rpca_cli.separation.morphology import boxes_of, disc
from rpca_cli.separation.moving.canvas import Canvas, Column, solve_canvas
from rpca_cli.separation.moving.panorama import Panorama, Stitched
from rpca_cli.separation.moving.stretches import Placed, Stretch, stretches
from rpca_cli.separation.moving.subjects import SubjectParameters, subjects
from rpca_cli.separation.moving.tracking import Tracked
from rpca_cli.separation.rendering import Separated
from rpca_cli.solvers.base import Solution, StopReason

# Parallax leaves a canvas far less exact than a fixed camera's background, so finer steps are lost.
_CANVAS_TOL = 4e-3
_MOST_PANORAMAS = 12
_PASTE_EVERY = 6


class MovingShot:
    """What it has found is in its attributes, once `separated` has run out."""

    solution: Solution
    # A full-size background from the middle of the first stretch.
    still: Pixels

    def __init__(
        self, masks: MaskMaker, solve: SolverCall, with_background: bool, stitches: bool
    ) -> None:
        self._masks, self._grids = masks, masks.grids
        self._solve = replace(
            solve, settings=replace(solve.settings, tol=solve.settings.tol or _CANVAS_TOL)
        )
        self._with_background, self._stitches = with_background or stitches, stitches
        self.rank = self.columns = 0
        self.missing = 0.0
        # The first and last frame of each run in which registration failed.
        self.unsure: list[list[int]] = []
        self.panoramas: list[Stitched] = []
        self._panorama: Panorama | None = None
        self._key_to_first: Pixels = np.eye(3)
        self._last: Pixels | None = None
        grids = self._grids
        self._black = black_frame(grids.full) - grids.basis_to_full(
            black_frame(grids.working, grids.zeros)
        )

    def separated(self, frames: Iterable[Tracked], served: int) -> Iterator[Separated]:
        stopwatch, stream = self._solve.stopwatch, stretches(frames, served)
        while True:
            with stopwatch.stage("survey"):
                if (stretch := next(stream, None)) is None:
                    break
                canvas = self._solved(stretch)
                self._place(stretch)
            for index, placed in enumerate(stretch.served):
                with stopwatch.stage("mask"):
                    pastes = index % _PASTE_EVERY == 0 or index == len(stretch.served) - 1
                    result = self._separate(placed, canvas, pastes)
                yield result
        self._finish_panorama()

    def _solved(self, stretch: Stretch) -> Canvas:
        columns = [
            Column(each.frame.working, each.frame.things, each.to_key) for each in stretch.columns
        ]
        canvas = solve_canvas(
            columns, [each.to_key for each in stretch.served], self._grids, self._solve
        )
        if not self.rank or canvas.solution.stop_reason is not StopReason.CONVERGED:
            self.solution, self.missing = canvas.solution, canvas.missing
        self.rank = max(self.rank, len(canvas.basis))
        first, last = (stretch.served[end].frame.timing.number for end in (0, -1))
        self.columns += sum(first <= each.frame.timing.number <= last for each in stretch.columns)
        return canvas

    def _place(self, stretch: Stretch) -> None:
        """Find the stretch's place on the panorama, or begin a new one."""
        if not self._stitches:
            return
        if self._panorama is not None and stretch.to_last_key is not None:
            guess = self._key_to_first @ stretch.to_last_key
            if all(self._panorama.has_room(guess @ each.to_key) for each in stretch.served):
                self._key_to_first = self._panorama.anchored(
                    stretch.key.view, stretch.key.things, guess
                )
                return
        self._finish_panorama()
        if len(stretch.columns) > 1:
            self._panorama = Panorama(self._grids, stretch.served[0].frame.timing.number)
            self._key_to_first = np.linalg.inv(stretch.served[0].to_key)

    def _finish_panorama(self) -> None:
        if self._panorama is not None:
            self.panoramas.append(self._panorama.finish())
            if len(self.panoramas) > _MOST_PANORAMAS:
                self.panoramas.remove(
                    min(self.panoramas, key=lambda p: p.last_frame - p.first_frame)
                )
        self._panorama = None

    def _separate(self, placed: Placed, canvas: Canvas, pastes: bool) -> Separated:
        frame, grids, masks = placed.frame, self._grids, self._masks
        kind, pixels, number = grids.working, frame.pixels, frame.timing.number
        assert pixels is not None
        expected, known, coefficients = canvas.view(
            frame.working, frame.things, placed.to_key, kind
        )
        last = None
        if self._last is not None and frame.to_last is not None:
            last = cv2.warpPerspective(self._last, np.linalg.inv(frame.to_last), grids.shape[::-1])
        planes = kind.planes(frame.working), kind.planes(expected)
        self._last = found = subjects(
            *planes, known, frame.motion, last, masks.sensitivity, SubjectParameters()
        )
        frame.pixels, frame.things = None, frame.things | (found & 1)
        if not frame.is_sure:
            if not self.unsure or number - self.unsure[-1][1] > 5:
                self.unsure.append([number, number])
            self.unsure[-1][1] = number

        back = self._at_full_size(expected, frame, pixels) if self._with_background else None
        if back is not None and not hasattr(self, "still"):
            self.still = back
        if self._panorama is not None and back is not None:
            to_first = self._key_to_first @ placed.to_key
            self._panorama.follow(number, to_first)
            if pastes:
                # Behind a subject, the background is other frames' and has lost its finest texture.
                trust = np.where(cv2.dilate(frame.things, disc(3)), np.float32(0.02), np.float32(1))
                self._panorama.paste(back, trust * (known > 127), to_first)

        mask = cv2.threshold(
            resize(found, grids.fine.plane_shapes[0]), 127, 255, cv2.THRESH_BINARY
        )[1]
        mask = masks.restricted(mask)
        share = cv2.countNonZero(mask) / mask.size
        return Separated(
            frame.timing, pixels, back, mask, coefficients, share, boxes_of(mask), True
        )

    def _at_full_size(self, expected: Pixels, frame: Tracked, pixels: Pixels) -> Pixels:
        """The solver's background, with the texture that the working grid loses where it shows."""
        grids = self._grids
        if not grids.loses_detail:
            return expected
        shows = cv2.dilate(frame.things, disc(2)) == 0
        change = cv2.subtract(expected, frame.working, dtype=cv2.CV_32F).ravel()
        textured = grids.basis_to_full(change)
        textured += pixels
        if not shows.all():
            plain = grids.basis_to_full(expected.astype(np.float32)) + self._black
            for target, plane in zip(
                grids.full.planes(textured), grids.full.planes(plain), strict=True
            ):
                cv2.copyTo(plane, resize((~shows).view(np.uint8), plane.shape), target)
        return quantise(textured, grids.full)
