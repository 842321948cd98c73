"""A window's matrix, in the form that the chosen method takes, and what it makes of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.frames import FrameFormat, Mask, Pixels
from rpca_cli.separation.background.model import MatrixSolution
from rpca_cli.separation.background.projection import (
    background,
    fitted_places,
    illumination_prototypes,
    project,
)
from rpca_cli.separation.background.solving import SolverCall, leading_components, takes_missing
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.occlusion import sparsely_occluded
from rpca_cli.solvers.algebra import no_factors
from rpca_cli.solvers.base import Array, Factors

_MOST_PUBLISHED_RANK = 10
# A frame with more than this share covered says little about the light.
_MOSTLY_COVERED = 0.75


class OcclusionMasks(NamedTuple):
    """For each frame: its covered cells, or in their place working pixels as packed bits."""

    cells: Mask
    grids: Grids
    pixels: Sequence[Pixels] = ()

    def picture(self, row: int) -> Pixels:
        """Ones on the working grid."""
        shape = self.grids.shape
        if self.pixels:
            return np.unpackbits(self.pixels[row], count=shape[0] * shape[1]).reshape(shape)
        return nearest(self.cells[row].view(np.uint8), shape)

    def entries(self, threads: int) -> Pixels:
        layout = self.grids.working
        missing = np.empty((len(self.cells), layout.size), np.uint8)

        def fill(row: int) -> None:
            luma, *chroma = layout.planes(missing[row])
            luma[:] = self.picture(row)
            if chroma:
                chroma[0][:] = chroma[1][:] = nearest(luma, chroma[0].shape)

        mapped(fill, range(len(missing)), threads)
        return missing.view(bool)


class Solved(NamedTuple):
    # Without its factors.
    solution: MatrixSolution
    basis: Array
    coefficients: Array
    prototypes: Array

    def background(self, row: int, layout: FrameFormat) -> Pixels:
        return background(self.basis, self.coefficients[row], layout)

    def typical_luma(self, layout: FrameFormat) -> Pixels:
        return layout.planes(background(self.basis, self.prototypes[0], layout))[0]


def solve_window(
    solve: SolverCall,
    matrix: Array,
    occlusions: OcclusionMasks,
    start: Factors,
    keeps_every_frame: bool,
) -> Solved:
    """Occluded entries are missing, for a method that takes that. Any other gets whole frames."""
    settings, most, chosen = solve.settings, start.rank, None
    if takes_missing(solve.solver, settings):
        missing = occlusions.entries(solve.threads)
        if missing.all():
            missing[:] = False
        solution = solve.from_coarse_start(matrix, missing, start)
    elif settings.variant == "paper" or keeps_every_frame:
        solution = solve(matrix, None, start)
        most = max(most, _MOST_PUBLISHED_RANK) if settings.variant == "paper" else most
    else:
        chosen = sparsely_occluded(occlusions.cells)
        chosen = chosen if len(chosen) >= start.rank else np.arange(len(matrix))
        solution = solve(matrix[chosen], None, Factors(start.left, start.right[chosen]))
    basis, coefficients = leading_components(solution.factors, most)
    if solution.rank > most:
        cut = (
            f"{settings.method} found an L of rank {solution.rank}, and the background keeps only "
            f"its leading {most}. Add --plain for the solver's own L and S."
        )
        solution = replace(solution, warnings=(*solution.warnings, cut))
    if chosen is not None or settings.variant == "paper":
        places, prototypes = fitted_places(basis.shape[1]), illumination_prototypes(coefficients)
        # The published start zeroes the brightest entries, and the brightest frames may keep that.
        prototypes = prototypes[:1] if chosen is None else prototypes
        coefficients = project(matrix[:, places].astype(np.float32), basis[:, places], prototypes)
    shares = occlusions.cells.mean(axis=(1, 2))
    prototypes = illumination_prototypes(coefficients[shares <= max(_MOSTLY_COVERED, shares.min())])
    return Solved(
        replace(solution, factors=no_factors((0, 0), float)), basis, coefficients, prototypes
    )
