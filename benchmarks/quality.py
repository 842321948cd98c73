"""Masks and backgrounds: `python -m benchmarks.quality DATA [TABLE]...`

DATA holds clips/, hard/, field/ and moving/, each with a folder for a clip: video.mp4, truth.mkv
and perhaps background.png. The tables are those of TABLES.
"""

import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from benchmarks.disturbances import DISTURBANCES
from benchmarks.measuring import ffmpeg, print_rows
from benchmarks.scoring import METHODS, STAGES, Score, by_command, by_sample
from rpca_cli import Settings
from rpca_cli.jobs.comparing.contenders import Contender
from rpca_cli.jobs.comparing.dataset import Footage
from rpca_cli.jobs.comparing.trial import Trial, run_trial
from rpca_cli.outputs.formats import Row

_LONG = 4000
# Fixed cameras with plain truth on every frame: indoors, outdoors, on water and in traffic.
_DISTURBED = ("CAVIAR1", "CaVignal", "HallAndMonitor", "canoe", "highway", "pedestrians")
_DISTURBED_FRAMES, _FRAMES_IN_4K = 300, 50


def clips_in(*folders: Path) -> list[Path]:
    found = (path.parent for folder in folders for path in folder.glob("*/truth.mkv"))
    return sorted(found, key=lambda clip: (clip.parent.name, clip.name.lower()))


def halves(clips: list[Path]) -> dict[str, list[Path]]:
    """Constants are chosen on every other clip of a set, by name, from the first on."""
    return {"tuning half": clips[::2], "other half": clips[1::2], "all": clips}


def each(work: Callable[[Path], Any], clips: list[Path]) -> dict[Path, Any]:
    with ProcessPoolExecutor() as pool:
        return dict(zip(clips, pool.map(work, clips), strict=True))


def mean(values: Any, digits: int = 3) -> str:
    known = [value for value in values if value is not None]
    return f"{statistics.mean(known):.{digits}f}" if known else ""


def by_clip(data: Path, name: str) -> Iterator[Row]:
    clips = clips_in(data / name)
    found = each(by_command, clips)
    groups = {clip.name: [clip] for clip in clips} | {
        f"mean, {k}": v for k, v in halves(clips).items()
    }
    for label, group in groups.items():
        scores = [found[clip] for clip in group]
        yield {
            name: label,
            "F": mean(s.f for s in scores),
            "error pixels %": mean((s.error_pixels for s in scores), 2),
        }


def _opencv(name: str, clip: Path) -> float:
    footage = Footage(clip.name, None, clip / "video.mp4", clip / "truth.mkv")
    result = run_trial(Trial(footage, Contender(name, Settings(threads=1))))
    return float(result.measured["f_measure"])


def peers(data: Path) -> Iterator[Row]:
    clips = clips_in(data / "clips", data / "hard", data / "field")
    found = {name.upper(): each(partial(_opencv, name), clips) for name in ("mog2", "knn")}
    for clip in clips:
        yield {"clip": clip.name} | {name: f"{scores[clip]:.3f}" for name, scores in found.items()}


def variants(data: Path, runs: dict[str, dict[str, Any]]) -> Iterator[Row]:
    sets = {name: clips_in(data / name) for name in ("clips", "hard")}
    clips = [*sets["clips"], *sets["hard"]]
    found = each(partial(by_sample, runs=list(runs.values())), clips)
    for index, name in enumerate(runs):
        scores: dict[Path, Score] = {clip: found[clip][index] for clip in clips}
        groups = sets | {
            half: [clip for group in sets.values() for clip in halves(group)[half]]
            for half in ("tuning half", "other half")
        }
        yield {
            "run": name,
            **{f"F, {label}": mean(scores[c].f for c in group) for label, group in groups.items()},
            "error pixels %": mean((score.error_pixels for score in scores.values()), 2),
            "solve s": mean((score.seconds for score in scores.values()), 2),
        }


