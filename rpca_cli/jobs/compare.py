"""Several methods and baselines on one clip, each in a process of its own."""

import itertools
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.errors import RpcaError, UsageError
from rpca_cli.jobs.evaluate import evaluate
from rpca_cli.jobs.scoring.truth import Truth
from rpca_cli.jobs.separate import run_separation
from rpca_cli.media.colour import convert, to_picture
from rpca_cli.media.frames import Image, Timing
from rpca_cli.media.images.pictures import from_array
from rpca_cli.media.opening import open_source
from rpca_cli.media.source import Faults
from rpca_cli.media.writing.videos import VideoWriter
from rpca_cli.outputs.formats import write_csv, write_json
from rpca_cli.outputs.plots import Panel, Picture, write_figure
from rpca_cli.outputs.result import SCHEMA_VERSION, Result
from rpca_cli.outputs.sink import as_os_errors
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import staged, writing_to
from rpca_cli.pipeline.clip import Clip
from rpca_cli.progress import Progress, Stopwatch
from rpca_cli.resources import available_cores, peak_memory
from rpca_cli.separation.images import order_statistic
from rpca_cli.settings.option import suggestion
from rpca_cli.settings.solver import METHOD_OPTIONS
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import find_solver, method_names
from rpca_cli.workers import Died, run_locally

BASELINES = ("mog2", "knn", "median")
_MEDIAN_FRAMES = 31
_MEDIAN_THRESHOLD = 30
_SQUARE = np.ones((5, 5), np.uint8)

# A mask, and a function that gives the background at that frame.
Found = tuple[Image, Callable[[], Image]]


def baseline(name: str, pictures: Callable[[], Iterator[Image]]) -> Iterator[Found]:
    """OpenCV's defaults with shadows dropped, or a fixed threshold on the temporal median."""
    if name == "median":
        typical = _median(pictures())
        for picture in pictures():
            change = np.maximum.reduce(cv2.split(cv2.absdiff(picture, typical)))
            yield _cleaned(change, _MEDIAN_THRESHOLD), lambda: typical
        return
    make = (
        cv2.createBackgroundSubtractorMOG2 if name == "mog2" else cv2.createBackgroundSubtractorKNN
    )
    subtractor = make()
    for picture in pictures():
        yield _cleaned(subtractor.apply(picture), 200), subtractor.getBackgroundImage


def _cleaned(values: Image, threshold: int) -> Image:
    mask = cv2.threshold(values, threshold, 255, cv2.THRESH_BINARY)[1]
    return cv2.morphologyEx(cv2.medianBlur(mask, 5), cv2.MORPH_CLOSE, _SQUARE)


