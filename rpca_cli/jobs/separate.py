"""The main job: a video in; its background, foreground, mask and reports out."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError, OutputError, UsageError
from rpca_cli.file_names import folded
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.opening import open_inputs
from rpca_cli.media.pipes import is_pipe
from rpca_cli.media.source import Source, Stream
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.one_pass import OnePassSplitter, check_one_pass
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.splitting import Splitter
from rpca_cli.pipeline.still_only import StillSplitter
from rpca_cli.progress import Progress, no_progress
from rpca_cli.results.events.finding import Listener
from rpca_cli.results.model_file import save_model
from rpca_cli.results.outputs import VideoOutputs, reserved_names
from rpca_cli.results.report_builder import ReportBuilder
from rpca_cli.results.result import STAGES, PathLike, Result, output_folder
from rpca_cli.results.staging import staged
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings
from rpca_cli.signals import finishing_by
from rpca_cli.solvers.registry import solver_for
from rpca_cli.stopwatch import Stopwatch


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
) -> Result:
    """`extra` is added to the report, and `on_event` is told of each event when it is over."""
    stopwatch = Stopwatch(*STAGES)
    solver = solver_for(settings)
    paths = [path] if isinstance(path, Path) else path
    if any(map(is_pipe, paths)):
        check_one_pass(settings)
    with one_thread_per_library(), contextlib.ExitStack() as stack:
        with stopwatch.stage("decode"):
            source = open_inputs(paths, settings.fps, settings.channel)
        if isinstance(source, Stream):
            stack.callback(source.close)
            stack.enter_context(finishing_by(source.close))
        clip = Clip(source, settings, stopwatch)
        splitter = _splitter_for(source, settings)(clip, settings, solver, stopwatch, progress)
        names = reserved_names(settings, clip.format)
        inputs = [*source.files, *settings.side_files()]
        if os.path.isdir(folder) and any(p.is_dir() and p.samefile(folder) for p in paths):  # noqa: PTH112
            raise OutputError(f"{folder} is the input. Choose another folder with -o.")
        model_file = _model_file(settings, folder, names)
        with staged(folder, names, overwrite, inputs) as stage:
            if model_file is not None:
                stage.check_model(model_file)
            record = ReportBuilder(stage.partial, clip, settings, part is not None, on_event)
            _stream(splitter, part or Part(), record, stage.partial, settings, stopwatch, progress)
            if model_file is not None:
                stage.add_model(
                    model_file, lambda to: save_model(to, record.last_model, clip.format)
                )
            if isinstance(splitter, OnePassSplitter):
                extra = {**(extra or {}), "lead_in_frames": splitter.lead_in}
            report = stage.publish(record.finish(splitter, stopwatch, extra or {}, progress))
    return Result(folder, report)


def _splitter_for(source: Source, settings: Settings) -> type[Splitter]:
    if isinstance(source, Stream):
        return OnePassSplitter
    uses_model = settings.model is not None or settings.save_model is not None
    return StillSplitter if settings.outputs == ("still",) and not uses_model else Splitter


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
    endless = isinstance(clip.source, Stream)
    with (
        contextlib.closing(record),
        contextlib.closing(splitter.windows(part)) as windows,
        VideoOutputs(
            folder,
            settings,
            clip.format,
            stopwatch,
            plan.queue_depth,
            plan.encoder_threads,
            endless,
        ) as videos,
    ):
        for window in windows:
            frames = window.frames
            for frame in record.boxes.tracked(frames, window.after_cut) if record.boxes else frames:
                videos.put(frame)
                record.add_frame(frame)
                progress("separating", record.frames, clip.expected_frames)
            if isinstance(splitter, StillSplitter):
                record.add_unseparated(*splitter.span)
            record.add_window(window)
        if record.frames == 0:
            raise NoFramesError(
                f"{clip.source.path} has no frames from --start {settings.start or 0} on"
                f"{'' if settings.end is None else f' and before --end {settings.end}'}. "
                "Start earlier."
            )
        splitter.check_faults()
