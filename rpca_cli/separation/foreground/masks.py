"""From a frame and its background to a mask: found on the working grid, finished at full size."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import cv2
import numpy as np

from rpca_cli.kernels.foreground import draw_edges
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.changes import Changes, Planes, with_chroma
from rpca_cli.separation.foreground.evidence import Noise, evidence
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.shapes import length_unit, shapes, usual_area
from rpca_cli.separation.foreground.small_things import Mosaic, mosaics, small_regions
from rpca_cli.separation.grids import Grids, disc, extent, nearest

Box = tuple[int, int, int, int]


@dataclass(frozen=True)
class FinePair:
    """A frame and its background on the fine grid, made only if they are needed."""

    make: Callable[[], tuple[Pixels, Pixels]]
    # The deviation of what the working grid loses, in quarters of a grey level.
    grain: Pixels | None

    @functools.cached_property
    def pixels(self) -> tuple[Pixels, Pixels]:
        return self.make()


@dataclass
class MaskMaker:
    """Remembers the last frame's mask, so it is given one window's frames in order."""

    grids: Grids
    sensitivity: float = 1.0
    # In pixels of the full grid.
    min_area: float | None = None
    # 255 where foreground may be reported, at full size.
    allowed: Pixels | None = None
    parameters: MaskParameters = DEFAULTS
    # Without, a mask that has a large thing in it stays on the working grid.
    outlines: bool = True
    _last: Pixels | None = field(default=None, init=False)

    @functools.cached_property
    def _allowed_cells(self) -> Pixels | None:
        return None if self.allowed is None else nearest(self.allowed, self.grids.shape)

    def __call__(
        self, changed: Changes, noise: Noise, fine: FinePair, ignored: list[Box]
    ) -> Pixels | None:
        """The mask at full size, or None if it is empty. `ignored` is on the working grid."""
        grids, parameters = self.grids, self.parameters
        certain = parameters.certain / self.sensitivity
        found = evidence(changed, noise, certain)
        if self._last is not None:
            cv2.copyTo(
                cv2.convertScaleAbs(found, alpha=1 + parameters.persistence), self._last, found
            )
        if self._allowed_cells is not None:
            found &= self._allowed_cells
        for x, y, width, height in ignored:
            found[y : y + height, x : x + width] = 0
        unit = self._unit(found.size, noise.thing_area, grids.shrink)
        coarse = shapes(found, unit, parameters.largest_hole * found.size, parameters)
        self._last = coarse.copy() if cv2.countNonZero(coarse) else None
        if self._last is not None and not self.outlines and self.min_area is None:
            return coarse if self._allowed_cells is None else coarse & self._allowed_cells
        places = []
        if grids.shrink > 1:
            places = small_regions(coarse, found, changed, noise, grids, certain, parameters)
        if not places and self._last is None:
            return None
        full = tuple(with_chroma(grids.fine.planes(each)) for each in fine.pixels)
        mask = _with_edges(coarse, changed, full, parameters)
        for mosaic in mosaics(places, grids):
            mosaic.put(self._small_things(mosaic, full, noise, fine.grain), mask)
        return self.restricted(mask)

    def restricted(self, mask: Pixels) -> Pixels:
        """A full-size mask, less what --roi, --ignore and --min-area rule out."""
        if self.allowed is not None:
            mask &= self.allowed
        return _without_small(mask, self.min_area) if self.min_area else mask

    def _unit(self, pixels: int, thing_area: float, shrink: float) -> float:
        """A small --min-area must not be smoothed away."""
        asked = math.inf if self.min_area is None else 4 * self.min_area / shrink**2
        return length_unit(pixels, min(thing_area, asked))

    def _small_things(
        self, mosaic: Mosaic, full: tuple[Planes, ...], noise: Noise, grain: Pixels | None
    ) -> Pixels:
        """The same steps again, on pieces of the full-size frame."""
        changed = Changes(mosaic.planes(full[0]), mosaic.planes(full[1]), (*self.grids.zeros, 0.0))
        parameters = self.parameters
        local = mosaic.noise(changed, noise, grain, parameters)
        found = evidence(changed, local, parameters.certain / self.sensitivity) & mosaic.wanted
        unit = self._unit(math.prod(self.grids.shape), usual_area([found], [found]), 1.0)
        mask = shapes(found, unit, found.size / 4, parameters)
        return _with_edges(mask, changed, (changed.seen, changed.expected), parameters)


def _with_edges(
    cells: Pixels, changed: Changes, full: tuple[Planes, ...], parameters: MaskParameters
) -> Pixels:
    """The mask at the size of `full`, with each outline where the change falls away there."""
    shape, span = full[0][0].shape, extent(cells, 1)
    mask = np.zeros(shape, np.uint8)
    if not cells[span].size:
        return mask
    around = cells[span] if shape == cells.shape else cv2.dilate(cells[span], disc(1))
    points = cv2.findNonZero(cv2.subtract(around, cv2.erode(cells[span], disc(1))))
    down, across = (
        np.diff(np.arange(count + 1)[own.start : own.stop + 1] * side // count)
        for own, count, side in zip(span, cells.shape, shape, strict=True)
    )
    top, left = (
        own.start * side // count for own, count, side in zip(span, cells.shape, shape, strict=True)
    )
    held = mask[top : top + down.sum(), left : left + across.sum()]
    if np.ptp(down) == np.ptp(across) == 0:
        held[:] = nearest(cells[span], held.shape)
    else:
        held[:] = cells[span].repeat(across, axis=1).repeat(down, axis=0)
    if points is not None:
        rim = np.ascontiguousarray(
            (points.reshape(-1, 2)[:, ::-1] + (span[0].start, span[1].start)).T
        )
        draw_edges(
            cells,
            rim,
            (changed.seen, changed.expected),
            full,
            np.float32(parameters.edge_level),
            mask,
        )
    if shape != cells.shape:
        held[:] = cv2.medianBlur(held, 3)
    return mask


def _without_small(mask: Pixels, least: float) -> Pixels:
    _, labels, stats, _ = cv2.connectedComponentsWithStats(mask)
    for label, (x, y, width, height, area) in enumerate(stats.tolist()):
        if label and area < least:
            box = np.s_[y : y + height, x : x + width]
            mask[box][labels[box] == label] = 0
    return mask
