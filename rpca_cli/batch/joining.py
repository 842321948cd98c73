"""Makes one result from the results of a video's parts."""

import base64
import contextlib
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError
from rpca_cli.media.opening import open_source
from rpca_cli.objects.events import EventDetector
from rpca_cli.outputs.motion import MotionLog
from rpca_cli.outputs.report import PART_NOTES, replay_part, summarise
from rpca_cli.outputs.result import Result
from rpca_cli.outputs.sink import (
    Findings,
    PartResult,
    Report,
    Run,
    declared_files,
    sinks_for,
)
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import staged
from rpca_cli.pipeline.clip import Clip
from rpca_cli.progress import PHASES, Stopwatch
from rpca_cli.separation.doubts import joined_runs
from rpca_cli.settings.video import Settings

_SOLVER_COSTS = ("solves", "seconds", "cpu_seconds")


def join_parts(
    folders: Sequence[Path],
    folder: Path,
    settings: Settings,
    overwrite: bool,
    path: Path,
    extra: Mapping[str, Any],
) -> Result:
    parts = [
        PartResult(each, *(json.loads((each / name).read_bytes()) for name in (REPORT, PART_NOTES)))
        for each in folders
    ]
    for before, after in itertools.pairwise(part.notes for part in parts):
        if before["next"] != after["first"]:
            raise InputError(f"The parts of {path} do not meet at frame {after['first'][0]}.")
    stopwatch, sinks = Stopwatch(), sinks_for(settings)
    clip = Clip(open_source(path, settings.fps, settings.channel), settings, stopwatch)
    names = declared_files(sinks, clip.format)
    with staged(folder, names, overwrite, [path]) as stage, contextlib.ExitStack() as cleanup:
        run = Run(stage, clip.source, clip.format, stopwatch, cleanup, inputs=[path])
        for sink in sinks:
            sink.attach(run)
            sink.open_join(parts)
        motion = MotionLog()
        detector = EventDetector(settings, clip.format, sinks)
        for part_folder in folders:
            replay_part(part_folder, motion, detector)
        detector.finish()
        busiest = max(parts, key=lambda part: part.report["motion"]["peak_fraction"])
        report = _join_reports([part.report for part in parts]) | {
            "components": busiest.report.get("components"),
            "motion": motion.summary(detector),
            "files": names,
            **extra,
        }
        pictures = {k: base64.b64decode(v) for k, v in busiest.notes["pictures"].items()}
        findings = Findings(report, detector.events, motion.curve(), pictures, detector.dismissed)
        for sink in sinks:
            sink.join(parts, findings)
        summarise(sinks, run, findings)
        return Result(folder, stage.publish(report))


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
        "timings": _totals(reports, "timings", shown["timings"]),
        "phases": _totals(reports, "phases", PHASES),
        "solver": shown["solver"] and shown["solver"] | _totals(reports, "solver", _SOLVER_COSTS),
        "peak_memory_bytes": max(report["peak_memory_bytes"] for report in reports),
        "warnings": list(dict.fromkeys(line for report in reports for line in report["warnings"])),
        "windows": [window for report in reports for window in report["windows"]],
        **{
            key: joined_runs(run for report in reports for run in report.get(key, ()))
            for key in ("doubtful", "ignored_frames")
        },
        "parts": len(reports),
    }


def _totals(reports: Sequence[Report], section: str, names: Iterable[str]) -> dict[str, float]:
    return {name: sum(report[section][name] for report in reports) for name in names}
