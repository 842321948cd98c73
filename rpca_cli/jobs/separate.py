"""The main job: a video in; its background, foreground, mask and reports out."""

import contextlib
import os
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError, OutputError, UsageError
from rpca_cli.file_names import folded
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.opening import open_inputs
from rpca_cli.media.pipes import is_pipe
from rpca_cli.outputs.motion import Listener
from rpca_cli.outputs.report import PartRowsSink, Reporter, summarise, write_part_notes
from rpca_cli.outputs.result import STAGES, PathLike, Result, output_folder
from rpca_cli.outputs.sink import Run, declared_files, needs_of, sinks_for
from rpca_cli.outputs.store.staging import staged
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.windows import Part
from rpca_cli.progress import Progress, no_progress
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
    stopwatch, sinks = Stopwatch(*STAGES), sinks_for(settings)
    paths = [path] if isinstance(path, Path) else path
    # Wrong options are refused before anything is read.
    solver_for(settings)
    for sink in sinks:
        sink.check(is_stream=any(map(is_pipe, paths)))
    with one_thread_per_library(), contextlib.ExitStack() as stack:
        with stopwatch.stage("decode"):
            source = open_inputs(paths, settings.fps, settings.channel)
        if not source.can_reread:
            stack.callback(source.close)
            stack.enter_context(finishing_by(source.close))
        clip = Clip(source, settings, stopwatch)
        pipeline = Pipeline(clip, settings, needs_of(sinks), stopwatch, progress, part)
        names, plan = declared_files(sinks, clip.format), pipeline.source.plan
        _check_places(paths, folder, names, settings.save_model)
        with staged(folder, names, overwrite, [*source.files, *settings.side_files()]) as stage:
            with contextlib.ExitStack() as cleanup:
                sizes = plan.queue_depth, plan.encoder_threads
                run = Run(
                    stage, source, clip.format, stopwatch, cleanup, progress, *sizes, bool(part)
                )
                sinks += [PartRowsSink("part", settings)] if part else []
                for sink in sinks:
                    sink.attach(run)
                    sink.open()
                reporter = Reporter(run, settings, on_event)
                with contextlib.closing(pipeline.run([*sinks, reporter])) as results:
                    deque(results, maxlen=0)
                if not pipeline.source.count:
                    raise NoFramesError(
                        f"{source.path} has no frames from --start {settings.start or 0} on"
                        f"{'' if settings.end is None else f' and before --end {settings.end}'}. "
                        "Start earlier."
                    )
                findings = reporter.findings(pipeline, names, extra or {})
                for sink in sinks:
                    sink.close(findings)
            if part:
                write_part_notes(run, findings, pipeline.source.span[0], pipeline.source.following)
            else:
                summarise(sinks, run, findings)
            return Result(folder, stage.publish(findings.report))


def _check_places(paths: Sequence[Path], folder: Path, names: list[str], model: str | None) -> None:
    if os.path.isdir(folder) and any(p.is_dir() and p.samefile(folder) for p in paths):  # noqa: PTH112
        raise OutputError(f"{folder} is the input. Choose another folder with -o.")
    taken = [folded(os.path.realpath(folder / name)) for name in names]
    if model is not None and folded(os.path.realpath(model)) in taken:
        raise OutputError(f"--save-model {Path(model)} is one of the outputs. Choose another name.")
