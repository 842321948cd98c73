"""Mask quality: `python -m benchmarks.quality CLIPS [TABLE]...`

CLIPS holds a folder for each clip, with video.mp4 and truth.mkv. The tables are peers, methods,
stages, scenes, windows and long.
"""

import contextlib
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import cv2
import numpy as np

from benchmarks.measuring import ffmpeg, print_rows
from rpca_cli import Settings, evaluate, separate
from rpca_cli.jobs.compare.contenders import Contender, run_contender
from rpca_cli.media.opening import open_source
from rpca_cli.results.reports.tables import Row
from rpca_cli.scenes.recording import record
from rpca_cli.scenes.scene import Scene
from rpca_cli.separation.background import fitting, lighting, plate
from rpca_cli.separation.foreground import masks, noise

Scorer = Callable[[Path, Path], float]

_LONG = 4000


def ours(clip: Path, out: Path, without: str | None = None, **options: Any) -> float:
    with STAGES[without]() if without else contextlib.nullcontext():
        separate(clip / "video.mp4", out, outputs="mask", threads=1, **options)
    return float(evaluate(out, clip / "truth.mkv")["f_measure"])


def repeated(clip: Path, out: Path, **options: Any) -> float:
    """The clip over and over, until it is longer than the default window."""
    frames = open_source(clip / "video.mp4").estimated_frames or 1
    for name in ("video.mp4", "truth.mkv"):
        ffmpeg(
            "-stream_loop", _LONG // frames, "-i", clip / name, "-c", "copy", out.with_name(name)
        )
    return ours(out.parent, out, **options)


def opencv(clip: Path, out: Path, name: str) -> float:
    contender = Contender(name, clip / "video.mp4", out, Settings(threads=1), clip / "truth.mkv", 0)
    showing = run_contender(contender)
    if isinstance(showing, Exception):
        raise showing
    return float(showing.row["f_measure"])


def _one_level(variances: list[Any], tolerance: float, real: Any = noise._noise) -> Any:
    return real([np.full_like(each, np.median(each)) for each in variances], tolerance)


def _plain_threshold(self: Any, evidence: Any) -> Any:
    return cv2.threshold(evidence, 127, 255, cv2.THRESH_BINARY)[1]


def _patch(owner: object, name: str, value: object) -> Callable[[], Any]:
    return partial(mock.patch.object, owner, name, value)


# How each stage is taken out.
STAGES = {
    "the ghost test": _patch(plate, "_replace_ghosts", lambda *_: None),
    "filling covered entries": _patch(fitting.Fitter, "_fill_covered", lambda *_: None),
    "components for light": _patch(lighting, "_is_light", lambda *_: False),
    "undoing shake": _patch(fitting, "survey_camera", lambda _: (None, False)),
    "noise for each pixel": _patch(noise, "_noise", _one_level),
    "the allowance for soft shadows": _patch(noise, "_tolerance", lambda *_: 0.0),
    "colour evidence": _patch(masks, "colour_evidence", lambda *arguments: arguments[-1].fill(0)),
    "closing and filling holes": partial(mock.patch.multiple, masks, _CLOSING=0, _LARGEST_HOLE=0),
    "all spatial clean-up": _patch(masks.MaskMaker, "shapes", _plain_threshold),
}
_METHODS = ("gd-partial", "riemannian", "double-threshold", "altproj", "alm")
TABLES: dict[str, dict[str, Scorer]] = {
    "peers": {name.upper(): partial(opencv, name=name) for name in ("mog2", "knn")},
    "methods": {f"`--method {name}`": partial(ours, method=name) for name in _METHODS},
    "stages": {f"without {stage}": partial(ours, without=stage) for stage in STAGES},
    "windows": {f"`--window {n}`": partial(ours, window=n) for n in (10**6, 500, 250)},
}


def _scored(scorer: Scorer, clip: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return scorer(clip, Path(folder) / "out")


def scores(scorer: Scorer, clips: list[Path]) -> dict[str, float]:
    with ProcessPoolExecutor() as pool:
        found = pool.map(partial(_scored, scorer), clips)
        return {clip.name: score for clip, score in zip(clips, found, strict=True)}


def by_clip(columns: dict[str, dict[str, float]]) -> Iterator[Row]:
    for clip in columns["rpca"]:
        yield {"clip": clip} | {name: f"{each[clip]:.3f}" for name, each in columns.items()}
    means = {name: f"{statistics.mean(each.values()):.3f}" for name, each in columns.items()}
    yield {"clip": "mean"} | means


def against_default(name: str, found: dict[str, float], default: dict[str, float]) -> Row:
    mean, worst = statistics.mean(found.values()), min(found, key=lambda c: found[c] - default[c])
    return {
        "run": name,
        "mean F": f"{mean:.3f}",
        "change": f"{mean - statistics.mean(default.values()):+.3f}",
        "largest loss": f"{worst} {found[worst] - default[worst]:+.3f}",
    }


def on_scenes() -> Iterator[Row]:
    """Stages for trouble that few real clips have, on generated scenes with true backgrounds."""
    for stage, trouble in (
        ("undoing shake", {"shake": 0.006}),
        ("components for light", {"lights_out": 0.5}),
    ):
        row = {"stage": stage}
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            video = record(Scene(**trouble), folder)
            for label, context in (("with", contextlib.nullcontext), ("without", STAGES[stage])):
                with context():
                    out = separate(video, folder / label).directory
                row[f"F {label}"] = evaluate(out, folder / "truth.mkv")["f_measure"]
                row[f"error {label}"] = evaluate(out, folder / "background.mp4")["mean_error"]
        yield row


def main(folder: Path, tables: list[str]) -> None:
    clips = sorted(
        (path.parent for path in folder.glob("*/truth.mkv")), key=lambda p: p.name.lower()
    )
    if not clips:
        sys.exit(f"{folder} has no NAME/truth.mkv. Give a folder of clips.")
    if unknown := set(tables) - {*TABLES, "scenes", "long"}:
        sys.exit(f"There is no table {unknown.pop()}. {__doc__}")
    default = cache(partial(scores, ours, clips))
    for table in tables:
        runs = ((name, scores(scorer, clips)) for name, scorer in TABLES.get(table, {}).items())
        if table == "peers":
            print_rows(by_clip({"rpca": default()} | dict(runs)))
        elif table == "scenes":
            print_rows(on_scenes())
        elif table == "long":
            whole = scores(partial(repeated, window=10**6), clips)
            print_rows([against_default("in windows", scores(repeated, clips), whole)])
        else:
            print_rows(against_default(name, found, default()) for name, found in runs)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["peers"])
