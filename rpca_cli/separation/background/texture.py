"""Restores to a solved background the fine texture that the working grid loses."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import add_texture
from rpca_cli.kernels.threads import mapped
from rpca_cli.media.colour import quantise, resize
from rpca_cli.media.frames import Image, Mask, Pixels
from rpca_cli.separation.grids import Grids, black_frame, nearest, nearest_cells

# In frames: a pixel seen less than this gets little texture.
_PRIOR_FRAMES = 0.05


class TextureView(NamedTuple):
    """A frame that texture is taken from."""

    pixels: Pixels
    # Ones on the working grid where it shows the background.
    clear: Mask
    # On the working grid: its brightness over the usual one, by which texture scales.
    light: Image


class Texture:
    """The mean of what full-size frames hold beyond their working copies. All else is the solver's.

    Args:
        views: Frames of one view of the scene.
        grids: Their sizes.
        threads: How many planes are summed at once.
    """

    def __init__(self, views: Iterable[TextureView], grids: Grids, threads: int = 1) -> None:
        self._grids, full = grids, grids.full
        # The two formats' blacks differ by this much, in each plane.
        black = grids.in_input_colours(black_frame(grids.working, grids.zeros))
        self._offsets = [
            np.float32(zero) - plane[0, 0]
            for (zero, _), plane in zip(full.plane_scales, black, strict=True)
        ]
        self._luma = 1 if full.is_rgb else 0
        self._planes = full.planes(np.zeros(full.size, np.float32))
        self._squares = np.zeros(full.plane_shapes[0], np.float32)
        self._counts = np.full(grids.shape, 1e-3, np.float32)
        self._weights = np.full(grids.shape, _PRIOR_FRAMES, np.float32)
        for view in views:
            self._counts += view.clear
            self._weights += view.light * view.clear * view.light
            small = grids.in_input_colours(grids.to_working(view.pixels))
            mapped(partial(self._add, view, small), range(full.channels), threads)
        for plane in self._planes:
            plane /= nearest(self._weights, plane.shape)

    def _add(self, view: TextureView, small: list[Image], index: int) -> None:
        own = self._grids.full.planes(view.pixels)[index]
        rows, columns = map(nearest_cells, own.shape, self._grids.shape)
        add_texture(
            own,
            cv2.resize(small[index], own.shape[::-1]),
            self._offsets[index],
            view.light * view.clear,
            view.clear,
            rows,
            columns,
            np.empty((2, len(columns)), np.float32),
            self._planes[index],
            self._squares[: None if index == self._luma else 0],
        )

    def enlarge(self, component: Pixels, share: float, light: Image, out: Pixels) -> None:
        """Write a component of the working grid at full size, with the texture in its `light`.

        `share` is how much of a whole frame it is, and so how much of the change of black it gets.
        """
        full, small = self._grids.full, self._grids.in_input_colours(component)
        for target, plane, offset, texture in zip(
            full.planes(out), small, self._offsets, self._planes, strict=True
        ):
            enlarged = cv2.resize(plane, target.shape[::-1])
            enlarged += share * offset
            cv2.accumulateProduct(texture, resize(light, texture.shape), enlarged)
            target[:] = enlarged if out.dtype == np.float32 else quantise(enlarged, full)

    def grain(self) -> Image:
        """How far the luma's texture strays from its mean, in quarters of a grey level."""
        grids, shape = self._grids, self._squares.shape
        squares = self._squares - np.square(self._planes[self._luma]) * nearest(
            self._weights, shape
        )
        variance = cv2.blur(squares, (3, 3)).clip(0)
        variance /= nearest(cv2.blur(self._counts, (3, 3)), shape)
        spans = grids.fine.plane_scales[0][1] * grids.unit / grids.full.plane_scales[self._luma][1]
        return np.asarray(cv2.convertScaleAbs(np.sqrt(variance), alpha=4 * spans))
