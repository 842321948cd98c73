"""Runs one method or baseline of a comparison, and keeps its mask and one frame's pictures."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cv2

from rpca_cli.errors import RpcaError
from rpca_cli.jobs.compare.baselines import BASELINES, baseline
from rpca_cli.jobs.evaluate import evaluate
from rpca_cli.jobs.separate import run_separation
from rpca_cli.media.colour import convert, to_picture
from rpca_cli.media.frames import FrameFormat, Pixels, Timing
from rpca_cli.media.opening import open_source
from rpca_cli.media.pictures import from_array
from rpca_cli.media.source import Faults
from rpca_cli.media.writing import VideoWriter
from rpca_cli.outputs.formats import write_json
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.pipeline.clip import Clip
from rpca_cli.resources import available_cores, peak_memory
from rpca_cli.settings.video import Settings
from rpca_cli.stopwatch import Stopwatch

_PICTURE_SIDE = 480


@dataclass(frozen=True)
class Contender:
    name: str
    path: Path
    folder: Path
    settings: Settings
    truth: Path | None
    # Which of the result's frames to show; None picks the one with the most motion.
    shown: int | None


class Showing(NamedTuple):
    row: dict[str, Any]
    shown: int
    pictures: dict[str, Pixels]
    warnings: list[str]


def run_contender(contender: Contender) -> Showing | RpcaError:
    """For a fresh process, so that the peak memory is this contender's alone."""
    try:
        report = _run_baseline(contender) if contender.name in BASELINES else _run_method(contender)
        truth = contender.truth
        f_measure = (
            None if truth is None else evaluate(contender.folder, truth, "mask")["f_measure"]
        )
        row = {
            "method": contender.name,
            "seconds": report["timings"]["total"],
            "solve_seconds": report["timings"].get("solve"),
            "peak_memory_mib": report["peak_memory_bytes"] / 2**20,
            "iterations": report.get("iterations"),
            "f_measure": f_measure,
        }
        masks = open_source(contender.folder / "mask.mkv")
        shown = contender.shown
        if shown is None:
            shown = max(
                masks.frames(), key=lambda frame: cv2.countNonZero(frame.pixels)
            ).timing.number
        pictures = {
            name: _picture(contender.folder / name, shown)
            for name in ("background.mp4", "mask.mkv")
        }
        number = shown + report["input"]["first_frame"]
        pictures["input"] = _picture(contender.path, number, contender.settings.channel)
        return Showing(row, shown, pictures, report["warnings"])
    except RpcaError as error:
        return error


def _picture(path: Path, number: int, channel: int | None = None) -> Pixels:
    source = open_source(path, channel=channel)
    _, pixels = next(itertools.islice(source.lazy_frames(Faults()), number, None))
    return to_picture(pixels(), source.format, _PICTURE_SIDE)


def _run_method(contender: Contender) -> dict[str, Any]:
    return run_separation(contender.path, contender.folder, contender.settings, False).report


def _run_baseline(contender: Contender) -> dict[str, Any]:
    """It writes what a method does, but renews the background only for the shown frame."""
    started, settings, folder = time.perf_counter(), contender.settings, contender.folder
    cv2.setNumThreads(settings.threads or available_cores())
    clip = Clip(open_source(contender.path, settings.fps, settings.channel), settings, Stopwatch())
    kind: FrameFormat = clip.format
    timings: list[Timing] = []

    def pictures() -> Iterator[Pixels]:
        for frame in clip.frames(Faults()):
            timings[1:] = [frame.timing]
            yield to_picture(frame.pixels, kind)

    folder.mkdir()
    masks, backgrounds = (
        VideoWriter(folder / "mask.mkv", kind.as_mask()),
        VideoWriter(folder / "background.mp4", kind),
    )
    count = 0
    for count, (mask, background) in enumerate(baseline(contender.name, pictures), 1):
        if count - 1 in (0, contender.shown) or contender.shown is None:
            still = convert(*from_array(background()), kind)
        masks.write(mask.ravel(), timings[-1])
        backgrounds.write(still, timings[-1])
    masks.finish()
    backgrounds.finish()
    report = {
        "input": {"first_frame": timings[0].number if timings else 0, "frames": count},
        "settings": settings.as_dict(),
        "timings": {"total": time.perf_counter() - started},
        "peak_memory_bytes": peak_memory(),
        "warnings": clip.source.warnings,
    }
    write_json(folder / REPORT, report)
    return report