def _repeated(clip: Path, **options: Any) -> Score:
    with av.open(str(clip / "video.mp4")) as video, tempfile.TemporaryDirectory() as folder:
        for name in ("video.mp4", "truth.mkv"):
            loops = _LONG // video.streams.video[0].frames
            ffmpeg("-stream_loop", loops, "-i", clip / name, "-c", "copy", Path(folder, name))
        return by_command(Path(folder), **options)


def windows(data: Path) -> Iterator[Row]:
    office = data / "clips/office"
    whole, parts = (_repeated(office, window=n).f for n in (10**6, Settings.window))
    yield {
        "run": "office, repeated to over 4,000 frames",
        "F": f"{parts:.3f}",
        "in one window": f"{whole:.3f}",
    }
    found = each(
        partial(by_sample, runs=[{"window": 500}, {"window": 10**6}]), clips_in(data / "clips")
    )
    short, long = (mean(scores[index].f for scores in found.values()) for index in (0, 1))
    yield {"run": "clips, `--window 500`", "F": short, "in one window": long}


def _disturbed(name: str, clip: Path) -> float:
    """The last few hundred frames up to the last one that is scored."""
    with av.open(str(clip / "video.mp4")) as video, av.open(str(clip / "truth.mkv")) as truth:
        labels = [frame.to_ndarray(format="gray") for frame in truth.decode(video=0)]
        stop = max(n for n, each in enumerate(labels, 1) if (each != 128).any())
        span = range(max(0, stop - _DISTURBED_FRAMES), stop)
        span = span[:: len(span) // _FRAMES_IN_4K] if "4K" in name else span
        decoded = enumerate(video.decode(video=0))
        pairs = [(f.to_ndarray(format="rgb24"), labels[n]) for n, f in decoded if n in span]
    disturbance = DISTURBANCES["none" if name == _4K_CONTROL else name]
    with tempfile.TemporaryDirectory() as folder:
        with (
            av.open(f"{folder}/video.mp4", "w") as video,
            av.open(f"{folder}/truth.mkv", "w") as truth,
        ):
            options = {"crf": str(disturbance.crf), "preset": "veryfast"}
            streams = video.add_stream("libx264", 25, options), truth.add_stream("ffv1", 25)
            for number, pair in enumerate(disturbance.applied(pairs, len(pairs))):
                for stream, picture, layouts in zip(streams, pair, _LAYOUTS, strict=True):
                    if number == 0:
                        stream.height, stream.width, stream.pix_fmt = *picture.shape[:2], layouts[1]
                    frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), layouts[0])
                    stream.container.mux(stream.encode(frame))
            for stream in streams:
                stream.container.mux(stream.encode(None))
        return by_command(Path(folder)).f


_LAYOUTS = ("rgb24", "yuv420p"), ("gray", "gray")


def disturbances(data: Path) -> Iterator[Row]:
    clips = [data / "clips" / name for name in _DISTURBED]
    for name in (*DISTURBANCES, _4K_CONTROL):
        found = each(partial(_disturbed, name), clips)
        scores = {clip.name: f"{f:.3f}" for clip, f in found.items()}
        yield {"disturbance": name, "mean F": mean(found.values())} | scores


_4K_CONTROL = "the frames used in 4K, undisturbed"
TABLES: dict[str, Callable[[Path], Iterator[Row]]] = {
    **{name: partial(by_clip, name=name) for name in ("clips", "hard", "field", "moving")},
    "solver": partial(variants, runs={name: METHODS[name] for name in list(METHODS)[:3]}),
    "methods": partial(variants, runs=METHODS),
    "stages": partial(variants, runs=STAGES),
    "disturbances": disturbances,
    "windows": windows,
    "peers": peers,
}

if __name__ == "__main__":
    folder, *tables = sys.argv[1:]
    if not clips_in(Path(folder, "clips")) or not set(tables) <= set(TABLES):
        sys.exit(f"{__doc__}{', '.join(TABLES)}")
    for table in tables:
        print_rows(TABLES[table](Path(folder)))
