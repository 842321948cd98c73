"""From a frame and its background to a mask: found on the working grid, finished at full size."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import cv2
import numpy as np

from rpca_cli.kernels.pixels import trim_rim
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.foreground.changes import COLOUR_WEIGHT, Changes, changes
from rpca_cli.separation.foreground.evidence import Noise, evidence
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.shapes import length_unit, shapes, usual_area
from rpca_cli.separation.foreground.small_things import Region, noise_in, small_regions
from rpca_cli.separation.grids import Grids, disc, nearest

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
    _last: Pixels | None = field(default=None, init=False)

    @functools.cached_property
    def _allowed_cells(self) -> Pixels | None:
        return None if self.allowed is None else nearest(self.allowed, self.grids.shape)

    def __call__(
        self, changed: Changes, noise: Noise, fine: FinePair, ignored: list[Box]
    ) -> Pixels | None:
        """The mask at full size, or None if it is empty. `ignored` is on the working grid."""
        grids, parameters = self.grids, self.parameters
        found = evidence(changed, noise, parameters.certain / self.sensitivity)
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
        regions = []
        if grids.shrink > 1:
            certain = parameters.certain / self.sensitivity
            regions = small_regions(coarse, found, changed, noise, grids, certain, parameters)
        if not regions and not cv2.countNonZero(coarse):
            return None
        mask = self._enlarged(coarse, changed, fine)
        for region in regions:
            mask[region.fine] |= self._in_region(region, noise, fine)
        if self.allowed is not None:
            mask &= self.allowed
        return _without_small(mask, self.min_area) if self.min_area else mask

    def _unit(self, pixels: int, thing_area: float, shrink: float) -> float:
        """A small --min-area must not be smoothed away."""
        asked = math.inf if self.min_area is None else 4 * self.min_area / shrink**2
        return length_unit(pixels, min(thing_area, asked))

    def _enlarged(self, coarse: Pixels, changed: Changes, fine: FinePair) -> Pixels:
        """Each outline is drawn where the full-size change falls away."""
        shape = self.grids.fine.plane_shapes[0]
        mask = np.zeros(shape, np.uint8)
        if not cv2.countNonZero(coarse):
            return mask
        rim = np.flatnonzero(cv2.compare(coarse, cv2.erode(coarse, disc(1)), cv2.CMP_GT).view(bool))
        peaks = cv2.dilate(changed.sizes(), disc(2)) * np.float32(self.parameters.edge_level**2)
        if coarse.shape == shape:
            mask[:] = coarse
        else:
            cv2.resize(coarse, shape[::-1], mask, interpolation=cv2.INTER_LINEAR)
            cv2.threshold(mask, 127, 255, cv2.THRESH_BINARY, mask)
        self._trim(mask, rim, peaks, *(self.grids.fine.planes(each) for each in fine.pixels))
        if self.grids.shrink > 1:
            x, y, width, height = cv2.boundingRect(mask)
            if width:
                mask[y : y + height, x : x + width] = cv2.medianBlur(
                    mask[y : y + height, x : x + width], 3
                )
        return mask

    def _trim(
        self, mask: Pixels, rim: Pixels, peaks: Pixels, seen: list[Pixels], expected: list[Pixels]
    ) -> None:
        # For grey, luma stands in for the other planes, with no weight.
        planes = [tuple(map(np.ascontiguousarray, (each * 3)[:3])) for each in (seen, expected)]
        weight = np.float32(COLOUR_WEIGHT if len(seen) == 3 else 0)
        trim_rim(rim, peaks, planes[0], planes[1], weight, mask)

    def _in_region(self, region: Region, noise: Noise, fine: FinePair) -> Pixels:
        """The same steps again, on a small piece of the full-size frame."""
        seen, expected = (
            list(_cropped(self.grids.fine.planes(each), region)) for each in fine.pixels
        )
        changed, parameters = changes(seen, expected, self.grids.zeros), self.parameters
        local = noise_in(region, changed, noise, fine.grain, parameters)
        found = evidence(changed, local, parameters.certain / self.sensitivity)
        found &= nearest(region.allowed, found.shape)
        unit = self._unit(math.prod(self.grids.shape), usual_area([found], [found]), 1.0)
        mask = shapes(found, unit, found.size / 4, parameters)
        rim = np.flatnonzero(mask > cv2.erode(mask, disc(1)))
        peaks = cv2.dilate(changed.sizes(), disc(2)) * np.float32(parameters.edge_level**2)
        self._trim(mask, rim, peaks, seen, expected)
        return mask


def _cropped(planes: list[Pixels], region: Region) -> Iterator[Pixels]:
    rows, columns = region.fine
    yield planes[0][rows, columns]
    for plane in planes[1:]:
        yield plane[
            rows.start // 2 : -(-rows.stop // 2), columns.start // 2 : -(-columns.stop // 2)
        ]


def _without_small(mask: Pixels, least: float) -> Pixels:
    _, labels, stats, _ = cv2.connectedComponentsWithStats(mask)
    for label, (x, y, width, height, area) in enumerate(stats.tolist()):
        if label and area < least:
            box = np.s_[y : y + height, x : x + width]
            mask[box][labels[box] == label] = 0
    return mask
