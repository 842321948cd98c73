"""A model's background for one frame after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.model import SceneModel, background
from rpca_cli.separation.background.projection import fitted_places, project
from rpca_cli.separation.camera.alignment import tracking_view, warp
from rpca_cli.separation.grids import Grids

# A smaller change than this share of a level is noise of the fit; holding still encodes faster.
_LEAST_UPDATE = 0.25


class Placed(NamedTuple):
    coefficients: Pixels
    motion: Pixels | None


class Follower:
    """Follows one model's coefficients, and the camera, from frame to frame."""

    def __init__(self, model: SceneModel, grids: Grids) -> None:
        self.model, self._grids = model, grids
        self._places = fitted_places(grids.working.size)
        self._basis = model.basis[:, self._places]
        self.held = model.typical
        self._least_update = _LEAST_UPDATE * grids.level if grids.full.bits != 32 else 0.0
        self._pictures: dict[bool, tuple[Pixels, Pixels]] = {}

    def shake(self, frame: Pixels) -> Pixels | None:
        kind, aligner = self._grids.working, self.model.aligner
        return aligner.shake(tracking_view(kind.planes(frame)[0])) if aligner else None

    def place(self, frames: Sequence[Pixels], motions: Sequence[Pixels | None]) -> Iterator[Placed]:
        steady = (
            frame if motion is None else warp(frame, self._grids.working, np.linalg.inv(motion))
            for frame, motion in zip(frames, motions, strict=True)
        )
        values = np.stack([frame[self._places] for frame in steady]).astype(np.float32)
        fitted = project(values, self._basis, self.model.states)
        for coefficients, motion in zip(fitted, motions, strict=True):
            if np.linalg.norm(coefficients - self.held) > self._least_update:
                self.held = coefficients
            yield Placed(self.held, motion)

    def picture(self, placed: Placed, full: bool) -> Pixels:
        """The background, as the camera saw it."""
        kind = self._grids.full if full else self._grids.working
        made_of, still = self._pictures.get(full, (None, np.empty(0)))
        if made_of is not placed.coefficients:
            basis = self.model.full_basis if full else self.model.basis
            still = background(basis, placed.coefficients, kind)
            self._pictures[full] = placed.coefficients, still
        return still if placed.motion is None else warp(still, kind, placed.motion)
