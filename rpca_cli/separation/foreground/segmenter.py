"""From a frame and its prediction to a mask: found on the working grid, finished at full size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.kernels.threads import pipelined
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Image, Mask
from rpca_cli.separation.foreground.network import Evidence, objects_of, probability, standing_out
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

    def _allowed_in(self, prediction: Prediction) -> Mask:
        if self.keeps_overlays or not prediction.overlays:
            return self._allowed_cells
        allowed = self._allowed_cells.copy()
        for x, y, width, height in prediction.overlays:
            allowed[y : y + height, x : x + width] = 0
        return allowed

    def _finish(self, draft: _Draft) -> Segmentation:
        prediction, evidence = draft.prediction, draft.evidence
        allowed = self._allowed_in(prediction)
        # A moving camera's fits must leave out even the objects that are not reported.
        view = prediction.view
        is_all_watched = view is not None or (
            allowed is self._allowed_cells and self.allowed is None
        )
        looked_at = standing_out(evidence, None if is_all_watched else allowed[::2, ::2].copy())
        if not looked_at.any():
            return self._nothing
        likely = probability(evidence, looked_at)
        if view is not None:
            # Parallax changes pixels too, so a change counts only near motion.
            near = cv2.blur(view.motion, (15, 15))
            likely = cv2.multiply(likely, cv2.convertScaleAbs(near, alpha=3), scale=1 / 255)
            view.objects |= likely > 127
        likely &= allowed
        mask = objects_of(likely)
        if mask.shape != self._nothing.mask.shape:
            mask = self._at_full_size(mask, allowed, draft)
        if self.allowed is not None:
            mask = mask & self.allowed
        if self.min_area:
            mask = _without_small(mask.copy(), self.min_area)
        regions = Regions(mask)
        return Segmentation(likely, mask, regions.boxes(), int(regions.area.sum()) / mask.size)

    def _at_full_size(self, cells: Mask, allowed: Mask, draft: _Draft) -> Mask:
        grids, prediction, evidence = self.grids, draft.prediction, draft.evidence
        if grids.shrink == 1:
            # A side was odd.
            return nearest(cells, self._nothing.mask.shape)
        small = take_small_places(cells, evidence, allowed, grids)
        if not (small.any() or cells.any()):
            return self._nothing.mask
        pair = prediction.frame.studied.pixels, prediction.full_background
        full = tuple(with_chroma(grids.fine.planes(grids.to_fine(each))) for each in pair)
        mask = _with_edges(cells, evidence.residual, full, 0 if evidence.motion else _EDGE_LEVEL)
        if small.any():
            add_small_objects(mask, small, evidence, full, prediction.grain)
        return mask


def _with_edges(cells: Mask, residual: Residual, full: tuple[Planes, ...], level: float) -> Mask:
    """The mask at the size of `full`, with each outline where the change falls away there."""
    shape, columns = full[0][0].shape, cells.shape[1]
    mask, rim = np.zeros(shape, np.uint8), np.empty(columns, np.uint8)
    lefts = np.arange(columns + 1) * shape[1] // columns
    draw_mask(cells, (residual.seen, residual.expected), full, np.float32(level), lefts, rim, mask)
    return cv2.medianBlur(mask, 3)


def _without_small(mask: Mask, least: float) -> Image:
    objects = Regions(mask)
    objects.paint(objects.area < least, 0, mask)
    return mask
