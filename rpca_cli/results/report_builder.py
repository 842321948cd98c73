"""Collects what a separation found as it goes, and writes the reports and the still picture."""

import base64
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.media.frames import FrameFormat, Pixels, Timing
from rpca_cli.media.pictures import preview_jpeg, write_png
from rpca_cli.media.source import Stream
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.part import PART_NOTES, PART_ROWS
from rpca_cli.pipeline.split_window import SplitWindow
from rpca_cli.pipeline.splitting import Splitter
from rpca_cli.progress import Progress
from rpca_cli.resources import peak_memory
from rpca_cli.results.components import Components
from rpca_cli.results.diagnosis import diagnose
from rpca_cli.results.events.finding import EventFinder, Listener
from rpca_cli.results.events.listing import write_events
from rpca_cli.results.outputs import (
    BACKGROUND_PICTURE,
    FILE_NAMES,
    append_factors,
    planned_files,
    writes_picture,
)
from rpca_cli.results.panoramas import Panoramas, with_panoramas
from rpca_cli.results.reports.motion import MotionLog
from rpca_cli.results.reports.strict_json import plain_values, write_json
from rpca_cli.results.result import SCHEMA_VERSION
from rpca_cli.results.tracks.boxes import BoxLog
from rpca_cli.results.views import view
from rpca_cli.results.window_notes import describe, solution_of, warnings_of
from rpca_cli.separation.background.model import SceneModel, background
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.rendering import Separated
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solution, StopReason
from rpca_cli.stopwatch import Stopwatch
from rpca_cli.version import __version__

_PREVIEW_SIDE, _THUMBNAIL_SIDE = 960, 160
# A stream has no end, so only its first window and its latest are listed.
_MOST_STREAM_WINDOWS = 1000
_ONE_FRAME = "The input has a single frame, so nothing in it can move. Give a video or a series."


