"""The main job: a video or arrays in; background, foreground, mask and reports out."""

import contextlib
import os
import tempfile
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpca_cli.errors import InputError, OutputError, UsageError
from rpca_cli.files import folded
from rpca_cli.jobs.compiling import compiling_ahead
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.frames import Image, Pixels
from rpca_cli.media.images.arrays import open_arrays
from rpca_cli.media.names import is_pipe
from rpca_cli.media.opening import open_inputs
from rpca_cli.media.source import simplified
from rpca_cli.outputs.report import Listener, Reporter, costs, summarise, write_part_notes
from rpca_cli.outputs.result import STAGES, PathLike, Result, output_folder
from rpca_cli.outputs.sink import Run, declared_files, needs_of, sinks_for
from rpca_cli.outputs.store.staging import staged
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.objects import ObjectStage
from rpca_cli.pipeline.results import FrameResult, Needs, WindowResult
from rpca_cli.pipeline.windows import Part
from rpca_cli.progress import Progress, Stopwatch, no_progress
from rpca_cli.separation.doubts import warnings_about
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings
from rpca_cli.signals import finishing_by
from rpca_cli.solvers.registry import solver_for


def separate(
    input: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    *,
    config: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> Result:
    """Split a video into background and foreground, as `rpca separate` does.

    The frames are the columns of a matrix Y = L + S. The chosen method finds the low-rank L,
    which is the background; the mask is where a frame stands out of the noise around L.

    Args:
        input: A video, a folder or pattern of images, a TIFF stack or a .npy file; a list of
            files that are one recording; or a named pipe, or "-" for standard input.
        output: The folder for the results. Default: `<input stem>_rpca`.
        config: A TOML file of options.
        overwrite: Replace an earlier result in that folder.
        progress: Called with a stage's name, the frames done, and their total if it is known.
        **options: The fields of `Settings`, named like the flags. They win over `config`.

    Returns:
        The folder, its report and any warnings.

    Raises:
        RpcaError: With the cause and the remedy. The output folder stays as it was.

    References:
        Candes, Li, Ma and Wright (2011), "Robust Principal Component Analysis?", section 4.3.

    Example:
        >>> result = separate("sample_videos/street/video.mp4", "street", subsample=0.2)
        >>> result.report["input"]["frames"], result.files["mask.mkv"].exists()
        (100, True)
    """
    settings = load_settings(Settings, config, options)
    paths = [Path(input)] if isinstance(input, str | os.PathLike) else list(map(Path, input))
    if not paths:
        raise UsageError("The list of inputs is empty. Give at least one.")
    return run_separation(paths, output_folder(paths[0], output), settings, overwrite, progress)


class NoFramesError(InputError):
    """The chosen span or part holds no frame."""


def run_separation(
    path: Path | Sequence[Path],
    folder: Path,
    settings: Settings,
    overwrite: bool,
    progress: Progress = no_progress,
    part: Part | None = None,
    extra: Mapping[str, Any] | None = None,
    on_event: Listener | None = None,
    began: float | None = None,
) -> Result:
    """`separate` with its options already checked, for commands and batches.

    Args:
        path, folder, overwrite, progress: As `input`, `output` and the rest in `separate`.
        settings: The options.
        part: The frames to separate, if others are done elsewhere.
        extra: Fields to add to the report.
        on_event: Is told of each event when it is over.
        began: When the process started, by `time.perf_counter`, if this job is all that it does.
    """
    stopwatch = Stopwatch(*STAGES, process_start=began)
    sinks = sinks_for(settings)
    paths = [path] if isinstance(path, Path) else path
    # Wrong options are refused before anything is read.
    solver_for(settings)
    for sink in sinks:
        sink.check(is_stream=any(map(is_pipe, paths)))
    with one_thread_per_library(), contextlib.ExitStack() as stack:
        with stopwatch.stage("decode"), stopwatch.phase("read"):
            source = open_inputs(paths, settings.fps, settings.channel, settings.strict)
        if not source.can_reread:
            stack.callback(source.close)
            stack.enter_context(finishing_by(source.close))
        clip = Clip(source, settings, stopwatch)
        needs = needs_of(sinks)
        pipeline = Pipeline(clip, settings, needs, stopwatch, progress, part)
        names, plan = declared_files(sinks, clip.format), pipeline.source.plan
        _check_places(paths, folder, names, settings.save_model)
        stack.enter_context(compiling_ahead(settings))
        with staged(folder, names, overwrite, [*source.files, *settings.side_files()]) as stage:
            with contextlib.ExitStack() as cleanup:
                sizes = plan.queue_depth, plan.encoder_threads
                run = Run(
                    stage, source, clip.format, stopwatch, cleanup, progress, *sizes, bool(part)
                )
                run.inputs = paths
                run.expected_frames = clip.expected_frames or 0
                for sink in sinks:
                    sink.attach(run)
                    sink.open()
                reporter = Reporter(run, settings, on_event)
                scratch = None
                if settings.animals is not None:
                    # With no name, so that nothing is left of it however the run ends.
                    scratch = cleanup.enter_context(tempfile.TemporaryFile(dir=run.folder))
                objects = ObjectStage(
                    clip, settings, needs, [*sinks, reporter], scratch, progress, run.is_part
                )
                with contextlib.closing(pipeline.run([*sinks, reporter], objects)) as results:
                    deque(results, maxlen=0)
                if not pipeline.source.count:
                    raise NoFramesError(
                        f"{source.path} has no frames from --start {settings.start or 0} on"
                        f"{'' if settings.end is None else f' and before --end {settings.end}'}. "
                        "Start earlier."
                    )
                findings = reporter.findings(pipeline, objects, names, extra or {})
                for sink in sinks:
                    sink.close(findings)
            if part:
                write_part_notes(run, findings, pipeline.source.span[0], pipeline.source.following)
            else:
                summarise(sinks, run, findings)
            return Result(folder, stage.publish(findings.report, partial(costs, stopwatch)))


def _check_places(paths: Sequence[Path], folder: Path, names: list[str], model: str | None) -> None:
    if os.path.isdir(folder) and any(p.is_dir() and p.samefile(folder) for p in paths):  # noqa: PTH112
        raise OutputError(f"{folder} is the input. Choose another folder with -o.")
    taken = [folded(os.path.realpath(folder / name)) for name in names]
    if model is not None and folded(os.path.realpath(model)) in taken:
        raise OutputError(f"--save-model {Path(model)} is one of the outputs. Choose another name.")


_FOR_FILES = (
    *("outputs", "lossless", "save_model", "animals", "zone", "calibrate"),
    *("min_event", "merge_gap", "pad", "any_foreground", "quick"),
)


@dataclass(frozen=True, eq=False)
class SeparatedFrame:
    """One frame's parts, in arrays that are the caller's to keep or change.

    Attributes:
        number: The frame's place in the input, from 0.
        background: Height x width, with a last axis of 3 for RGB. It is uint8 or uint16 if the
            frames are, and otherwise float32, in the frames' own units.
        foreground: The frame where the mask is set, and zero elsewhere.
        mask: Booleans, height x width.
    """

    number: int
    background: NDArray[Any]
    foreground: NDArray[Any]
    mask: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class PlainFrame(SeparatedFrame):
    """One frame's parts with `plain`, which are also given exactly.

    Attributes:
        low_rank: The solver's L for this frame, in the shape of `background`. It is float32, and
            is not rounded or clipped.
        sparse: The frame less `low_rank`.
    """

    low_rank: NDArray[np.float32]
    sparse: NDArray[np.float32]


def separate_frames(
    frames: Iterable[ArrayLike], *, config: PathLike | None = None, **options: Any
) -> Iterator[SeparatedFrame]:
    """Split frames that are in memory, or that a generator makes, and write no file.

    An array or a list gets the result that the same frames would get from a file. Any other
    iterable is read once, as `rpca separate -` reads a pipe: it may be endless, and is read up to
    a lead-in of 5 seconds ahead of the results, or with `plain` a whole `window`.

    Args:
        frames: Each is height x width for grey or height x width x 3 for RGB, and uint8, uint16
            or float. They are taken to come 25 a second unless `fps` says otherwise.
        config: A TOML file of options. Those about files are passed over.
        **options: The fields of `Settings`, named like the flags, except those about files.

    Returns:
        An iterator with each frame's `background`, `foreground` and `mask`. With `plain` it yields
        `PlainFrame`s, which also have `low_rank` and `sparse`.

    Raises:
        InputError: If a frame has the wrong shape or type, or is unlike the first.
        UsageError: If an option is invalid.

    Example:
        >>> import numpy as np
        >>> frames = np.random.default_rng(0).integers(90, 100, (20, 48, 64), np.uint8)
        >>> for index, frame in enumerate(frames):
        ...     frame[20:30, 2 * index : 2 * index + 10] = 220
        >>> parts = list(separate_frames(frames))
        >>> len(parts), bool(parts[5].mask[25, 15]), bool(parts[5].background[25, 15] < 100)
        (20, True, True)
    """
    for name in _FOR_FILES:
        if options.get(name) is not None:
            raise UsageError(f"{name} is about files, and none is written. Use separate().")
    settings, stopwatch = load_settings(Settings, config, options), Stopwatch()
    rate = None if settings.fps is None else simplified(settings.fps)
    clip = Clip(open_arrays(frames, rate, settings.channel), settings, stopwatch)
    return _separated(
        Pipeline(clip, settings, Needs(pictures=True), stopwatch), clip, settings.plain
    )


class _Warner:
    """Issues each warning once, as early as it is known."""

    def __init__(self, pipeline: Pipeline, clip: Clip, plain: bool) -> None:
        self._plain = plain
        self._faults, self._source = pipeline.source.faults, clip.source
        self._told: set[str] = set()

    def on_frame(self, result: FrameResult) -> None:
        if result.timing.number == result.window.first:
            self._warn(result.window.all_warnings())

    def on_window(self, window: WindowResult) -> None:
        doubts = warnings_about(window.checker.doubtful, window.checker.ignored, self._plain)
        self._warn([*window.all_warnings(), *doubts])

    def _warn(self, messages: list[str]) -> None:
        for message in (*self._source.warnings, *self._faults.messages(), *messages):
            if message not in self._told:
                self._told.add(message)
                warnings.warn(message, stacklevel=5)


def _separated(pipeline: Pipeline, clip: Clip, plain: bool) -> Iterator[SeparatedFrame]:
    def picture(pixels: Pixels) -> Image:
        planes = clip.format.planes(pixels)
        return cv2.merge(planes) if len(planes) > 1 else planes[0].copy()

    with contextlib.closing(pipeline.run([_Warner(pipeline, clip, plain)])) as results:
        for result in results:
            mask, foreground = result.mask > 0, picture(result.frame.pixels)
            foreground[~mask] = 0
            parts = result.timing.number, picture(result.background), foreground, mask
            if plain:
                yield PlainFrame(*parts, picture(result.low_rank), picture(result.sparse))
            else:
                yield SeparatedFrame(*parts)
    if not pipeline.source.count:
        raise InputError("There are no frames between start and end. Start earlier.")
