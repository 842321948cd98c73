"""Tells objects from light on the coarse grid. The solver gets what objects occlude as missing.

Light leaves the scene's texture in place, however sharp its shadows are. An object hides that
texture, and brings an outline of its own.
"""

import cv2
import numpy as np

from rpca_cli.kernels.pixels import add_distances
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.images import DARK, detail, log_luma, structure
from rpca_cli.separation.morphology import disc, filled, with_holes_filled
from rpca_cli.solvers.base import Array

# In grey levels, summed over channels: pixels further apart than this show different things.
DIFFERENT = 16.0
# That holds for a picture with this range. In a dimmer light it is less, until noise would pass it.
USUAL_RANGE, _MOST_BRIGHTENING = 160.0, 2.5
_OBJECT_DEVIATIONS = 4.0
_LEAST_SEEN = 4
# Shares of the frames: those that may occlude a cell, and those kept whatever they occlude.
_SPARSE_SHARE, _LEAST_KEPT = 0.25, 0.25
# In grey levels: a cell this bright may have lost its detail to a light that is 1.6 times too
# strong.
_BURNT_OUT = 200.0
# In log luma: detail of this size has a full vote.
_FULL_DETAIL = 0.02
# Each cell votes from 1/2, where the scene's detail is kept, to -1/2, where it is lost. New detail
# on a plain wall may be an outline or the rim of a shadow, so it says less; no detail hints at
# light.
_NEW_DETAIL, _NO_DETAIL = -0.2, 0.01
# A mean of nearby votes beyond this overrules the region's: an object may stand in a pool of light.
_CLEAR_VOTE = 0.08
# Inside a pool of light, outlines of up to this share of the frame are filled; larger are shadows.
_LARGEST_HOLE = 0.03


def distance(frames: Image, other: Image) -> Image:
    """Per pixel, of one frame or several from another of shape (channels, rows, columns)."""
    flat = np.ascontiguousarray(other, np.float32).reshape(len(other), -1)
    own = np.ascontiguousarray(frames, np.float32).reshape(-1, *flat.shape)
    add_distances(own, flat, total := np.zeros((len(own), flat.shape[1]), np.float32))
    return total.reshape(*frames.shape[:-3], *other.shape[1:])


def gains(frames: Image, plate: Image) -> Image:
    """Each frame's brightness over the plate's, judged where it shows the plate's structure."""
    expected = structure(log_luma(plate[0]))
    found = np.empty(len(frames), np.float32)
    lit = np.maximum(plate[0, ::2, ::2], DARK).ravel()
    for index, frame in enumerate(frames):
        seen = structure(log_luma(frame[0]))
        shared, total = (
            cv2.blur(each, (7, 7))[::2, ::2].ravel()
            for each in (2 * seen * expected, seen * seen + expected * expected)
        )
        weights = (np.maximum(shared / (total + 0.01), 0) ** 4 + 1e-4) * lit
        ratios = (frame[0, ::2, ::2] - plate[0, ::2, ::2]).ravel() / lit + 1
        order = np.argsort(ratios)
        below = np.cumsum(weights[order])
        found[index] = ratios[order[np.searchsorted(below, below[-1] / 2)]]
    return found


def brightening(highlights: Array) -> Array:
    """The gain that brings a dim picture to the range of grey levels that `DIFFERENT` refers to."""
    gain: Array = (USUAL_RANGE / np.maximum(highlights, 1)).clip(1, _MOST_BRIGHTENING)
    return gain


def occluded_cells(frames: Image, expected: Image, plate: Image, deviation: Image) -> Mask:
    """For each frame, the cells that objects cover.

    Args:
        frames: On the coarse grid.
        expected: Their backgrounds, as far as they are known.
        plate: The empty scene in its usual light.
        deviation: Each cell's usual distance from the plate while nothing passes.
    """
    different = DIFFERENT / brightening(expected[:, 0].max(axis=(1, 2)))
    limit = np.maximum(_OBJECT_DEVIATIONS * deviation, different[:, None, None])
    gaps = np.stack([distance(*pair) for pair in zip(frames, expected, strict=True)])
    # Screens, lamps and captions keep their look when the light changes.
    changed = np.minimum(gaps, distance(frames, plate)) > limit
    occluded = np.stack([objects_in(*each) for each in zip(frames, expected, changed, strict=True)])
    # The margins around objects must not hide a cell in every frame.
    down, across = np.nonzero(np.count_nonzero(~occluded, axis=0) < _LEAST_SEEN)
    for closest in np.argsort(gaps[:, down, across], axis=0)[:_LEAST_SEEN]:
        alike = gaps[closest, down, across] < different[closest]
        occluded[closest[alike], down[alike], across[alike]] = False
    return occluded


def objects_in(frame: Image, expected: Image, changed: Mask) -> Mask:
    """Of the `changed` cells and their margins, those that are no change of light."""
    if not changed.any():
        return changed
    regions = cv2.dilate(
        cv2.morphologyEx(changed.view(np.uint8), cv2.MORPH_CLOSE, disc(2)), disc(1)
    )
    count, found = cv2.connectedComponents(regions)
    labels = np.asarray(found, np.intp)
    seen, usual = log_luma(frame[0]), log_luma(expected[0])
    details = detail(seen), detail(usual)
    own, known = (np.tanh(each / _FULL_DETAIL) for each in details)
    there = np.square(known)
    kept = own * known - there / 2
    votes = kept + _NEW_DETAIL * np.square(own) * (1 - there) + _NO_DETAIL
    np.maximum(
        votes, 0, out=votes, where=(frame[0] > _BURNT_OUT) & (expected[0] > _BURNT_OUT / 1.6)
    )
    members = labels[changed]
    total, all_kept, all_there = (
        np.bincount(members, each[changed], count) for each in (votes, kept, there)
    )
    # However many rims its shadows have, a region is light if more detail is kept than chance
    # keeps.
    is_object = (total < 0) & (all_kept <= 2 * np.sqrt(all_there))
    # Strong texture that only sways keeps most of its energy.
    moved = np.square(details[0] - details[1]) - (np.square(details[0]) + np.square(details[1])) / 4
    is_object &= np.bincount(labels.ravel(), moved.ravel(), count) > 0
    is_object[0] = False
    nearby = cv2.GaussianBlur(votes, (0, 0), 2)
    whole = filled((is_object[labels] & ~((nearby > _CLEAR_VOTE) & (seen > usual))).view(np.uint8))
    objects = np.uint8(255) * (whole | ((regions > 0) & (nearby < -_CLEAR_VOTE)))
    closed = cv2.morphologyEx(objects, cv2.MORPH_CLOSE, disc(1))
    return with_holes_filled(closed, _LARGEST_HOLE * closed.size) > 0


def inpainted(values: Image, weights: Image) -> Image:
    """A smooth field through `values`, which fills in from nearby where `weights` are zero."""

    def spread(picture: Image) -> Image:
        near = cv2.GaussianBlur(picture, (0, 0), 2)
        return cv2.scaleAdd(cv2.blur(cv2.blur(near, (15, 15)), (15, 15)), 0.02, near)

    field: Image = spread(values * weights) / (spread(weights) + 1e-6)
    return field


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
