"""report.json: what a separation found and how it went. Every job writes it."""

import base64
import dataclasses
import json
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.media.frames import Timing
from rpca_cli.objects.events import Event, EventDetector
from rpca_cli.objects.motion import Detection, Observation
from rpca_cli.objects.verdicts import Mover
from rpca_cli.outputs.events import name_files, tell_times
from rpca_cli.outputs.formats import plain_values, write_json
from rpca_cli.outputs.motion import MotionLog
from rpca_cli.outputs.result import SCHEMA_VERSION
from rpca_cli.outputs.sink import Findings, Run, Sink, open_table
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.objects import ObjectStage
from rpca_cli.pipeline.results import FrameResult, TrackedFrame, WindowResult
from rpca_cli.progress import Stopwatch
from rpca_cli.resources import peak_memory
from rpca_cli.separation.background.model import MatrixSolution
from rpca_cli.separation.doubts import FrameRun, joined_runs, warnings_about
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Array, Solution, StopReason
from rpca_cli.version import __version__

# What a part leaves for the join, besides the outputs that were asked for.
PART_NOTES = "part.json"
PART_MOTION = "part.jsonl"
# A stream has no end, so only its first window and its latest are listed.
_MOST_STREAM_WINDOWS = 1000
# Of the components: how many are shown, and the points on the curve of each one's weight.
MOST_COMPONENTS, _MOST_POINTS = 8, 200
_ONE_FRAME = "The input has a single frame, so nothing in it can move. Give a video or a series."

Listener = Callable[[Event], None]


def replay_part(part: Path, motion: MotionLog, detector: EventDetector) -> None:
    """Show a join what a part saw, so that it finds the very events of a single run."""
    with (part / PART_MOTION).open(encoding="utf-8") as lines:
        for kind, fields in map(json.loads, lines):
            if kind == "fraction":
                motion.add_frame(*fields)
                continue
            observation = Observation(*fields)
            if observation.detections:
                blobs = [Detection(*blob) for blob in observation.detections]
                observation = observation._replace(detections=blobs)
            detector.update(observation)


class Reporter:
    """Is shown every result, like a sink, and makes the `Findings` that the sinks close with.

    Args:
        run, settings: The job and its options.
        listener: Is told of each event as soon as it is over.
    """

    def __init__(self, run: Run, settings: Settings, listener: Listener | None) -> None:
        self._run, self._settings = run, settings
        self._listener = listener
        self._motion = MotionLog()
        self._for_join = open_table(run, run.folder / PART_MOTION, "") if run.is_part else None
        self._windows: list[dict[str, Any]] = []
        self._warnings: dict[str, None] = {}
        self._doubtful: deque[FrameRun] = deque(
            maxlen=None if run.source.can_reread else _MOST_STREAM_WINDOWS
        )
        self._ignored = self._doubtful.copy()
        self._solution: MatrixSolution | None = None
        self._weights: list[tuple[int, Array]] = []
        self._seen, self._stride = 0, 1
        self._components: dict[str, Any] = {"frames": [], "weights": []}

    def on_frame(self, result: FrameResult) -> None:
        number = result.timing.number
        row = float(result.timing.time), result.fraction
        self._motion.add_frame(*row)
        if self._for_join is not None:
            self._for_join.write(json.dumps(["fraction", row]) + "\n")
        if self._seen % self._stride == 0:
            self._weights.append((number, result.prediction.coefficients[:MOST_COMPONENTS]))
        if len(self._weights) > _MOST_POINTS:
            self._weights, self._stride = self._weights[::2], 2 * self._stride
        self._seen += 1

    def on_observation(self, observation: Observation) -> None:
        if self._for_join is not None:
            self._for_join.write(json.dumps(["observation", observation]) + "\n")

    def on_event(self, event: Event, is_kept: bool) -> None:
        if is_kept and "cause" not in event and self._listener is not None:
            self._listener(event)

    def on_movers(self, event: Event, number: int, movers: Sequence[Mover]) -> None:
        """The report holds only whole events."""

    def on_tracks(self, frame: TrackedFrame) -> None:
        """The report holds only each id's totals."""

    def on_window(self, window: WindowResult) -> None:
        summary = window.model.summary
        solution = summary.solution
        self._doubtful += window.checker.doubtful
        self._ignored += window.checker.ignored
        lost = (
            run for run in window.checker.doubtful if run["cause"] in ("unregistered", "parallax")
        )
        self._windows.append(
            {"first_frame": window.first, "frames": window.frames, "after_cut": window.after_cut}
            | {name: value for name, value in vars(summary).items() if name != "solution"}
            | {"unregistered": [[run["first_frame"], run["last_frame"]] for run in lost]}
            | _ending(solution)
        )
        if not self._run.source.can_reread:
            del self._windows[1:-_MOST_STREAM_WINDOWS]
        if window.is_main and not window.model.is_moving and self._weights:
            # A component's weight is its root mean square in a frame, in grey levels.
            frames, weights = zip(*self._weights, strict=True)
            shown = np.array(weights, float)[:, : min(summary.rank, MOST_COMPONENTS)]
            self._components = {"frames": frames, "weights": shown.T.round(2)}
        self._weights, self._seen, self._stride = [], 0, 1
        self._warnings.update(dict.fromkeys(window.all_warnings()))
        if solution and (
            self._solution is None or solution.stop_reason is not StopReason.CONVERGED
        ):
            self._solution = solution

    def findings(
        self, pipeline: Pipeline, objects: ObjectStage, files: list[str], extra: Mapping[str, Any]
    ) -> Findings:
        source, layout, windows = self._run.source, self._run.format, pipeline.source
        first, last, solution = windows.span[0], windows.span[-1], self._solution
        settings = self._settings.as_dict() | (solution.settings.as_dict() if solution else {})
        settings |= {"threads": pipeline.threads, "max_memory": windows.plan.limit}
        faults = windows.faults.between(
            first.number, windows.following and windows.following.number
        )
        if windows.count == source.estimated_frames == 1:
            self._warnings[_ONE_FRAME] = None
        report = {
            "schema_version": SCHEMA_VERSION,
            "rpca_version": __version__,
            "input": {
                "path": source.path,
                "frames": windows.count,
                "width": source.format.width,
                "height": source.format.height,
                "channels": source.format.channels,
                "bits": source.format.bits,
                "fps": layout.rate,
                "first_frame": first.number,
                "start_time": first.time,
                "duration": last.time + last.duration - first.time,
                "faults": [dataclasses.asdict(fault) for fault in faults.found],
            },
            "output": {"width": layout.width, "height": layout.height, "levels": layout.levels},
            "method": self._settings.method,
            "settings": settings,
            **costs(self._run.stopwatch),
            "solver": _solver_facts(solution, self._run.stopwatch),
            "warnings": [*faults.messages(), *source.warnings, *self._warnings, *objects.warnings],
            **_ending(solution),
            "history": [dataclasses.asdict(line) for line in solution.history] if solution else [],
            "windows": self._windows,
            "doubtful": joined_runs(self._doubtful),
            "ignored_frames": joined_runs(self._ignored),
            "components": self._components,
            "motion": self._motion.summary(objects.detector),
            "panoramas": [],
            "files": files,
            **windows.notes,
            **extra,
        }
        if (log := objects.paths) is not None:
            report["motion"]["tracks"] = log.count
            report["tracks"] = [{"id": id} | log.paths[id].totals() for id in log.longest()]
            report["not_found"] = list(log.not_found)
        return Findings(
            plain_values(report),
            objects.detector.events,
            self._motion.curve(),
            dismissed=objects.detector.dismissed,
            paths=log,
        )


