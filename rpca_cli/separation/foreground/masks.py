"""From a frame and its background to a mask: found on the working grid, finished at full size."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.changes import Changes, Planes, with_chroma
from rpca_cli.separation.foreground.evidence import Noise, evidence
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.shapes import length_unit, shapes, usual_area
from rpca_cli.separation.foreground.small_things import Mosaic, mosaics, small_regions
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import Box, Regions


class FinePair(NamedTuple):
    """A frame and its background on the fine grid."""

    seen: Pixels
    expected: Pixels
    # The deviation of what the working grid loses, in quarters of a grey level.
    grain: Pixels | None


@dataclass
class Found:
    """What is known of a frame on the working grid."""

    changed: Changes
    noise: Noise
    evidence: Pixels
    # None if it has no thing.
    cells: Pixels | None = None


@dataclass
class MaskMaker:
    """A frame is `weighed`, given its `shape` and `finished`. The second step remembers the last
    frame's mask, so it must get one window's frames in order.
    """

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

    @property
    def _certain(self) -> float:
        return self.parameters.certain / self.sensitivity

    def weighed(self, changed: Changes, noise: Noise) -> Found:
        return Found(changed, noise, evidence(changed, noise, self._certain))

    def shape(self, found: Found, ignored: Iterable[Box]) -> None:
        """`ignored` is on the working grid."""
        parameters, picture = self.parameters, found.evidence
        if self._last is not None:
            raised = cv2.convertScaleAbs(picture, alpha=1 + parameters.persistence)
            cv2.copyTo(raised, self._last, picture)
        if self._allowed_cells is not None:
            picture &= self._allowed_cells
        for x, y, width, height in ignored:
            picture[y : y + height, x : x + width] = 0
        unit = self._unit(picture.size, found.noise.thing_area, self.grids.shrink)
        cells = shapes(picture, unit, parameters.largest_hole * picture.size, parameters)
        self._last = found.cells = cells if cells.max() else None

    def finished(self, found: Found, fine_pair: Callable[[], FinePair]) -> Pixels | None:
        """The mask at full size, or None if it is empty."""
        grids, parameters, changed, noise = self.grids, self.parameters, found.changed, found.noise
        if found.cells is not None and not self.outlines and self.min_area is None:
            return found.cells if self._allowed_cells is None else found.cells & self._allowed_cells
        cells = np.zeros_like(found.evidence) if found.cells is None else found.cells.copy()
        places = []
        if grids.shrink > 1:
            places = small_regions(
                cells, found.evidence, changed, noise, grids, self._certain, parameters
            )
        if not places and found.cells is None:
            return None
        fine = fine_pair()
        full = tuple(with_chroma(grids.fine.planes(each)) for each in fine[:2])
        mask = _with_edges(cells, changed, full, parameters)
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
        found = evidence(changed, local, self._certain) & mosaic.wanted
        unit = self._unit(math.prod(self.grids.shape), usual_area([found], [found]), 1.0)
        mask = shapes(found, unit, found.size / 4, parameters)
        return _with_edges(mask, changed, (changed.seen, changed.expected), parameters)


def _with_edges(
    cells: Pixels, changed: Changes, full: tuple[Planes, ...], parameters: MaskParameters
) -> Pixels:
    """The mask at the size of `full`, with each outline where the change falls away there."""
    shape, columns = full[0][0].shape, cells.shape[1]
    mask, rim = np.zeros(shape, np.uint8), np.empty(columns, np.uint8)
    lefts, level = np.arange(columns + 1) * shape[1] // columns, np.float32(parameters.edge_level)
    draw_mask(cells, (changed.seen, changed.expected), full, level, lefts, rim, mask)
    return mask if shape == cells.shape else cv2.medianBlur(mask, 3)


def _without_small(mask: Pixels, least: float) -> Pixels:
    things = Regions(mask)
    things.paint(things.area < least, 0, mask)
    return mask
