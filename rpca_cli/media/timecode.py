"""When a file says that it was recorded: its SMPTE timecode and its date."""

import re
from fractions import Fraction
from typing import NamedTuple

from rpca_cli.media.decoding import open_container
from rpca_cli.media.source import Source
from rpca_cli.media.video_file import VideoSource

# Frames a second. An MP4's timecode track holds the rate in one byte.
_FASTEST = 255


class Clock(NamedTuple):
    """Timecode at `base` labels a second, of which `dropped` are skipped in nine minutes of ten."""

    base: int
    dropped: int

    @classmethod
    def of(cls, label: str, rate: Fraction) -> "Clock":
        base = max(1, round(rate))
        return cls(base, base // 15 if ";" in label and base % 30 == 0 else 0)

    def frames(self, label: str) -> int:
        hours, minutes, seconds, frames = map(int, re.findall(r"\d+", label))
        minutes += 60 * hours
        skipped = self.dropped * (minutes - minutes // 10)
        return (60 * minutes + seconds) * self.base + frames - skipped

    def label(self, frames: int) -> str:
        """The hours begin again at midnight."""
        in_minute = 60 * self.base - self.dropped
        tens, rest = divmod(frames, 10 * in_minute + self.dropped)
        frames += self.dropped * (9 * tens + max(0, rest - self.dropped) // in_minute)
        seconds, frame = divmod(frames, self.base)
        mark = ";" if self.dropped else ":"
        return (
            f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{frame:02}"
        )


def timecode_of(source: Source) -> str:
    """That of the first frame, or nothing."""
    label = _tags(source).get("timecode", "")
    return label if re.fullmatch(r"\d\d:\d\d:\d\d[:;]\d{1,3}", label) else ""


def tags_from(source: Source, start: Fraction) -> dict[str, str]:
    """For an MP4 that begins at that time of the file: its timecode there, and the file's date."""
    own, rate = _tags(source), source.format.rate
    tags = {
        # MXF has the second name. Apple's is the local time, which survives an export.
        "creation_time": own.get("creation_time") or own.get("modification_date"),
        "date": own.get("com.apple.quicktime.creationdate") or own.get("date"),
    }
    if (label := timecode_of(source)) and round(rate) <= _FASTEST:
        clock, passed = Clock.of(label, rate), round((start - source.start_time) * rate)
        tags["timecode"] = clock.label(clock.frames(label) + passed)
    return {name: value for name, value in tags.items() if value}


def _tags(source: Source) -> dict[str, str]:
    """The file's own come before its streams'."""
    if not isinstance(source, VideoSource):
        return {}
    with open_container(source.path) as container:
        found = [container.metadata, *(stream.metadata for stream in container.streams)]
    return {name.lower(): value for tags in reversed(found) for name, value in tags.items()}
