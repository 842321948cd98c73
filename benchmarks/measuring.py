"""What the benchmarks share: timing in turns, whole processes, and the printed table."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import imageio_ffmpeg

from rpca_cli.outputs.formats import Row, markdown

RPCA = str(Path(sys.executable).with_name("rpca"))
FFMPEG = (imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin", "-y")
SAMPLE = Path(__file__).parents[1] / "sample_videos/street/video.mp4"


class Timed(NamedTuple):
    seconds: float
    result: Any


Work = Callable[[], Any]


def in_turns(*works: Work, rounds: int) -> list[Timed]:
    """Each work's median time and last result. Taking turns shares out the machine's moods.

    A work that returns a `Timed` has timed itself.
    """
    runs: list[list[float]] = [[] for _ in works]
    results: list[Any] = [None] * len(works)
    for _ in range(int(os.environ.get("ROUNDS", rounds))):
        for index, work in enumerate(works):
            started = time.perf_counter()
            result = work()
            timed = (
                result
                if isinstance(result, Timed)
                else Timed(time.perf_counter() - started, result)
            )
            runs[index].append(timed.seconds)
            results[index] = timed.result
    return list(map(Timed, map(statistics.median, runs), results))


def run(*command: object, **keywords: Any) -> str:
    words = list(map(str, command))
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **keywords).stdout


def ffmpeg(*arguments: object) -> None:
    run(*FFMPEG, *arguments)


def separate(video: Path, folder: Path, *options: object, **keywords: Any) -> dict[str, Any]:
    """The command in a process of its own. Returns its report."""
    # An installed package has its bytecode.
    keywords.setdefault("env", dict(os.environ)).pop("PYTHONDONTWRITEBYTECODE", None)
    run(RPCA, "separate", video, "-o", folder, "--overwrite", "--quiet", *options, **keywords)
    return dict(json.loads((folder / "report.json").read_bytes()))


def mebibytes(report: dict[str, Any]) -> int:
    return int(report["peak_memory_bytes"] >> 20)


def versus(work: str, ours: Timed, against: str, theirs: Timed, notes: str = "") -> Row:
    return {
        "work": work,
        "seconds": ours.seconds,
        "against": against,
        "its seconds": theirs.seconds,
        "time ratio": ours.seconds / theirs.seconds,
        "times faster": theirs.seconds / ours.seconds,
        "accuracy and notes": notes,
    }


def print_rows(rows: Iterable[Row]) -> None:
    """A Markdown table, each line as soon as it is measured."""
    for index, row in enumerate(rows):
        print(*markdown([row]).splitlines()[2 if index else 0 :], sep="\n", flush=True)
    print()
