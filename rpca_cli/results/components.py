"""The solver's work, for the reports: the longest window's components and their weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from rpca_cli.media.frames import Pixels
from rpca_cli.media.pictures import preview_jpeg
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.grids import Grids

_MOST_POINTS, _MOST_SHOWN = 200, 8
_PICTURE_SIDE = 320


class Components:
    def __init__(self) -> None:
        self._current: list[tuple[int, Pixels]] = []
        self._seen, self._stride = 0, 1
        self._shown: list[tuple[int, Pixels]] = []
        self._basis: Pixels = np.empty((0, 0))

    def add(self, number: int, coefficients: Pixels) -> None:
        if self._seen % self._stride == 0:
            self._current.append((number, coefficients))
        if len(self._current) > _MOST_POINTS:
            self._current, self._stride = self._current[::2], 2 * self._stride
        self._seen += 1

    def end_window(self, model: SceneModel | None, rank: int, is_shown: bool) -> None:
        if is_shown and model is not None:
            self._shown, self._basis = self._current, model.basis[: min(rank, _MOST_SHOWN)]
        self._current, self._seen, self._stride = [], 0, 1

    def summary(self) -> dict[str, Any]:
        """A component's weight is its root mean square in a frame, in grey levels."""
        if not self._shown:
            return {"frames": [], "weights": []}
        weights = np.array([each[: len(self._basis)] for _, each in self._shown], float)
        return {"frames": [number for number, _ in self._shown], "weights": weights.T.round(2)}

    def pictures(self, grids: Grids) -> dict[str, bytes]:
        """Each component's luma. After the first, mid-grey is zero."""
        kind = replace(grids.working.as_mask(), pixel_aspect=grids.full.pixel_aspect)
        drawn = {}
        for index, component in enumerate(self._basis):
            luma = grids.working.planes(component)[0].ravel()
            shares = luma / (np.quantile(np.abs(luma[::7]), 0.995) + 1e-9)
            levels = (127.5 + 127.5 * shares if index else 255 * shares).clip(0, 255)
            drawn[f"component {index + 1}"] = preview_jpeg(
                levels.astype(np.uint8), kind, _PICTURE_SIDE
            )
        return drawn
