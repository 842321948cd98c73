"""How tracks are shown: each id's colour, and the paths and zones that the page draws."""

import colorsys
from typing import Any

import cv2
import numpy as np

from rpca_cli.media.frames import FrameFormat, Mask
from rpca_cli.objects.paths import PathLog
from rpca_cli.settings.regions import Calibration

# Steps of the golden ratio keep the hues of neighbouring ids far apart.
_HUE_STEP = 0.618
_FIRST_HUE = 0.7
# In pixels: how far a zone's outline may stray from its mask.
_OUTLINE_ERROR = 0.7


def colour_of(id: int) -> tuple[float, float, float]:
    """Red, green and blue, from 0 to 1."""
    return colorsys.hsv_to_rgb((_FIRST_HUE + id * _HUE_STEP) % 1, 0.85, 1.0)


def path_figure(log: PathLog | None, layout: FrameFormat, calibrate: str | None) -> dict[str, Any]:
    """The values of the template paths.html. Places are in percent of the input's `layout`."""
    if log is None:
        return {"paths": [], "zones": []}
    percent = 100 / np.array([layout.width, layout.height])
    paths = [
        {
            "id": id,
            "colour": "#" + bytes(round(255 * share) for share in colour_of(id)).hex(),
            "points": (percent * log.paths[id].points).round(2).tolist(),
        }
        for id in log.longest()
    ]
    zones = [
        {"name": name, "outlines": [(percent * line).round(2).tolist() for line in _outlines(mask)]}
        for name, mask in log.zones.items()
    ]
    return {
        "paths": paths,
        "zones": zones,
        "not_found": list(log.not_found),
        "calibration": Calibration.of(calibrate),
    }


def _outlines(mask: Mask) -> list[Any]:
    contours = cv2.findContours(mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    return [cv2.approxPolyDP(contour, _OUTLINE_ERROR, True)[:, 0] + 0.5 for contour in contours]
