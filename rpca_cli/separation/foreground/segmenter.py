"""From a frame and its prediction to a mask: found on the working grid, finished at full size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import cv2
import numpy as np

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.kernels.threads import pipelined
from rpca_cli.media.frames import Box, Image, Mask
from rpca_cli.separation.foreground.evidence import (
    Changes,
    MovingView,
    Noise,
    Planes,
    Prediction,
    evidence,
    with_chroma,
)
from rpca_cli.separation.foreground.motion_cue import MotionParameters, moving_objects
from rpca_cli.separation.foreground.noise import frame_changes
from rpca_cli.separation.foreground.parameters import DEFAULTS, MaskParameters
from rpca_cli.separation.foreground.shapes import length_unit, shapes, usual_area
from rpca_cli.separation.foreground.small_objects import Mosaic, mosaics, small_regions
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import Regions
from rpca_cli.separation.occlusion import gains, objects_in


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
    changed: Changes = field(init=False)
    noise: Noise = field(init=False)
    evidence: Image = field(init=False)
    # None if it has no object.
    cells: Mask | None = None


@dataclass
class Segmenter:
    """Turns the residual Y - L of fixed and moving cameras alike into masks.

    Args:
        grids: The frames' sizes.
        sensitivity: 2 halves every threshold.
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
    parameters: MaskParameters = DEFAULTS

    def __post_init__(self) -> None:
        grids = self.grids
        self._allowed_cells = None if self.allowed is None else nearest(self.allowed, grids.shape)
        self._certain = self.parameters.certain / self.sensitivity
        self._last: Mask | None = None
        blanks = (np.zeros(shape, np.uint8) for shape in (grids.shape, grids.full.plane_shapes[0]))
        self._nothing = Segmentation(next(blanks), next(blanks), [], 0.0)

    def forget(self) -> None:
        """A new window begins."""
        self._last = None

    def segment(self, predictions: Sequence[Prediction]) -> list[Segmentation]:
        """The masks of a batch of frames. Batches come in order, since a mask favours the last."""
        drafts = [_Draft(each) for each in predictions if not (each.is_quiet or each.ignored)]
        found = iter(pipelined(self._weigh, self._shape, self._finish, drafts, self.threads))
        return [
            self._nothing if each.is_quiet or each.ignored else next(found) for each in predictions
        ]

    def _weigh(self, draft: _Draft) -> None:
        prediction, grids = draft.prediction, self.grids
        draft.changed = frame_changes(
            grids.working_of(prediction.frame), prediction.background, grids
        )
        draft.noise = prediction.noise
        draft.evidence = evidence(draft.changed, draft.noise, self._certain)

    def _shape(self, draft: _Draft) -> None:
        parameters, picture, view = self.parameters, draft.evidence, draft.prediction.view
        if view is not None:
            # Parallax changes pixels too, so a change counts only where something moves.
            picture[view.objects == 0] = 0
            picture |= self._moving_objects(draft, view)
        elif self._last is not None:
            raised = cv2.convertScaleAbs(picture, alpha=1 + parameters.persistence)
            cv2.copyTo(raised, self._last, picture)
        self._rule_out(picture, draft.prediction)
        if view is not None:
            cells = self._rule_out(cast(Mask, self._last).copy(), draft.prediction)
        else:
            unit = self._unit(picture.size, draft.noise.object_area, self.grids.shrink)
            cells = shapes(picture, unit, parameters.largest_hole * picture.size, parameters)
            if cv2.countNonZero(cells) > parameters.flash_area * cells.size:
                self._drop_light(cells, draft.prediction)
        self._last = draft.cells = cells if cells.max() else None

    def _drop_light(self, cells: Mask, prediction: Prediction) -> None:
        """Keep only the objects of a mask that is mostly light: a flash too short to be learnt."""
        grids = self.grids
        frame, expected = map(
            grids.to_coarse, (grids.working_of(prediction.frame), prediction.background)
        )
        marked = nearest(cells, grids.coarse_shape) > 0
        objects = objects_in(frame, gains(frame[None], expected)[0] * expected, marked)
        if objects[marked].mean() < 1 / 2:
            cells &= nearest(objects * np.uint8(255), grids.shape)

    def _rule_out(self, picture: Image, prediction: Prediction) -> Image:
        if self._allowed_cells is not None:
            picture &= self._allowed_cells
        for x, y, width, height in () if self.keeps_overlays else prediction.overlays:
            picture[y : y + height, x : x + width] = 0
        return picture

    def _moving_objects(self, draft: _Draft, view: MovingView) -> Mask:
        grids, last = self.grids, None
        if self._last is not None and view.to_last is not None:
            last = cv2.warpPerspective(self._last, np.linalg.inv(view.to_last), grids.shape[::-1])
        changed, channels = draft.changed, grids.working.channels
        solidity = nearest(draft.noise.solidity[changed.darkening()], grids.shape)
        self._last = found = moving_objects(
            list(changed.seen[:channels]),
            grids.working.planes(draft.prediction.background),
            view.known,
            view.motion,
            last,
            solidity,
            self.sensitivity,
            MotionParameters(),
        )
        view.objects |= found & 1
        return found

    def _finish(self, draft: _Draft) -> Segmentation:
        grids, parameters, prediction = self.grids, self.parameters, draft.prediction
        cells = np.zeros_like(draft.evidence) if draft.cells is None else draft.cells.copy()
        places = []
        if grids.shrink > 1:
            places = small_regions(
                cells, draft.evidence, draft.changed, draft.noise, grids, self._certain, parameters
            )
        if not places and draft.cells is None:
            return self._nothing._replace(probability=draft.evidence)
        pair = grids.working_of(prediction.frame), prediction.background
        if grids.fine != grids.working:
            pair = grids.to_fine(prediction.frame.pixels), grids.to_fine(prediction.full_background)
        full = tuple(with_chroma(grids.fine.planes(each)) for each in pair)
        level = parameters.edge_level if prediction.view is None else 0.0
        mask = _with_edges(cells, draft.changed, full, replace(parameters, edge_level=level))
        for mosaic in mosaics(places, grids):
            mosaic.put(self._small_objects(mosaic, full, draft.noise, prediction.grain), mask)
        if self.allowed is not None:
            mask &= self.allowed
        if self.min_area:
            mask = _without_small(mask, self.min_area)
        regions = Regions(mask)
        return Segmentation(
            draft.evidence, mask, regions.boxes(), int(regions.area.sum()) / mask.size
        )

    def _unit(self, pixels: int, object_area: float, shrink: float) -> float:
        """A small --min-area must not be smoothed away."""
        asked = math.inf if self.min_area is None else 4 * self.min_area / shrink**2
        return length_unit(pixels, min(object_area, asked))

    def _small_objects(
        self, mosaic: Mosaic, full: tuple[Planes, ...], noise: Noise, grain: Image | None
    ) -> Image:
        """The same steps again, on pieces of the full-size frame."""
        changed = Changes(mosaic.planes(full[0]), mosaic.planes(full[1]), (*self.grids.zeros, 0.0))
        parameters = self.parameters
        local = mosaic.noise(changed, noise, grain, parameters)
        found = evidence(changed, local, self._certain) & mosaic.wanted
        unit = self._unit(math.prod(self.grids.shape), usual_area([found], [found]), 1.0)
        mask = shapes(found, unit, found.size / 4, parameters)
        return _with_edges(mask, changed, (changed.seen, changed.expected), parameters)


def _with_edges(
    cells: Mask, changed: Changes, full: tuple[Planes, ...], parameters: MaskParameters
) -> Image:
    """The mask at the size of `full`, with each outline where the change falls away there."""
    shape, columns = full[0][0].shape, cells.shape[1]
    mask, rim = np.zeros(shape, np.uint8), np.empty(columns, np.uint8)
    lefts, level = np.arange(columns + 1) * shape[1] // columns, np.float32(parameters.edge_level)
    draw_mask(cells, (changed.seen, changed.expected), full, level, lefts, rim, mask)
    return mask if shape == cells.shape else cv2.medianBlur(mask, 3)


def _without_small(mask: Mask, least: float) -> Image:
    objects = Regions(mask)
    objects.paint(objects.area < least, 0, mask)
    return mask
