"""Which cells of a coarse frame something covers. The solver gets those entries as missing."""

import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.background.plate import DIFFERENT, Plate, distance
from rpca_cli.separation.images import detail, log_luma
from rpca_cli.separation.morphology import disc, filled

_OBJECT_DEVIATIONS = 4.0
_LEAST_SEEN = 4
# Shares of the frames: those that may cover a cell, and those kept whatever they cover.
_SPARSE_SHARE, _LEAST_KEPT = 0.25, 0.25
# A region is light if its change has under this share of the fine detail that it changes.
_LIGHT_DETAIL = 0.25
# A smooth swell's own detail, as a share of its size.
_SWELL_DETAIL = 0.03
# A smooth part with this share of it in a changed region is the inside of an object.
_ENCLOSED = 0.8
_BURNT_OUT = 200.0


def occluded_cells(frames: Image, expected: Image, plates: list[Plate]) -> Image:
    brightness = np.array([plate.picture[0].mean() for plate in plates])
    nearest = np.abs(expected[:, 0].mean(axis=(1, 2))[:, None] - brightness).argmin(axis=1)
    paired = zip(frames, expected, nearest, strict=True)
    occluded = np.stack([_objects(frame, usual, plates[n]) for frame, usual, n in paired])
    # The margins around objects must not hide a cell in every frame of one light.
    for rows in (np.flatnonzero(nearest == n) for n in np.unique(nearest)):
        down, across = np.nonzero(np.count_nonzero(~occluded[rows], axis=0) < _LEAST_SEEN)
        gaps = np.abs(frames[..., down, across] - expected[..., down, across])[rows].sum(axis=1)
        for closest in np.argsort(gaps, axis=0)[:_LEAST_SEEN]:
            alike = gaps[closest, np.arange(len(closest))] < DIFFERENT
            occluded[rows[closest[alike]], down[alike], across[alike]] = False
    return occluded


def sparsely_occluded(occluded: Mask) -> Image:
    """Frames among which no cell is covered too often, as far as leaving frames out can do that.

    That is what a solver assumes if it takes no missing entries.
    """
    cells = occluded.reshape(len(occluded), -1)
    kept, counts = np.ones(len(cells), bool), cells.sum(axis=0)
    while kept.sum() > max(_LEAST_SEEN, _LEAST_KEPT * len(cells)):
        crowded = counts > _SPARSE_SHARE * kept.sum()
        if not crowded.any():
            break
        worst = (np.count_nonzero(cells[:, crowded], axis=1) * kept).argmax()
        kept[worst], counts = False, counts - cells[worst]
    return np.flatnonzero(kept)


def _objects(frame: Image, expected: Image, plate: Plate) -> Image:
    """The regions that stand out of their pixels' deviation, and are no change of light."""
    limit = np.maximum(_OBJECT_DEVIATIONS * plate.deviation, DIFFERENT)
    # Screens, lamps and captions keep their look when the light changes.
    differs = np.minimum(distance(frame, expected), distance(frame, plate.picture)) > limit
    if not differs.any():
        return differs
    regions = cv2.morphologyEx(differs.view(np.uint8), cv2.MORPH_CLOSE, disc(2))
    regions = cv2.dilate(regions, disc(1))
    count, labels = cv2.connectedComponents(regions)
    seen, usual = log_luma(frame[0]), log_luma(expected[0])
    seen_detail, usual_detail = detail(seen), detail(usual)
    allowed = _LIGHT_DETAIL * (np.square(seen_detail) + np.square(usual_detail))
    allowed += np.square(_SWELL_DETAIL * (seen - usual))
    # Light scales colour as it scales luma.
    recoloured = np.abs(frame[1:] - expected[1:] * np.exp(seen - usual)).sum(axis=0)
    excess = np.square(seen_detail - usual_detail) - allowed
    excess += np.square(detail(recoloured * np.exp(-np.maximum(seen, usual))))
    # Light that burns out the picture takes its detail too.
    np.minimum(
        excess, 0, out=excess, where=(frame[0] > _BURNT_OUT) & (expected[0] > _BURNT_OUT / 1.6)
    )
    objects = np.bincount(labels.ravel(), excess.ravel(), count) > 0
    objects[0] = False
    # An object may stand in a pool of light, which reaches it from outside without crossing an
    # edge.
    smooth = cv2.GaussianBlur(excess, (0, 0), 1.5) <= 0
    parts = np.asarray(cv2.connectedComponents(smooth.view(np.uint8), connectivity=4)[1], int)
    is_open = np.bincount(parts.ravel(), regions.ravel()) < _ENCLOSED * np.bincount(parts.ravel())
    found = objects.take(np.asarray(labels, int)) & ~(smooth & is_open.take(parts) & (seen > usual))
    occluded: Mask = filled(found.view(np.uint8)).view(bool)
    return occluded
