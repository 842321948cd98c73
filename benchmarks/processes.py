"""Whole processes, by the clock and by their own CPU time, which a busy machine changes less."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import imageio_ffmpeg

FFMPEG = (imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    mebibytes: float


def cost_of(*command: object, **keywords: Any) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **keywords)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, 0)


def separated(source: object, folder: Path, *options: object, **keywords: Any) -> Cost:
    command = (sys.executable, "-m", "rpca_cli", "separate", source, "-o", folder, "--overwrite")
    cost = cost_of(*command, "--quiet", *options, **keywords)
    peak = json.loads((folder / "report.json").read_bytes())["peak_memory_bytes"]
    return cost._replace(mebibytes=peak / 2**20)


def piped(video: Path, folder: Path, *options: object, times: int = 1) -> Cost:
    """ffmpeg only rewraps the video, and its own time is not counted."""
    feed = [*FFMPEG, "-stream_loop", times - 1, "-i", video, "-c", "copy", "-f", "matroska", "-"]
    with subprocess.Popen(list(map(str, feed)), stdout=subprocess.PIPE) as feeder:
        return separated("-", folder, *options, stdin=feeder.stdout)


def medians(*works: Callable[[], Cost], rounds: int = 3) -> list[Cost]:
    """The works take turns."""
    runs = [[work() for work in works] for _ in range(int(os.environ.get("ROUNDS", rounds)))]
    return [
        Cost(*map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)
    ]


def compared(work: str, ours: Cost, against: str, theirs: Cost) -> dict[str, Any]:
    row: dict[str, Any] = {"work": work, "against": against}
    for name, own, other in zip(("seconds", "CPU seconds", "MiB"), ours, theirs, strict=True):
        row[name] = f"{own:.1f} / {other:.1f} = {own / other:.2f}" if other else f"{own:.1f}"
    return row