class ReportBuilder:
    last_model: SceneModel

    def __init__(
        self, folder: Path, clip: Clip, settings: Settings, is_part: bool, on_event: Listener | None
    ) -> None:
        self._is_part, self._is_stream = is_part, isinstance(clip.source, Stream)
        self.clip, self._folder, self._settings = clip, folder, settings
        self.frames = self._frames_in_windows = self._windows_done = self._longest = 0
        self._events = EventFinder(settings, is_part, on_event)
        rows = folder / PART_ROWS if is_part else self._path("frames")
        self._motion = MotionLog(rows, self._events)
        table = self._path("boxes")
        self.boxes = BoxLog(table, clip.format, clip.source.format) if table else None
        self._windows: list[dict[str, Any]] = []
        self._warnings: dict[str, None] = {}
        self._coefficients: list[Pixels] = []
        self._panoramas = Panoramas(folder, clip.format)
        self._steadied = False
        self._components = Components()
        self._solution: Solution | None = None
        self._busiest: Separated | None = None
        self._span: list[Timing] = []

    def _path(self, output: str) -> Path | None:
        return self._folder / FILE_NAMES[output] if output in self._settings.outputs else None

    def add_frame(self, frame: Separated) -> None:
        timing = frame.timing
        self.frames += 1
        self._span[1:] = [timing]
        self._motion.add(
            timing.number, float(timing.time), float(timing.duration), frame.fraction, frame.boxes
        )
        self._steadied |= frame.steadied
        self._components.add(timing.number, frame.coefficients)
        if "factors" in self._settings.outputs:
            self._coefficients.append(frame.coefficients)
        if "html" in self._settings.outputs and (
            self._busiest is None or frame.fraction > self._busiest.fraction
        ):
            self._busiest = frame

    def add_unseparated(self, first: Timing, last: Timing) -> None:
        """Frames that were read, and of whose motion nothing is known."""
        self._span, self.frames = [first, last], last.number + 1 - first.number

    def add_window(self, window: SplitWindow) -> None:
        model, shot, kind = window.model, window.shot, self.clip.format
        frames, self._frames_in_windows = self.frames - self._frames_in_windows, self.frames
        # A stream's latest model has learnt the most, unless a cut has just made it forget.
        longest = frames > self._longest or (self._is_stream and not window.after_cut)
        self._longest, self._windows_done = max(self._longest, frames), self._windows_done + 1
        if model is not None:
            self.last_model = model
        if longest and writes_picture(self._settings):
            write_png(
                self._folder / BACKGROUND_PICTURE,
                _still(window, kind),
                kind,
                self._settings.lossless,
            )
        if shot is not None:
            self._panoramas.add(shot.panoramas)
        elif longest and "panorama" in self._settings.outputs:
            self._panoramas.add_fixed_view(_still(window, kind), kind, window.first, frames)
        if path := self._path("factors"):
            nothing = np.empty((kind.size, 0), np.float32), np.empty((frames, 0), np.float32)
            factors = (model.full_basis.T, np.stack(self._coefficients)) if model else nothing
            append_factors(path, kind, self._windows_done - 1, *factors)
        self._coefficients.clear()
        self._windows.append(describe(window, frames, kind) | {"stabilised": self._steadied})
        if self._is_stream:
            del self._windows[1:-_MOST_STREAM_WINDOWS]
        self._steadied = False
        self._components.end_window(model, self._windows[-1]["rank"], longest)
        self._warnings.update(dict.fromkeys(warnings_of(window, frames, self._settings)))
        solution = solution_of(window)
        if solution and (
            self._solution is None or solution.stop_reason is not StopReason.CONVERGED
        ):
            self._solution = solution

    def close(self) -> None:
        self._motion.close()
        if self.boxes:
            self.boxes.close()

    def finish(
        self, splitter: Splitter, stopwatch: Stopwatch, extra: Mapping[str, Any], progress: Progress
    ) -> dict[str, Any]:
        self._events.finish(float(self._span[-1].time + self._span[-1].duration))
        page = self._path("html")
        pictures = self._pictures() if page else {}
        report: dict[str, Any] = plain_values({**self._report(splitter, stopwatch), **extra})
        if self._is_part:
            self._write_part_notes(report["files"], pictures, splitter.following)
            report["files"] = sorted(path.name for path in self._folder.iterdir())
        else:
            report["warnings"] += diagnose(report)
            if self.boxes:
                report["motion"]["tracks"] = self.boxes.count
                report["warnings"] += self.boxes.warnings
            events = self._events.ended
            with stopwatch.stage("encode"):
                write_events(
                    self._folder, self.clip.source, events, self._settings, report, progress
                )
            report["timings"] = stopwatch.timings()
            if page:
                from rpca_cli.results.reports.pages import write_report_page

                paths = self.boxes.paths() if self.boxes else []
                write_report_page(page, report, pictures, self._motion.curve(), events, paths)
        return report

    def _write_part_notes(
        self, files: list[str], pictures: dict[str, bytes], following: Timing | None
    ) -> None:
        first, after = (
            timing and [timing.number, str(timing.time)] for timing in (self._span[0], following)
        )
        notes = {
            "first": first,
            "next": after,
            "files": files,
            "events": self._events.ended,
            "pictures": {name: base64.b64encode(jpeg).decode() for name, jpeg in pictures.items()},
        }
        write_json(self._folder / PART_NOTES, notes)

    def _pictures(self) -> dict[str, bytes]:
        assert self._busiest is not None
        views = {
            name: view(name, self.clip.format)
            for name in ("input", "background", "foreground", "overlay")
        }
        drawn = {name: (shown.draw(self._busiest), shown.format) for name, shown in views.items()}
        pictures = {name: preview_jpeg(*frame, _PREVIEW_SIDE) for name, frame in drawn.items()}
        pictures |= self._panoramas.preview
        pictures |= self._components.pictures(Grids(self.clip.format))
        return pictures | {"thumbnail": preview_jpeg(*drawn["overlay"], _THUMBNAIL_SIDE)}

    def _report(self, splitter: Splitter, stopwatch: Stopwatch) -> dict[str, Any]:
        source, kind, solution = self.clip.source, self.clip.format, self._solution
        first, last = self._span[0], self._span[-1]
        settings = self._settings.as_dict() | (solution.settings.as_dict() if solution else {})
        settings |= {"threads": splitter.threads, "max_memory": splitter.plan.limit}
        faults = splitter.faults.between(
            first.number, splitter.following and splitter.following.number
        )
        if self.frames == source.estimated_frames == 1:
            self._warnings[_ONE_FRAME] = None
        return {
            "schema_version": SCHEMA_VERSION,
            "rpca_version": __version__,
            "input": {
                "path": source.path,
                "frames": self.frames,
                "width": source.format.width,
                "height": source.format.height,
                "channels": source.format.channels,
                "bits": source.format.bits,
                "fps": kind.rate,
                "first_frame": first.number,
                "start_time": first.time,
                "duration": last.time + last.duration - first.time,
                "faults": [dataclasses.asdict(fault) for fault in faults.found],
            },
            "output": {"width": kind.width, "height": kind.height, "levels": kind.levels},
            "method": self._settings.method,
            "settings": settings,
            "timings": stopwatch.timings(),
            "peak_memory_bytes": peak_memory(),
            "warnings": [*faults.messages(), *source.warnings, *self._warnings],
            "iterations": solution.iterations if solution else 0,
            "stop_reason": solution.stop_reason if solution else "saved_model",
            "history": [dataclasses.asdict(line) for line in solution.history] if solution else [],
            "windows": self._windows,
            "components": self._components.summary(),
            "motion": self._motion.summary(),
            "panoramas": self._panoramas.entries,
            "files": with_panoramas(planned_files(self._settings, kind), self._panoramas.entries),
        }


def _still(window: SplitWindow, kind: FrameFormat) -> Pixels:
    if window.shot is not None:
        return window.shot.still
    if window.fit is not None and window.fit.still is not None:
        return window.fit.still
    assert window.model is not None
    return background(window.model.full_basis, window.model.typical, kind)
