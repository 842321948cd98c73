"""events.json: the stretches of time in which something moves."""

import bisect
from collections.abc import Sequence

from rpca_cli.errors import UsageError
from rpca_cli.media.clocks import Start, start_of
from rpca_cli.media.recording import Recording
from rpca_cli.media.source import Source, Stretch, stretches_of
from rpca_cli.objects.events import Event
from rpca_cli.outputs.formats import write_json
from rpca_cli.outputs.sink import Findings, Sink

EVENTS_VERSION = 1
# With foreground in this share of the frames, finding no event needs a word of explanation.
_OFTEN = 0.25


class EventsSink(Sink):
    # After the clips, which give each event its file.
    file = "events.json"
    turn = 2
    can_join = True

    def summarise(self, findings: Findings) -> None:
        lists = {"events": findings.events, "dismissed": findings.dismissed}
        write_json(self.path, {"schema_version": EVENTS_VERSION} | lists)
        report = findings.report
        busy, frames = report["motion"]["frames_with_motion"], report["input"]["frames"]
        if not findings.events and busy > _OFTEN * frames and self.settings.min_event is None:
            report["warnings"].append(
                f"There are no events, though {busy} of the {frames} frames have foreground: it "
                "is at rest, or is listed as dismissed. --any-foreground counts it all."
            )


class RecordingSink(Sink):
    """An output that goes back to the input's files for its events."""

    can_join = True

    def check(self, is_stream: bool) -> None:
        if is_stream:
            raise UsageError(
                f"--outputs {self.name} needs the recording as a file, and a stream is gone once "
                "read. Have ffmpeg save it, and separate that."
            )


def stretches_in(source: Source, event: Event) -> list[Stretch]:
    frames = range(event["first_frame"], event["last_frame"] + 1)
    return stretches_of(source, frames, event["start"], event["end"])


def name_files(source: Source, findings: Findings) -> None:
    """Of a recording in several files, say where each begins and which ones each event is in."""
    if not isinstance(source, Recording):
        return
    findings.report["input"]["files"] = [
        {"path": str(file.path), "first_frame": first, "start_time": float(start), "gap": gap}
        for file, first, start, gap in source.pieces
    ]
    for event in (*findings.events, *findings.dismissed):
        event["files"] = [
            {
                "path": str(file.path),
                "first_frame": first,
                "last_frame": first + frames - 1,
                "start": float(start),
                "end": float(end),
            }
            for file, first, frames, start, end in stretches_in(source, event)
        ]


def tell_times(source: Source, events: Sequence[Event]) -> None:
    """Give each event the time of day and the date at which it begins, if its file has them."""
    pieces = source.pieces if events else []
    stated = [start_of(piece.source) for piece in pieces]
    starts: list[Start] = []
    for index, (piece, start) in enumerate(zip(pieces, stated, strict=True)):
        if index and piece.gap == 0:
            # The chapters of one take may all bear the stamp of the first.
            carried = starts[-1].later(float(piece.start - pieces[index - 1].start))
            is_stale = start.date is not None and start.date == stated[index - 1].date
            start = carried if is_stale or start == stated[index - 1] else start
        starts.append(start)
    for event in events:
        index = bisect.bisect(pieces, event["first_frame"], key=lambda p: p.first_frame) - 1
        moment = starts[index].later(event["start"] - float(pieces[index].start))
        if time_of_day := moment.time_of_day():
            event["time_of_day"] = time_of_day
        if moment.date is not None:
            event["recorded_at"] = moment.date.isoformat(timespec="milliseconds")
