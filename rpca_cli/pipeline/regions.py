"""Where foreground may be reported, from --roi and --ignore."""

from pathlib import Path

import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.pictures import read_picture
from rpca_cli.separation.grids import nearest
from rpca_cli.settings.video import Settings, rectangle


def allowed_area(settings: Settings, original: FrameFormat, shown: FrameFormat) -> Pixels | None:
    """255 inside any --roi and outside every --ignore. Rectangles are in the input's pixels."""
    if not settings.roi and not settings.ignore:
        return None
    allowed = np.full((original.height, original.width), 0 if settings.roi else 255, np.uint8)
    for flag, regions, value in (("--roi", settings.roi, 255), ("--ignore", settings.ignore, 0)):
        for region in regions:
            allowed[_region(flag, region, allowed.shape)] = value
    if not allowed.any():
        raise UsageError("--roi and --ignore leave no pixel to look at. Widen the region.")
    return nearest(allowed, (shown.height, shown.width))


def _region(flag: str, region: str, shape: tuple[int, ...]) -> Pixels | tuple[slice, slice]:
    size = f"{shape[1]}x{shape[0]}"
    if box := rectangle(region):
        x, y, width, height = box
        if x >= shape[1] or y >= shape[0]:
            raise UsageError(f"{flag} {region} is outside the {size} frame. Give X,Y,WIDTH,HEIGHT.")
        return np.s_[y : y + height, x : x + width]
    picture = read_picture(Path(region)).max(axis=2)
    if abs(picture.shape[1] * shape[0] / (picture.shape[0] * shape[1]) - 1) > 0.03:
        raise InputError(
            f"{region} is {picture.shape[1]}x{picture.shape[0]}, another shape than the {size} "
            "video. Paint the region white on a picture of the video's size."
        )
    return nearest((picture > picture.max() / 2).view(np.uint8), shape) > 0
