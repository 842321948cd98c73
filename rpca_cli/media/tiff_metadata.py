"""What ImageJ and OME write about a stack besides its axes: times and channel names."""

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

_SECONDS = {
    name: Fraction(seconds)
    for seconds, names in {
        "1e-9": "ns nsec nanosecond",
        "1e-6": "us usec \u03bcs \u03bcsec \\u00b5s \\u00b5sec microsecond",
        "1e-3": "ms msec millisecond",
        "1": "s sec second",
        "60": "m min minute",
        "3600": "h hr hour",
        "86400": "d day",
    }.items()
    for name in names.split()
}


class Facts(NamedTuple):
    # Seconds from one time point to the next.
    interval: Fraction | None = None
    # Each time point's own time in seconds, by its index.
    times: dict[int, Fraction] | None = None
    channel_names: Sequence[str] = ()
    # ImageJ calls the frames of any plain stack slices; a stated spacing makes them depth.
    slices_may_be_frames: bool = False

    def durations(self, moments: Sequence[int]) -> list[Fraction] | None:
        if self.interval is not None and self.interval > 0:
            return [self.interval] * len(moments)
        times = self.times or {}
        # The last time point lasts as long as the one before.
        starts = [moment if moment + 1 in times else moment - 1 for moment in moments]
        if not all(start in times and start + 1 in times for start in starts):
            return None
        steps = [times[start + 1] - times[start] for start in starts]
        return steps if steps and min(steps) > 0 else None


def imagej_facts(metadata: dict[str, Any]) -> Facts:
    interval = _seconds(metadata.get("finterval"), metadata.get("tunit", "s"))
    if not interval and (rate := _seconds(metadata.get("fps"), "s")):
        interval = 1 / rate
    labels, channels = metadata.get("Labels", ()), metadata.get("channels", 1)
    # Every plane has a label; they name the channels only if each time point repeats them.
    repeats = isinstance(labels, list) and labels[channels:] == labels[: len(labels) - channels]
    names = labels[:channels] if repeats else ()
    return Facts(interval, None, names, bool(metadata) and "spacing" not in metadata)


def ome_facts(xml: str, image: int) -> Facts:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[image]
    times: dict[int, Fraction] = {}
    for plane in pixels.iterfind("{*}Plane"):
        if (time := _seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))) is not None:
            times.setdefault(int(plane.get("TheT", 0)), time)
    increment = _seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    measured = Facts(None, times, names)
    # The increment is what was planned, and the planes' times are what happened.
    is_timed = measured.durations(range(int(pixels.get("SizeT", 1)))) is not None
    return measured if is_timed else measured._replace(interval=increment)


def ome_of_one_file(xml: str, path: Path) -> tuple[str, bool]:
    """The description without the planes of other files, and whether there were any.

    tifffile would open those files, and no name inside a file may lead to another.
    """
    root = ElementTree.fromstring(xml)
    links = root.findall(".//{*}TiffData/{*}UUID")
    is_only_file = len({link.text for link in links}) <= 1
    has_others = False
    for image in root.findall("{*}Image"):
        for pixels in image.iterfind("{*}Pixels"):
            own = []
            for data in pixels.findall("{*}TiffData"):
                link = data.find("{*}UUID")
                if link is not None:
                    data.remove(link)
                is_own = link is None or is_only_file or link.text == root.get("UUID", "")
                if is_own or (link is not None and link.get("FileName") == path.name):
                    own.append(data)
                else:
                    has_others = True
            pixels[:] = [*(part for part in pixels if not part.tag.endswith("TiffData")), *own]
        if image.find(".//{*}TiffData") is None:
            root.remove(image)
    return ElementTree.tostring(root, "unicode"), has_others


def _seconds(value: Any, unit: Any) -> Fraction | None:
    name = str(unit).casefold()
    scale = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))
    with contextlib.suppress(TypeError, ValueError):
        if scale and math.isfinite(number := float(value)):
            # Intervals such as 1/30 are written with a few digits.
            return Fraction(number).limit_denominator(10**6) * scale
    return None
