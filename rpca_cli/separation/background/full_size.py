"""The solved basis at the input's size."""

from collections.abc import Callable

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.grids import Grids, black_frame, nearest
from rpca_cli.separation.texture import DARK

# In frames: a pixel seen less than this gets little texture.
_PRIOR_FRAMES = 0.05


def basis_at_full_size(
    basis: Pixels,
    coefficients: Pixels,
    frames: dict[int, Pixels],
    clear: Callable[[int], Pixels],
    grids: Grids,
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

    texture = np.zeros(grids.full.size, np.float32)
    squares = np.zeros(grids.full.plane_shapes[0], np.float32)
    counts = np.full(grids.shape, 1e-3, np.float32)
    luma = 1 if grids.full.is_rgb else 0
    seen = np.full(grids.shape, _PRIOR_FRAMES, np.float32)
    for row, frame in frames.items():
        working = grids.to_working(frame)
        lit = resize(np.tensordot(coefficients[row], lights, 1), grids.shape)
        shows = clear(row)
        weight = lit * shows
        counts += shows
        seen += weight * lit
        lost = grids.basis_to_full(working.astype(np.float32))
        lost += offset
        _add_product(np.subtract(frame, lost, out=lost), weight, texture, grids, nearest)
        cv2.accumulateSquare(grids.full.planes(lost)[luma], squares, nearest(shows, squares.shape))
    for plane in grids.full.planes(texture):
        plane /= nearest(seen, plane.shape)
    squares -= np.square(grids.full.planes(texture)[luma]) * nearest(seen, squares.shape)
    variance = cv2.blur(squares, (3, 3)).clip(0) / nearest(cv2.blur(counts, (3, 3)), squares.shape)
    to_levels = grids.fine.plane_scales[0][1] * grids.unit / grids.full.plane_scales[luma][1]
    grain = cv2.convertScaleAbs(np.sqrt(variance), alpha=4 * to_levels)
    del squares, variance

    enlarged = np.empty((len(basis), grids.full.size), np.float32)
    for target, component, share, light in zip(enlarged, basis, shares, lights, strict=True):
        np.add(grids.basis_to_full(component), share * offset, out=target)
        _add_product(texture, light, target, grids, resize)
    return enlarged, grain


def _add_product(
    frame: Pixels,
    picture: Pixels,
    total: Pixels,
    grids: Grids,
    sized: Callable[[Pixels, tuple[int, ...]], Pixels],
) -> None:
    for plane, sums in zip(grids.full.planes(frame), grids.full.planes(total), strict=True):
        cv2.accumulateProduct(plane, sized(picture, plane.shape), sums)
