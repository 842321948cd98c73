"""The events end to end as a CMX 3600 edit decision list, which video editors import."""

import functools
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from rpca_cli.media.source import Source
from rpca_cli.media.writing.excerpts import Clock, timecode_of
from rpca_cli.media.writing.sound import sound_of
from rpca_cli.objects.events import Event
from rpca_cli.outputs.events import RecordingSink, stretches_in
from rpca_cli.outputs.sink import Findings

# Those of SMPTE timecode. Editors read no others.
_RATES = [Fraction(each) for each in (24, 25, 30, 50, 60)] + [
    Fraction(1000 * each, 1001) for each in (24, 30, 60)
]
# Half of what tells 29.97 from 30.
_RATE_SLACK = 0.0005


class EditListSink(RecordingSink):
    file = "events.edl"

    def summarise(self, findings: Findings) -> None:
        write_edit_list(self.path, self.run.source, findings.events)


def write_edit_list(path: Path, source: Source, events: Sequence[Event]) -> None:
    """An event that crosses a join is an edit from each file."""
    timecode, sound = functools.cache(timecode_of), functools.cache(sound_of)
    rate, own_base = _timecode_rate(source.format.rate), max(1, round(source.format.rate))
    base = round(rate)
    drops = ";" in timecode(source.pieces[0].source) and own_base in (30, 60)
    clock = Clock(base, base // 15 if drops else 0)
    lines = [
        f"TITLE: {_one_line(source.path.stem)} ({float(rate):.5g} fps)",
        f"FCM: {'' if drops else 'NON-'}DROP FRAME",
    ]
    stretches, position = (each for event in events for each in stretches_in(source, event)), 0
    for number, (file, _, _, start, end) in enumerate(stretches, 1):
        first, stop = (round((time - file.start_time) * rate) for time in (start, end))
        # Editors count a file's frames from the timecode that its camera gave it.
        label = timecode(file) or "00:00:00:00"
        own_base = max(1, round(file.format.rate))
        origin = clock._replace(base=own_base).frames(label) * base // own_base
        first, length = origin + first, max(1, stop - first)
        times = " ".join(map(clock.label, (first, first + length, position, position + length)))
        lines += [
            "",
            f"{number:03}  AX       {'AA/V' if sound(file) else 'V':5} C        {times}",
            f"* FROM CLIP NAME: {_one_line(file.path.name)}",
        ]
        position += length
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def _timecode_rate(rate: Fraction) -> Fraction:
    """The recording's rate if timecode has it, or else the first that is a multiple, or 30."""
    for multiple in (1, 2, 3, 4, 5):
        for standard in _RATES:
            if abs(multiple * rate / standard - 1) < _RATE_SLACK:
                return standard
    return Fraction(30)


def _one_line(name: str) -> str:
    """A line break in a file's name would begin an edit of its own."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", name)