def costs(stopwatch: Stopwatch) -> dict[str, Any]:
    """The report's fields for the time and the memory that the job has taken so far."""
    return {
        "timings": stopwatch.timings(),
        "phases": stopwatch.phases(),
        "peak_memory_bytes": peak_memory(),
    }


def _solver_facts(solution: MatrixSolution | None, stopwatch: Stopwatch) -> dict[str, Any] | None:
    """The matrix of one window's last solve, and the time of all the job's solves."""
    if solution is None:
        return None
    return {
        "rows": solution.rows,
        "columns": solution.columns,
        "observed": solution.observed,
        "rank": solution.rank,
        "iterations": solution.iterations,
        "solves": stopwatch.solves,
        "seconds": stopwatch.phases()["solve"],
        "cpu_seconds": stopwatch.solver_cpu_seconds,
    }


def _ending(solution: Solution | None) -> dict[str, Any]:
    if solution is None:
        return {"iterations": 0, "stop_reason": "saved_model"}
    return {"iterations": solution.iterations, "stop_reason": solution.stop_reason}


def summarise(sinks: Sequence[Sink], run: Run, findings: Findings) -> None:
    """The last step for a whole input, after its frames or after the join of its parts."""
    report = findings.report
    report["warnings"] += diagnose(report)
    name_files(run.source, findings)
    tell_times(run.source, [*findings.events, *findings.dismissed])
    for sink in sinks:
        sink.summarise(findings)
        if "parts" not in report:
            report.update(costs(run.stopwatch))


def write_part_notes(run: Run, findings: Findings, first: Timing, following: Timing | None) -> None:
    start, after = (timing and [timing.number, str(timing.time)] for timing in (first, following))
    pictures = {name: base64.b64encode(jpeg).decode() for name, jpeg in findings.pictures.items()}
    notes = {
        "first": start,
        "next": after,
        "files": findings.report["files"],
        "pictures": pictures,
    }
    write_json(run.folder / PART_NOTES, notes)
    findings.report["files"] = sorted(path.name for path in run.folder.glob("[!.]*"))


def diagnose(report: Mapping[str, Any]) -> list[str]:
    """What makes a whole clip's result unlikely to be of use, and what to try."""
    motion, frames = report["motion"], report["input"]["frames"]
    is_plain = report["settings"]["plain"]
    if told := list(warnings_about(report["doubtful"], report["ignored_frames"], is_plain)):
        return told
    if frames < 2 or not motion:
        return []
    if motion["frames_mostly_full"] > frames / 2:
        remedy = (
            "a higher --threshold" if is_plain else "--sensitivity 0.5, --rank 4 or --background"
        )
        return [
            f"The mask covers most of {motion['frames_mostly_full']} of the {frames} frames. "
            f"If the scene is not that crowded, try {remedy}."
        ]
    if motion["frames_with_motion"] == 0:
        if is_plain:
            return ["Nothing was found: every mask is empty. Try a lower --threshold or --rank."]
        return [
            "Nothing was found: every mask is empty. For faint objects try --sensitivity 2, for "
            "tiny ones --min-area 4, and for one that never moves --background."
        ]
    return []
