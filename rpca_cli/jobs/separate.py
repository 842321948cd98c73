"""The main job: a video in; its background, foreground, mask and reports out."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cv2

from rpca_cli.errors import InputError, OutputError
from rpca_cli.file_names import folded
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.media.opening import open_source
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.splitting import Splitter
from rpca_cli.progress import Progress, no_progress
from rpca_cli.results.model_file import save_model
from rpca_cli.results.outputs import VideoOutputs, planned_files
from rpca_cli.results.report_builder import ReportBuilder
from rpca_cli.results.result import STAGES, PathLike, Result, output_folder
from rpca_cli.results.staging import staged
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import solver_for
from rpca_cli.stopwatch import Stopwatch


def separate(
    input: PathLike,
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
        input: A video, a folder or pattern of images, a TIFF stack or a .npy file.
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
    folder = output_folder(Path(input), output)
    return run_separation(Path(input), folder, settings, overwrite, progress)


class NoFramesError(InputError):
    """The chosen span or part holds no frame."""


def run_separation(
    path: Path,
    folder: Path,
    settings: Settings,
    overwrite: bool,
    progress: Progress = no_progress,
    part: Part | None = None,
    extra: Mapping[str, Any] | None = None,
) -> Result:
    """`extra` is added to the report."""
    stopwatch = Stopwatch(*STAGES)
    solver = solver_for(settings)
    with _one_thread_per_library():
        with stopwatch.stage("decode"):
            clip = Clip(open_source(path, settings.fps, settings.channel), settings, stopwatch)
        splitter = Splitter(clip, settings, solver, stopwatch, progress)
        names = planned_files(settings, clip.format)
        inputs = [*clip.source.files, *settings.side_files()]
        if os.path.isdir(folder) and path.is_dir() and path.samefile(folder):  # noqa: PTH112
            raise OutputError(f"{folder} is the input. Choose another folder with -o.")
        model_file = _model_file(settings, folder, names)
        with staged(folder, names, overwrite, inputs) as stage:
            if model_file is not None:
                stage.check_model(model_file)
            record = ReportBuilder(stage.partial, clip, settings, is_part=part is not None)
            _stream(splitter, part or Part(), record, stage.partial, settings, stopwatch, progress)
            if model_file is not None:
                stage.add_model(
                    model_file, lambda to: save_model(to, record.last_model, clip.format)
                )
            report = stage.publish(record.finish(splitter, stopwatch, extra or {}))
    return Result(folder, report)


def _model_file(settings: Settings, folder: Path, names: list[str]) -> Path | None:
    if settings.save_model is None:
        return None
    path = Path(settings.save_model)
    if folded(os.path.realpath(path)) in [folded(os.path.realpath(folder / n)) for n in names]:
        raise OutputError(f"--save-model {path} is one of the outputs. Choose another name.")
    return path


def _stream(
    splitter: Splitter,
    part: Part,
    record: ReportBuilder,
    folder: Path,
    settings: Settings,
    stopwatch: Stopwatch,
    progress: Progress,
) -> None:
    clip, plan = record.clip, splitter.plan
    with (
        contextlib.closing(record),
        contextlib.closing(splitter.windows(part)) as windows,
        VideoOutputs(
            folder, settings, clip.format, stopwatch, plan.queue_depth, plan.encoder_threads
        ) as videos,
    ):
        for window in windows:
            for frame in window.frames:
                videos.put(frame)
                record.add_frame(frame)
                progress("separating", record.frames, clip.expected_frames)
            record.add_window(window)
        if record.frames == 0:
            raise NoFramesError(
                f"{clip.source.path} has no frames from --start {settings.start or 0} on"
                f"{'' if settings.end is None else f' and before --end {settings.end}'}. "
                "Start earlier."
            )
        splitter.check_faults(splitter.faults)


@contextlib.contextmanager
def _one_thread_per_library() -> Iterator[None]:
    """The job's own threads fill the cores; thread pools inside libraries would fight them."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(0)
    try:
        with blas_threads(1):
            yield
    finally:
        cv2.setNumThreads(before)
