"""Writes whatever was asked for of a whole recording's events."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpca_cli.media.source import Source
from rpca_cli.progress import Progress, no_progress
from rpca_cli.results.events.edit_list import write_edit_list
from rpca_cli.results.events.event_clips import stretches_in, write_clips
from rpca_cli.results.events.finding import Event
from rpca_cli.results.outputs import FILE_NAMES
from rpca_cli.results.reports.strict_json import write_json
from rpca_cli.settings.video import Settings

EVENTS_VERSION = 1
_NO_CLIPS = "There are no clips, because there are no events. Try a shorter --min-event."


def write_events(
    folder: Path,
    source: Source,
    events: Sequence[Event],
    settings: Settings,
    report: dict[str, Any],
    progress: Progress = no_progress,
) -> None:
    """Adds the clips, and any warnings, to `report`."""
    if len(source.pieces) > 1:
        report["input"]["files"] = [
            {"path": str(file.path), "first_frame": first, "start_time": float(start)}
            for file, first, start in source.pieces
        ]
        for event in events:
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
    if "clips" in settings.outputs:
        threads = report["settings"]["threads"]
        report["warnings"] += write_clips(folder, source, events, threads, progress, settings.even)
        report["files"] = [*(event["clip"] for event in events), *report["files"]]
        if not events and report["motion"]["frames_with_motion"]:
            report["warnings"].append(_NO_CLIPS)
    if "edl" in settings.outputs:
        write_edit_list(folder / FILE_NAMES["edl"], source, events)
    if "events" in settings.outputs:
        listed = {"schema_version": EVENTS_VERSION, "events": events}
        write_json(folder / FILE_NAMES["events"], listed)
