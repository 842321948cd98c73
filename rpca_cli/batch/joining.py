"""Makes one result from the results of a video's parts."""

import base64
import csv
import itertools
import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.concatenation import join_videos
from rpca_cli.media.opening import open_source
from rpca_cli.pipeline.part import PART_NOTES, PART_ROWS
from rpca_cli.results.diagnosis import diagnose
from rpca_cli.results.events.finding import EventFinder
from rpca_cli.results.events.listing import write_events
from rpca_cli.results.outputs import (
    BACKGROUND_PICTURE,
    FILE_NAMES,
    append_arrays,
    as_os_errors,
    factor_names,
)
from rpca_cli.results.panoramas import join_panoramas, with_panoramas
from rpca_cli.results.reports.motion import MotionLog
from rpca_cli.results.reports.pages import write_report_page
from rpca_cli.results.result import Result
from rpca_cli.results.staging import REPORT, staged
from rpca_cli.settings.video import Settings

Report = dict[str, Any]


def join_parts(
    parts: Sequence[Path],
    folder: Path,
    settings: Settings,
    overwrite: bool,
    source: Path,
    extra: Mapping[str, Any],
) -> Result:
    reports = [json.loads((part / REPORT).read_bytes()) for part in parts]
    notes = [json.loads((part / PART_NOTES).read_bytes()) for part in parts]
    for before, after in itertools.pairwise(notes):
        if before["next"] != after["first"]:
            raise InputError(f"The parts of {source} do not meet at frame {after['first'][0]}.")
    names = notes[0]["files"]
    starts = [Fraction(note["first"][1]) - Fraction(notes[0]["first"][1]) for note in notes]
    with staged(folder, names, overwrite, [source]) as stage, as_os_errors():
        partial = stage.partial
        for name in names:
            if Path(name).suffix in (".mp4", ".mkv", ".mov", ".tif"):
                join_videos([part / name for part in parts], starts, partial / name)
        if BACKGROUND_PICTURE in names:
            lengths = [max(window["frames"] for window in report["windows"]) for report in reports]
            shutil.copyfile(
                parts[lengths.index(max(lengths))] / BACKGROUND_PICTURE,
                partial / BACKGROUND_PICTURE,
            )
        if "factors" in settings.outputs:
            _join_factors(parts, reports, partial / FILE_NAMES["factors"])
        table = partial / FILE_NAMES["frames"] if "frames" in settings.outputs else None
        events, last = EventFinder(settings), reports[-1]["input"]
        motion = _join_motion(parts, notes, MotionLog(table, events))
        events.finish(last["start_time"] + last["duration"])
        panoramas = join_panoramas(parts, reports, partial)
        report: Report = _join_reports(reports) | {
            "motion": motion.summary(),
            "panoramas": panoramas,
            "files": with_panoramas(names, panoramas),
            **extra,
        }
        report["warnings"] += diagnose(report)
        peaks = [each["motion"]["peak_fraction"] for each in reports]
        report["components"] = reports[peaks.index(max(peaks))].get("components")
        video = open_source(source, settings.fps, settings.channel)
        write_events(partial, video, events.ended, settings, report)
        if "html" in settings.outputs:
            pictures = {
                k: base64.b64decode(v)
                for k, v in notes[peaks.index(max(peaks))]["pictures"].items()
            }
            page = partial / FILE_NAMES["html"]
            write_report_page(page, report, pictures, motion.curve(), events.ended)
        return Result(folder, stage.publish(report))


def _join_factors(parts: Sequence[Path], reports: Sequence[Report], target: Path) -> None:
    joined = 0
    for part, report in zip(parts, reports, strict=True):
        with np.load(part / target.name) as arrays:
            if joined == 0:
                append_arrays(target, {"header": arrays["header"]})
            for window in range(len(report["windows"])):
                renamed = zip(factor_names(joined), factor_names(window), strict=True)
                append_arrays(target, {new: arrays[old] for new, old in renamed})
                joined += 1


def _join_motion(parts: Sequence[Path], notes: Sequence[Report], motion: MotionLog) -> MotionLog:
    with closing(motion):
        for part, note in zip(parts, notes, strict=True):
            beginning = {event["first_frame"]: event for event in note["events"]}
            with (part / PART_ROWS).open(newline="") as file:
                for row in csv.DictReader(file):
                    motion.add_row(
                        int(row["frame"]), float(row["time"]), float(row["foreground_fraction"])
                    )
                    if event := beginning.get(int(row["frame"])):
                        motion.events.add(event)
    return motion


def _join_reports(reports: Sequence[Report]) -> Report:
    """Times are added up over the parts, and the solve shown is the least converged one."""
    inputs = [report["input"] for report in reports]
    shown = next((report for report in reports if report["stop_reason"] == "max_iter"), reports[0])
    return shown | {
        "input": inputs[0]
        | {
            "frames": sum(each["frames"] for each in inputs),
            "duration": inputs[-1]["start_time"] + inputs[-1]["duration"] - inputs[0]["start_time"],
            "faults": [fault for each in inputs for fault in each["faults"]],
        },
        "timings": {stage: sum(r["timings"][stage] for r in reports) for stage in shown["timings"]},
        "peak_memory_bytes": max(report["peak_memory_bytes"] for report in reports),
        "warnings": list(dict.fromkeys(line for report in reports for line in report["warnings"])),
        "windows": [window for report in reports for window in report["windows"]],
        "parts": len(reports),
    }
