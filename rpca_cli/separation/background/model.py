"""A fitted scene: the low-rank background, its noise, and the view that frames are aligned to."""

import functools
from dataclasses import dataclass

import numpy as np

from rpca_cli.kernels.pixels import combine
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.separation.camera.alignment import Aligner
from rpca_cli.separation.foreground.evidence import Noise
from rpca_cli.separation.morphology import Box

_BLOCK = 2048


@dataclass(frozen=True)
class SceneModel:
    """A frame's background is its coefficients times a basis, of shape (rank, samples)."""

    basis: Pixels
    # The same components at full size.
    full_basis: Pixels
    # The coefficients of frames in unlike light, the most ordinary first.
    states: Pixels
    noise: Noise
    reference_view: Pixels | None
    # The deviation of the luma that the working grid loses, in quarters of a grey level.
    grain: Pixels | None = None
    # Burned-in clocks, on the working grid.
    overlays: tuple[Box, ...] = ()

    @property
    def typical(self) -> Pixels:
        typical: Pixels = self.states[0]
        return typical

    @functools.cached_property
    def aligner(self) -> Aligner | None:
        return None if self.reference_view is None else Aligner(self.reference_view)


def background(basis: Pixels, coefficients: Pixels, kind: FrameFormat) -> Pixels:
    out = kind.empty()
    peak = np.float32(0 if kind.bits == 32 else kind.peak)
    weights = np.ascontiguousarray(coefficients, np.float32)
    combine(basis, weights, peak, np.empty(_BLOCK, np.float32), out)
    return out
