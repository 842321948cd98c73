"""The solved background of one typical frame at the input's size, without a full-size basis."""

from collections.abc import Iterator

import cv2
import numpy as np

from rpca_cli.media.colour import quantise
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.matrix import Solved
from rpca_cli.separation.background.model import background
from rpca_cli.separation.grids import Grids, black_frame, nearest, nearest_cells
from rpca_cli.separation.texture import DARK

# In frames: the weight of the solver's picture in a mean, which counts where no frame is clear.
_PRIOR_FRAMES = 1e-3
# Rows are summed in strips of this many samples, which stay in the cache.
_STRIP = 1 << 17


def still_at_full_size(
    solved: Solved,
    frames: dict[int, Pixels],
    working: dict[int, Pixels],
    shows: dict[int, Pixels],
    grids: Grids,
) -> Pixels:
    """The solver's picture enlarged, with the texture that the working grid loses.

    As in `basis_at_full_size`, that is the `frames` less their `working` copies, averaged where
    `shows` has them clear. But the two are averaged apart, so that only one picture is enlarged.
    """
    kind, full = grids.working, grids.full
    if not grids.loses_detail:
        return background(solved.basis, solved.states[0], kind)
    small = Grids(full.resized(kind.width, kind.height))
    black, typical = black_frame(kind, grids.zeros), solved.states[0] @ solved.basis

    def above_black(picture: Pixels) -> list[Pixels]:
        return small.full.planes(small.basis_to_full(picture - black))

    misses, counts = np.zeros_like(typical), np.full_like(typical, _PRIOR_FRAMES)
    for row in frames:
        seen = np.concatenate([nearest(shows[row], shape).ravel() for shape in kind.plane_shapes])
        misses += seen * (solved.coefficients[row] @ solved.basis - working[row])
        counts += seen
    corrections = small.full.planes(small.basis_to_full(misses / counts))

    lit = {row: above_black(solved.coefficients[row] @ solved.basis) for row in frames}
    usual, still = above_black(typical), full.empty()
    for index, (zero, _) in enumerate(full.plane_scales):
        # Light scales each of red, green and blue in its own way, and chroma as it does luma.
        own = index if full.is_rgb else 0
        dark = DARK * full.plane_scales[own][1] / 255
        light = np.full(grids.shape, _PRIOR_FRAMES, np.float32)
        for row in frames:
            light += shows[row] * (lit[row][own].clip(0) + dark) / (usual[own].clip(0) + dark)
        # The same floor as in the gains, so that a mean of the solver's frames is its picture.
        floor = zero - (dark if own == index else 0)
        planes = [(full.planes(frames[row])[index], shows[row]) for row in frames]
        target = full.planes(still)[index]
        for rows, mean in _mean(planes, light, usual[index] + np.float32(zero), floor):
            mean += _enlarged(corrections[index], target.shape, rows)
            target[rows] = quantise(mean, full)
    return still


def _mean(
    planes: list[tuple[Pixels, Pixels]], light: Pixels, guess: Pixels, floor: float
) -> Iterator[tuple[slice, Pixels]]:
    """Strip by strip: of planes where their working cells show, in the typical light."""
    height, width = shape = planes[0][0].shape
    count = sum((shows for _, shows in planes), np.full(light.shape, _PRIOR_FRAMES, np.float32))
    offset = (floor * (1 - count / light)).astype(np.float32)
    for rows in _strips(shape):
        cells = nearest_cells(height, len(light))[rows]

        near = slice(cells[0], cells[-1] + 1)

        def stretched(own: Pixels, cells: Pixels = cells) -> Pixels:
            wide = cv2.resize(own, (width, len(own)), interpolation=cv2.INTER_NEAREST)
            return np.asarray(wide.take(cells - cells[0], axis=0))

        total = _enlarged(guess, shape, rows) * np.float32(_PRIOR_FRAMES)
        for plane, shows in planes:
            cv2.accumulate(
                plane[rows], total, None if shows[near].all() else stretched(shows[near])
            )
        total /= stretched(light[near])
        total += stretched(offset[near])
        yield rows, total


def _strips(shape: tuple[int, ...]) -> list[slice]:
    step = max(1, _STRIP // shape[1])
    return [slice(top, top + step) for top in range(0, shape[0], step)]


def _enlarged(picture: Pixels, shape: tuple[int, ...], rows: slice) -> Pixels:
    """Those rows of the picture as it would be at `shape`, by linear interpolation."""
    places = (np.arange(shape[0])[rows] + 0.5) * len(picture) / shape[0] - 0.5
    places = places.clip(0, len(picture) - 1)
    above = places.astype(int)
    share = (places - above).astype(np.float32)[:, None]
    mixed = (1 - share) * picture[above] + share * picture[np.minimum(above + 1, len(picture) - 1)]
    return np.asarray(cv2.resize(mixed, (shape[1], len(mixed)), interpolation=cv2.INTER_LINEAR))
