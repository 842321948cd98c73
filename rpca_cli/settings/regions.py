"""How regions, zones and a calibration are written. Pictures are read later, with the video."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_REGION_FORMS = (
    "must be X,Y,WIDTH,HEIGHT, X1,Y1,X2,Y2,X3,Y3... or circle:X,Y,RADIUS in whole pixels, "
    "or a picture"
)
_CIRCLE = "circle:"
_CIRCLE_CORNERS = 48
_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"


def parse_regions(value: Any) -> tuple[str, ...]:
    """Rectangles, polygons, circles and pictures' paths, as text."""
    is_list = isinstance(value, list | tuple) and not (value and isinstance(value[0], int))
    return tuple(map(_region_text, value if is_list else [value]))


def _region_text(region: Any) -> str:
    if isinstance(region, list | tuple):
        region = ",".join(map(str, region))
    if not isinstance(region, str | os.PathLike):
        raise ValueError(_REGION_FORMS)
    text: str = os.fspath(region)
    is_shape = re.fullmatch(r"[-\d,.\s]*", text) or text.strip().lower().startswith(_CIRCLE)
    if is_shape and is_picture(text):
        raise ValueError(_REGION_FORMS)
    return text


def rectangle(region: str) -> tuple[int, ...] | None:
    """Its left, top, width and height, if the region is one."""
    match = re.fullmatch(r"(\d+),(\d+),([1-9]\d*),([1-9]\d*)", "".join(region.split()))
    return tuple(map(int, match.groups())) if match else None


def circle(region: str) -> tuple[int, ...] | None:
    """Its centre's x and y and its radius, if the region is one."""
    text = "".join(region.lower().split())
    match = re.fullmatch(rf"{_CIRCLE}(-?\d{{1,6}}),(-?\d{{1,6}}),([1-9]\d{{0,5}})", text)
    return tuple(map(int, match.groups())) if match else None


def corners(region: str) -> list[tuple[int, int]] | None:
    """Those of a rectangle or a polygon, or points around a circle. They may be off the frame."""
    if box := rectangle(region):
        x, y, width, height = box
        return [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
    if disc := circle(region):
        x, y, radius = disc
        angles = [math.tau * step / _CIRCLE_CORNERS for step in range(_CIRCLE_CORNERS)]
        return [(round(x + radius * math.cos(a)), round(y + radius * math.sin(a))) for a in angles]
    text = "".join(region.split())
    if not re.fullmatch(r"-?\d{1,6},-?\d{1,6}(,-?\d{1,6},-?\d{1,6}){2,}", text):
        return None
    numbers = list(map(int, text.split(",")))
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def is_picture(region: str) -> bool:
    return corners(region) is None


def parse_zones(value: Any) -> tuple[str, ...]:
    """Each as NAME=REGION. A config file or a caller may give a table of regions by name."""
    if isinstance(value, Mapping):
        value = [f"{name}={_region_text(region)}" for name, region in value.items()]
    zones = value if isinstance(value, list | tuple) else [value]
    # A zone of this name would have the column of the time at rest.
    taken = {"rest"}
    for zone in zones:
        if not isinstance(zone, str) or not all(split_zone(zone)):
            raise ValueError("must be NAME=REGION, as in centre=circle:160,120,50")
        name, region = split_zone(zone)
        if name in taken or not name.isprintable():
            raise ValueError("needs a printable name of its own for each zone, other than rest")
        taken.add(name)
        _region_text(region)
    return tuple(zones)


def split_zone(zone: str) -> tuple[str, str]:
    """Its name and its region."""
    name, _, region = zone.partition("=")
    return name.strip(), region


class Calibration(NamedTuple):
    """The unit of lengths, and how many of them one pixel of the input is."""

    unit: str = "px"
    per_pixel: float = 1.0

    @classmethod
    def of(cls, text: str | None) -> "Calibration":
        """From the value of --calibrate. Raises ValueError if that is not as 100px=5cm."""
        if text is None:
            return cls()
        match = re.fullmatch(rf"{_NUMBER}px={_NUMBER}([^\W\d_]+)", "".join(text.split()))
        if not match or not all(0 < float(number) < math.inf for number in match.group(1, 2)):
            raise ValueError("must give one length in pixels and in a unit, as in 100px=5cm")
        return cls(match[3], float(match[2]) / float(match[1]))


def parse_calibration(value: Any) -> str:
    Calibration.of(str(value))
    return str(value)
