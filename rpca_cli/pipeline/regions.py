"""The regions of the options as masks: where to look, the arenas and the zones."""

from pathlib import Path

import cv2
import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.frames import FrameFormat, Mask
from rpca_cli.media.images.pictures import read_picture
from rpca_cli.objects.arenas import Arena
from rpca_cli.separation.grids import extent, nearest
from rpca_cli.settings.regions import circle, corners, is_picture, rectangle, split_zone
from rpca_cli.settings.video import Settings

# A patch of a picture with under this share of the largest patch's area is a stray mark.
_STRAY_SHARE = 0.05


def allowed_area(settings: Settings, original: FrameFormat, shown: FrameFormat) -> Mask | None:
    """255 inside any --roi and outside every --ignore. Regions are in the input's pixels."""
    if not settings.roi and not settings.ignore:
        return None
    allowed = np.full((original.height, original.width), 0 if settings.roi else 255, np.uint8)
    for flag, regions, value in (("--roi", settings.roi, 255), ("--ignore", settings.ignore, 0)):
        for region in regions:
            allowed[_region(flag, region, original)] = value
    if not allowed.any():
        raise UsageError("--roi and --ignore leave no pixel to look at. Widen the region.")
    return nearest(allowed, (shown.height, shown.width))


def zone_masks(settings: Settings, original: FrameFormat) -> dict[str, Mask]:
    """Each --zone by its name, as booleans of the input's size."""
    named = map(split_zone, settings.zone)
    return {name: _region("--zone", region, original) for name, region in named}


def arenas_of(settings: Settings, original: FrameFormat, shown: FrameFormat) -> list[Arena]:
    """The --roi regions in order. Those that overlap are one, and a picture may be several."""
    labels = np.zeros((original.height, original.width), np.int32)
    count = 0
    for region in settings.roi:
        whole = _region("--roi", region, original)
        for patch in _patches(whole) if is_picture(region) else [whole]:
            count += 1
            # Polygons that only share a side have its pixels in common, and are still separate.
            interior = cv2.erode(patch.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
            overlapped = [label for label in np.unique(labels[interior]).tolist() if label]
            labels[patch | np.isin(labels, overlapped)] = min(overlapped, default=count)
    labels = nearest(labels.astype(np.float32), (shown.height, shown.width))
    arenas = []
    for label in np.unique(labels[labels > 0]):
        inside = np.uint8(255) * (labels == label)
        window = extent(inside)
        arenas.append(Arena(window, inside[window].copy()))
    return arenas


def _patches(picture: Mask) -> list[Mask]:
    """Its separate parts, row by row and from the left, as the wells of a plate are counted."""
    _, labels, stats, centres = cv2.connectedComponentsWithStats(picture.view(np.uint8))
    areas = stats[1:, cv2.CC_STAT_AREA]
    large = 1 + np.flatnonzero(areas >= _STRAY_SHARE * areas.max(initial=0))
    keys = {}
    row_bottom = -1
    for label in sorted(large.tolist(), key=lambda label: centres[label, 1]):
        x, y = centres[label]
        if y > row_bottom:
            row_bottom = stats[label, cv2.CC_STAT_TOP] + stats[label, cv2.CC_STAT_HEIGHT]
        keys[label] = row_bottom, x
    return [labels == label for label in sorted(keys, key=keys.__getitem__)]


def _region(flag: str, region: str, layout: FrameFormat) -> Mask:
    """Booleans of the frame's size. `flag` is the option that gave the region."""
    shape = layout.height, layout.width
    size = f"{layout.width}x{layout.height}"
    inside = np.zeros(shape, np.uint8)
    if box := rectangle(region):
        x, y, width, height = box
        inside[y : y + height, x : x + width] = 1
        if not inside.any():
            raise UsageError(f"{flag} {region} is outside the {size} frame. Give X,Y,WIDTH,HEIGHT.")
    elif disc := circle(region):
        x, y, radius = disc
        rows, columns = np.ogrid[: layout.height, : layout.width]
        inside[np.hypot(columns + 0.5 - x, rows + 0.5 - y) <= radius] = 1
        if not inside.any():
            raise UsageError(
                f"{flag} {region} is outside the {size} frame. Give circle:X,Y,RADIUS."
            )
    elif points := corners(region):
        # Corners lie between pixels, as a rectangle's do, and OpenCV counts from pixels' middles.
        cv2.fillPoly(inside, [2 * np.array(points, np.int32) - 1], (1,), shift=1)
        if not inside.any() or np.linalg.matrix_rank(np.subtract(points, points[0])) < 2:
            raise UsageError(
                f"{flag} {region} encloses nothing of the {size} frame. Give a polygon's corners "
                "as X1,Y1,X2,Y2,X3,Y3..."
            )
    else:
        picture = read_picture(Path(region)).max(axis=2)
        if abs(picture.shape[1] * shape[0] / (picture.shape[0] * shape[1]) - 1) > 0.03:
            raise InputError(
                f"{region} is {picture.shape[1]}x{picture.shape[0]}, another shape than the {size} "
                "video. Paint the region white on a picture of the video's size."
            )
        return nearest((picture > picture.max() / 2).view(np.uint8), shape) > 0
    return inside > 0
