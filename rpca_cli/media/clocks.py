"""When a file was recorded, by its own date and timecode."""

import contextlib
import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from rpca_cli.media.source import Source
from rpca_cli.media.video.decoding import open_container

_DAY = 86400
# A camera whose clock was never set counts from 1904, 1970 or 1980.
_EARLIEST_YEAR = 1990
# Apple's is the local time, which survives an export. MXF has the third.
_DATE_TAGS = ("com.apple.quicktime.creationdate", "creation_time", "modification_date", "date")
# In seconds: how far a file may seem to begin from where the last one ends, and still go on from
# it. Dates are in whole seconds, and timecode at 29.97 frames a second drifts by a thousandth.
_DATE_SLACK, _TIMECODE_SLACK, _DRIFT = 2.0, 0.25, 0.002


class Start(NamedTuple):
    """What a file says of its first frame."""

    date: datetime | None = None
    # In seconds since midnight.
    timecode: float | None = None

    def later(self, seconds: float) -> "Start":
        return Start(
            self.date and self.date + timedelta(seconds=seconds),
            None if self.timecode is None else (self.timecode + seconds) % _DAY,
        )

    def time_of_day(self) -> str | None:
        """By the date, in the zone that it states: a timecode need not be the time of day."""
        if self.date is None and self.timecode is None:
            return None
        moment = self.date or datetime.min + timedelta(seconds=self.timecode or 0)
        return moment.time().isoformat("milliseconds")

    def since(self, earlier: "Start") -> list[tuple[float, float]]:
        """Seconds, and their slack, by each clock that ran. A take's chapters may share a stamp."""
        found = []
        if self.timecode is not None and earlier.timecode not in (None, self.timecode):
            passed = self.timecode - (earlier.timecode or 0)
            found.append(((passed + _DAY / 2) % _DAY - _DAY / 2, _TIMECODE_SLACK))
        if self.date and earlier.date:
            now, then = (d.replace(tzinfo=d.tzinfo or UTC) for d in (self.date, earlier.date))
            found += [((now - then).total_seconds(), _DATE_SLACK)] * (now != then)
        return found


def start_of(source: Source) -> Start:
    if source.stream_index is None or not source.can_reread:
        return Start()
    with open_container(source.path) as container:
        found = [container.metadata, *(stream.metadata for stream in container.streams)]
    tags = {name.lower(): value for own in reversed(found) for name, value in own.items()}
    dates = (_date(tags.get(name, "")) for name in _DATE_TAGS)
    timecode = None
    if label := re.fullmatch(r"(\d\d):(\d\d):(\d\d)[:;](\d{1,3})", tags.get("timecode", "")):
        hours, minutes, seconds, frames = map(int, label.groups())
        part = frames / max(frames + 1, round(source.format.rate))
        timecode = (3600 * hours + 60 * minutes + seconds + part) % _DAY
    return Start(next(filter(None, dates), None), timecode)


def _date(text: str) -> datetime | None:
    """A year or a day alone tells no time."""
    with contextlib.suppress(ValueError):
        date = datetime.fromisoformat(text.strip())
        if ":" in text and _EARLIEST_YEAR <= date.year < datetime.max.year:
            return date
    return None


def is_before(start: Start, other: Start) -> bool:
    """The date decides, since a timecode wraps at midnight and may begin anew with each card."""
    clocks = start.since(other)
    return bool(clocks) and clocks[-1][0] < 0


def gap_between(first: Start, length: float, second: Start, second_length: float) -> float | None:
    """Seconds from the end of one file to the start of the next: 0 if it goes on from it.

    It is negative for an overlap or a step back, and None where the clocks do not tell.
    """
    gaps = []
    for passed, slack in second.since(first):
        is_date, slack = slack == _DATE_SLACK, slack + _DRIFT * length
        # Some phones date a file by its end.
        lengths = (length, second_length) if is_date else (length,)
        goes_on = any(abs(passed - each) <= slack for each in lengths)
        gaps.append(0.0 if goes_on else passed - length)
    # A timecode may stand still between takes, so a gap by the date is one whatever it says.
    return gaps[-1] or gaps[0] if gaps else None
