"""Separates a generated clip, so that the tool can be tried with nothing else at hand."""

import shutil
from pathlib import Path

from rpca_cli.jobs.evaluate import evaluate
from rpca_cli.jobs.separate import run_separation
from rpca_cli.media.frames import FrameFormat
from rpca_cli.outputs.result import Result
from rpca_cli.outputs.sink import as_os_errors, declared_files, sinks_for
from rpca_cli.outputs.store.staging import staged
from rpca_cli.progress import Progress
from rpca_cli.scenes import SAMPLES, record
from rpca_cli.settings.video import Settings

_INPUT = "input.mp4"


def demo(folder: Path, overwrite: bool, progress: Progress) -> Result:
    """Generate, separate and score a clip.

    Args:
        folder, overwrite, progress: As for `run_separation`.
    """
    scene, settings = SAMPLES["street"], Settings.from_mapping({"outputs": "+side-by-side"})
    names = [_INPUT, *declared_files(sinks_for(settings), FrameFormat(scene.width, scene.height))]
    with staged(folder, names, overwrite) as stage, as_os_errors():
        partial, scratch = stage.partial, stage.partial / "scene"
        video = record(scene, scratch).rename(partial / _INPUT)
        result = run_separation(video, scratch / "result", settings, False, progress)
        scores = evaluate(result.directory, scratch / "truth.mkv")
        scores |= evaluate(result.directory, scratch / "background.mp4")
        for path in result.files.values():
            path.rename(partial / path.name)
        report = result.report
        report["files"] = names
        report["scores"] = {name: scores[name] for name in ("f_measure", "mean_error", "psnr")}
        report["input"]["path"] = str(folder / _INPUT)
        shutil.rmtree(scratch)
        return Result(folder, stage.publish(report))
