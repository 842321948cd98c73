"""The solved basis at the input's size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cv2
import numpy as np

from rpca_cli.kernels.pixels import add_texture
from rpca_cli.kernels.threads import together
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.grids import Grids, black_frame, nearest, nearest_cells
from rpca_cli.separation.texture import DARK

# In frames: a pixel seen less than this gets little texture.
_PRIOR_FRAMES = 0.05


def basis_at_full_size(
    basis: Pixels,
    coefficients: Pixels,
    frames: dict[int, Pixels],
    clear: dict[int, Pixels],
    grids: Grids,
    threads: int,
) -> tuple[Pixels, Pixels]:
    """Each component enlarged, with the fine texture that its light would bring out; and the grain.

    The texture is only what the working grid loses of the full `frames`, averaged where `clear`
    says that the frame of that row shows the background. All else is the solver's.
    """
    # The formats' blacks differ, so each component carries its share of the difference.
    shares = np.linalg.lstsq(coefficients, np.ones(len(coefficients), np.float32))[0]
    offset = black_frame(grids.full) - grids.basis_to_full(black_frame(grids.working, grids.zeros))
    lights = np.stack([resize(grids.working.planes(row)[0], grids.coarse_shape) for row in basis])
    lights -= (shares * np.float32(grids.zeros[0] - DARK))[:, None, None]
    lights /= np.maximum(np.tensordot(coefficients.mean(axis=0), lights, 1), DARK)

    lost = _LostTexture(grids, [plane.item(0) for plane in grids.full.planes(offset)])
    # One frame is enlarged while the one before it is added.
    adding: list[Callable[[], Any]] = []
    for row, frame in frames.items():
        blurred = together([partial(_blurred, frame, grids), *adding], threads)[0]
        lit = resize(np.tensordot(coefficients[row], lights, 1), grids.shape)
        adding = lost.additions(frame, blurred, lit, clear[row])
    together(adding, threads)
    texture, grain = lost.mean_and_grain()
    del lost, adding

    enlarged = np.empty((len(basis), grids.full.size), np.float32)
    for target, component, share, light in zip(enlarged, basis, shares, lights, strict=True):
        np.add(grids.basis_to_full(component), share * offset, out=target)
        for plane, sums in zip(texture, grids.full.planes(target), strict=True):
            cv2.accumulateProduct(plane, resize(light, plane.shape), sums)
    return enlarged, grain


def _blurred(frame: Pixels, grids: Grids) -> Pixels:
    return grids.basis_to_full(grids.to_working(frame))


class _LostTexture:
    """Sums of what the working grid loses of full frames."""

    def __init__(self, grids: Grids, offsets: list[float]) -> None:
        self._grids, self._offsets = grids, np.array(offsets, np.float32)
        self._luma = 1 if grids.full.is_rgb else 0
        self._sums = grids.full.planes(np.zeros(grids.full.size, np.float32))
        self._squares = np.zeros(grids.full.plane_shapes[0], np.float32)
        self._counts = np.full(grids.shape, 1e-3, np.float32)
        self._seen = np.full(grids.shape, _PRIOR_FRAMES, np.float32)

    def additions(
        self, frame: Pixels, blurred: Pixels, lit: Pixels, clear: Pixels
    ) -> list[Callable[[], None]]:
        """A step for each plane. They may run at once, and must before the next frame's do."""
        weights, planes = lit * clear, self._grids.full.planes
        self._counts += clear
        self._seen += weights * lit
        pairs = enumerate(zip(planes(frame), planes(blurred), strict=True))
        return [partial(self._add, index, *pair, weights, clear) for index, pair in pairs]

    def _add(self, index: int, own: Pixels, known: Pixels, weights: Pixels, clear: Pixels) -> None:
        rows, columns = map(nearest_cells, own.shape, self._grids.shape)
        offset, scratch = self._offsets[index], np.empty((2, len(columns)), np.float32)
        sums = self._sums[index], self._squares[: None if index == self._luma else 0]
        add_texture(own, known, offset, weights, clear, rows, columns, scratch, *sums)

    def mean_and_grain(self) -> tuple[list[Pixels], Pixels]:
        """Uses up the sums."""
        grids, squares = self._grids, self._squares
        for plane in self._sums:
            plane /= nearest(self._seen, plane.shape)
        squares -= np.square(self._sums[self._luma]) * nearest(self._seen, squares.shape)
        variance = cv2.blur(squares, (3, 3)).clip(0)
        variance /= nearest(cv2.blur(self._counts, (3, 3)), squares.shape)
        spans = grids.fine.plane_scales[0][1] * grids.unit / grids.full.plane_scales[self._luma][1]
        return self._sums, cv2.convertScaleAbs(np.sqrt(variance), alpha=4 * spans)