def _median(pictures: Iterator[Image]) -> Image:
    kept: list[Image] = []
    stride = 1
    for number, picture in enumerate(pictures):
        if number % stride == 0:
            kept.append(picture)
        if len(kept) == 2 * _MEDIAN_FRAMES:
            kept, stride = kept[::2], 2 * stride
    return order_statistic(kept, len(kept) // 2)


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
    pictures: dict[str, Image]
    warnings: list[str]


def run_contender(contender: Contender) -> Showing:
    """For a fresh process, so that the peak memory is this contender's alone."""
    report = (
        _run_baseline(contender)
        if contender.name in BASELINES
        else run_separation(contender.path, contender.folder, contender.settings, False).report
    )
    truth = contender.truth
    f_measure = None if truth is None else evaluate(contender.folder, truth, "mask")["f_measure"]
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
        shown = max(masks.frames(), key=lambda frame: cv2.countNonZero(frame.pixels)).timing.number
    pictures = {
        name: _picture(contender.folder / name, shown) for name in ("background.mp4", "mask.mkv")
    }
    number = shown + report["input"]["first_frame"]
    pictures["input"] = _picture(contender.path, number, contender.settings.channel)
    return Showing(row, shown, pictures, report["warnings"])


def _picture(path: Path, number: int, channel: int | None = None) -> Image:
    source = open_source(path, channel=channel)
    frame = next(itertools.islice(source.lazy_frames(Faults()), number, None))
    return to_picture(frame.pixels, source.format, _PICTURE_SIDE)


def _run_baseline(contender: Contender) -> dict[str, Any]:
    """Writes the same files as a method. The background is updated only where it is shown."""
    started, settings, folder = time.perf_counter(), contender.settings, contender.folder
    cv2.setNumThreads(settings.threads or available_cores())
    clip = Clip(open_source(contender.path, settings.fps, settings.channel), settings, Stopwatch())
    layout = clip.format
    timings: list[Timing] = []

    def pictures() -> Iterator[Image]:
        for frame in clip.frames(Faults()):
            timings[1:] = [frame.timing]
            yield to_picture(frame.pixels, layout)

    folder.mkdir()
    masks = VideoWriter(folder / "mask.mkv", layout.as_mask())
    backgrounds = VideoWriter(folder / "background.mp4", layout)
    count = 0
    for count, (mask, background) in enumerate(baseline(contender.name, pictures), 1):
        if count - 1 in (0, contender.shown) or contender.shown is None:
            still = convert(*from_array(background()), layout)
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


_FILES = ["comparison.csv", "comparison.png", REPORT]
_ALWAYS = ("mog2", "median")


def compare(
    path: Path,
    folder: Path,
    methods: Sequence[str],
    truth: Path | None,
    settings: Settings,
    overwrite: bool,
    progress: Progress,
) -> Result:
    """Run methods and baselines on one clip, as `rpca compare` does.

    Args:
        path, truth: The clip, and labels to score its masks by, if there are any.
        methods: Their names; none means all. MOG2 and the median always run.
        folder, settings, overwrite, progress: As for `run_separation`.
    """
    known = [*method_names(), *BASELINES]
    names = list(dict.fromkeys([*(methods or method_names()), *_ALWAYS]))
    for name in names:
        if name not in known:
            raise UsageError(f"There is no method {name!r}. {suggestion(name, known)}")
    inputs = open_source(path, channel=settings.channel).files
    inputs = [*inputs, *Truth(truth).source.files] if truth else inputs
    showings: list[Showing] = []
    with staged(folder, _FILES, overwrite, inputs) as stage:
        partial = stage.partial
        for name in names:
            progress("methods", len(showings), len(names))
            shown = showings[0].shown if showings else None
            contender = Contender(
                name, path, partial / "run", _settings_for(name, settings), truth, shown
            )
            ((_, answer),) = run_locally(_run, [contender], workers=1)
            if isinstance(answer, Died | RpcaError):
                raise RpcaError(f"{name}: {answer.cause}") if isinstance(answer, Died) else answer
            showings.append(answer)
            shutil.rmtree(contender.folder)
        rows = [showing.row for showing in showings]
        report = {
            "schema_version": SCHEMA_VERSION,
            "input": {"path": path},
            "truth": truth,
            "rows": rows,
            "warnings": list(dict.fromkeys(line for each in showings for line in each.warnings)),
            "files": _FILES,
        }
        write_csv(partial / _FILES[0], rows)
        write_figure(
            partial / _FILES[1], _sheet(showings), f"Frame {showings[0].shown}", len(names) + 1
        )
        return Result(folder, stage.publish(report))


def _run(contender: Contender) -> Showing | RpcaError:
    try:
        with writing_to(contender.folder), as_os_errors():
            return run_contender(contender)
    except RpcaError as error:
        return error


def _settings_for(name: str, settings: Settings) -> Settings:
    """Each method takes those of the given options that it has."""
    settings = replace(settings, outputs=("background", "mask"), lossless=False, save_model=None)
    if name in BASELINES:
        return settings
    unused = METHOD_OPTIONS - find_solver(name).accepts | (
        {"corruption"} if name == "alm" else set()
    )
    return Settings.from_mapping(settings.as_dict() | {"method": name} | dict.fromkeys(unused))


def _sheet(showings: list[Showing]) -> list[Panel]:
    source = showings[0].pictures["input"]
    backgrounds = [
        Picture(each.row["method"], each.pictures["background.mp4"]) for each in showings
    ]
    masks = [
        Picture(
            "" if each.row["f_measure"] is None else f"F = {each.row['f_measure']:.3f}",
            each.pictures["mask.mkv"],
        )
        for each in showings
    ]
    return [Picture("input", source), *backgrounds, Picture("", source), *masks]
