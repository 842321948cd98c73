"""From a frame and its prediction to a mask: found on the working grid, finished at full size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.kernels.threads import pipelined
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Image, Mask
from rpca_cli.separation.foreground.network import (
    TILE,
    Evidence,
    Span,
    objects_of,
    probability,
    standing_out,
)
from rpca_cli.separation.foreground.overlays import without_overlays
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.foreground.residual import Planes, Residual, with_chroma
from rpca_cli.separation.foreground.small_objects import add_small_objects, take_small_places
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import Regions

# At full size, an edge lies where the change falls to this share of the largest nearby.
_EDGE_LEVEL = 0.4


class Segmentation(NamedTuple):
    """The foreground of one frame. The arrays are shared, and must not be changed."""

    # On the working grid: 255 stands for certain foreground.
    probability: Image
    # 255 on objects, at the input's size.
    mask: Mask
    boxes: list[Box]
    # The share of the frame that the mask covers.
    fraction: float
    # 255 on objects, on the working grid. Events are found in this. None if there are none.
    working_mask: Mask | None = None


class _Band(NamedTuple):
    """The rows of a frame that may hold objects, on each grid."""

    blocks: slice
    cells: slice
    pixels: slice


@dataclass
class _Draft:
    """What is known of a frame on the working grid."""

    prediction: Prediction
    evidence: Evidence = field(init=False)


@dataclass
class Segmenter:
    """Turns the residual Y - L of fixed and moving cameras alike into masks.

    Args:
        grids: The frames' sizes.
        sensitivity: 2 reads the frames as if every change were twice as large.
        min_area: The smallest object, in pixels of the full grid.
        allowed: 255 where foreground may be reported, at full size.
        keeps_overlays: Whether burned-in clocks count as foreground.
        threads: How many frames are worked on at once.
    """

    grids: Grids
    sensitivity: float = 1.0
    min_area: float | None = None
    allowed: Mask | None = None
    keeps_overlays: bool = False
    threads: int = 1

    def __post_init__(self) -> None:
        grids = self.grids
        everywhere = np.full(grids.shape, 255, np.uint8)
        self._allowed_cells = (
            everywhere if self.allowed is None else nearest(self.allowed, grids.shape)
        )
        self.forget()
        blanks = (np.zeros(shape, np.uint8) for shape in (grids.shape, grids.full.plane_shapes[0]))
        self._nothing = Segmentation(next(blanks), next(blanks), [], 0.0)
        self._latest = self._nothing

    def forget(self) -> None:
        """A new window begins."""
        self._earlier: tuple[Image, ...] = ()
        self._motion: tuple[Image, ...] = ()

    def segment(self, predictions: Sequence[Prediction]) -> list[Segmentation]:
        """The masks of a batch. Batches come in order, since a frame informs the next.

        A batch holds only repeats, or none.
        """
        drafts = [
            _Draft(each) for each in predictions if not (each.frame.is_repeat or each.ignored)
        ]
        found = iter(pipelined(self._weigh, self._link, self._finish, drafts, self.threads))
        masks = []
        for each in predictions:
            if each.frame.is_repeat:
                self._earlier = self._earlier[:1] * 2
            else:
                self._latest = self._nothing if each.ignored else next(found)
            masks.append(self._nothing if each.ignored else self._latest)
        return masks

    def _weigh(self, draft: _Draft) -> None:
        prediction, grids, view = draft.prediction, self.grids, draft.prediction.view
        residual = Residual.of(
            grids.working_of(prediction.frame.studied), prediction.background, grids
        )
        shape = residual.blocks.shape[1:]
        motion = () if view is None else (resize(view.motion, shape),)
        deviations = prediction.noise.deviations
        draft.evidence = Evidence(residual, deviations, (), motion, self.sensitivity)

    def _link(self, draft: _Draft) -> None:
        own = draft.evidence
        motion = own.motion + (self._motion or own.motion)
        draft.evidence = own._replace(earlier=self._earlier, motion=motion)
        self._earlier, self._motion = (own.residual.blocks[0], *self._earlier[:1]), own.motion

    def _finish(self, draft: _Draft) -> Segmentation:
        prediction, evidence = draft.prediction, draft.evidence
        clocks = () if self.keeps_overlays else prediction.overlays
        allowed = without_overlays(self._allowed_cells, clocks)
        # A moving camera's fits must leave out even the objects that are not reported.
        view = prediction.view
        is_all_watched = view is not None or (not clocks and self.allowed is None)
        looked_at = standing_out(evidence, None if is_all_watched else allowed[::2, ::2].copy())
        if not looked_at:
            return self._nothing
        likely = probability(evidence, looked_at)
        if view is not None:
            # Parallax changes pixels too, so a change counts only near motion.
            near = cv2.blur(view.motion, (15, 15))
            likely = cv2.multiply(likely, cv2.convertScaleAbs(near, alpha=3), scale=1 / 255)
            view.objects |= likely > 127
        likely &= allowed
        band, (height, width) = self._band(looked_at), self._nothing.mask.shape
        cells = objects_of(likely[band.cells])
        is_full_size = likely.shape == (height, width)
        mask = (
            cells if is_full_size else self._at_full_size(cells, allowed[band.cells], draft, band)
        )
        if mask is None:
            return self._nothing._replace(probability=likely)
        if self.allowed is not None:
            mask = mask & self.allowed[band.pixels]
        if self.min_area:
            mask = without_small_objects(mask, self.min_area)
        regions, whole = Regions(mask), mask
        if len(mask) < height:
            whole = np.zeros((height, width), np.uint8)
            whole[band.pixels] = mask
        boxes = [(x, y + band.pixels.start, w, h) for x, y, w, h in regions.boxes()]
        working = whole if is_full_size else self._on_working_grid(cells, band, boxes)
        return Segmentation(likely, whole, boxes, int(regions.area.sum()) / whole.size, working)

    def _on_working_grid(self, cells: Mask, band: _Band, boxes: list[Box]) -> Mask:
        """The band's objects, and the `boxes` of the small ones that only the full grid shows."""
        grids = self.grids
        down = grids.working.height / grids.full.height
        across = grids.working.width / grids.full.width
        if self.min_area:
            cells = without_small_objects(cells.copy(), self.min_area * down * across)
        working = np.zeros(grids.shape, np.uint8)
        working[band.cells] = cells
        for x, y, width, height in boxes:
            rows = slice(int(y * down), math.ceil((y + height) * down))
            place = working[rows, int(x * across) : math.ceil((x + width) * across)]
            if not place.any():
                place[:] = 255
        return working

    def _band(self, spans: list[Span]) -> _Band:
        """With a margin, so that edges and small objects come out as in the whole frame."""
        height, cells = self.grids.full.height, self.grids.shape[0]
        top, bottom = 0, cells // 2
        if height == self.grids.shrink * cells:
            top = max(top, (min(rows.start for rows, _ in spans) // TILE - 1) * TILE)
            bottom = min(bottom, max(rows.stop for rows, _ in spans) + TILE)
        pixels = slice(2 * top * height // cells, 2 * bottom * height // cells)
        return _Band(slice(top, bottom), slice(2 * top, 2 * bottom), pixels)

    def _at_full_size(self, cells: Mask, allowed: Mask, draft: _Draft, band: _Band) -> Mask | None:
        """None if there is nothing in it."""
        grids, prediction, rows = self.grids, draft.prediction, band.pixels
        if grids.shrink == 1:
            # A side was odd.
            return nearest(cells, (rows.stop - rows.start, grids.full.width))
        evidence = draft.evidence.within(band.blocks)
        small = take_small_places(cells, evidence, allowed, grids)
        if not (small.any() or cells.any()):
            return None
        pair = prediction.frame.studied.pixels, prediction.full_background
        planes = (with_chroma(grids.fine.planes(grids.to_fine(each))) for each in pair)
        halved = slice(rows.start // 2, -(-rows.stop // 2))
        full = tuple((luma[rows], blue[halved], red[halved]) for luma, blue, red in planes)
        mask = _with_edges(cells, evidence.residual, full, 0 if evidence.motion else _EDGE_LEVEL)
        if small.any():
            grain = None if prediction.grain is None else prediction.grain[rows]
            add_small_objects(mask, small, evidence, full, grain)
        return mask


def _with_edges(cells: Mask, residual: Residual, full: tuple[Planes, ...], level: float) -> Mask:
    """The mask at the size of `full`, with each outline where the change falls away there."""
    shape, columns = full[0][0].shape, cells.shape[1]
    mask, rim = np.zeros(shape, np.uint8), np.empty(columns, np.uint8)
    lefts = np.arange(columns + 1) * shape[1] // columns
    draw_mask(cells, (residual.seen, residual.expected), full, np.float32(level), lefts, rim, mask)
    return cv2.medianBlur(mask, 3)


def without_small_objects(mask: Mask, least: float) -> Mask:
    """Clears the objects of fewer than `least` pixels, in place."""
    objects = Regions(mask)
    objects.paint(objects.area < least, 0, mask)
    return mask
