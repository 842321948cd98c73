"""One pass through a pipe: `python -m benchmarks.streams DATA [speed] [memory] [masks]`"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.measuring import FFMPEG, in_turns, mebibytes, print_rows, separate, versus
from benchmarks.quality import clips_in, halves, mean
from rpca_cli import evaluate
from rpca_cli.outputs.formats import Row

_VIDEO = "formats/traffic_720p.mp4"


def piped(video: Path, folder: Path, *options: object, times: int = 1) -> dict[str, Any]:
    """ffmpeg only rewraps the video."""
    feed = [*FFMPEG, "-stream_loop", times - 1, "-i", video, "-c", "copy", "-f", "matroska", "-"]
    with subprocess.Popen(list(map(str, feed)), stdout=subprocess.PIPE) as feeder:
        return separate(Path("-"), folder, *options, stdin=feeder.stdout)


def speed(data: Path, out: Path) -> Iterator[Row]:
    video = data / _VIDEO
    pipe, file = in_turns(partial(piped, video, out), partial(separate, video, out), rounds=3)
    notes = f"{mebibytes(pipe.result)} MiB"
    yield versus(f"{video.name} through a pipe", pipe, "from its file", file, notes)


def memory(data: Path, out: Path) -> Iterator[Row]:
    job = partial(piped, data / _VIDEO, out)
    tenfold, once = in_turns(partial(job, times=10), job, rounds=1)
    notes = f"{mebibytes(tenfold.result)} MiB against {mebibytes(once.result)}"
    yield versus("the stream ten times over", tenfold, "once", once, notes)


def masks(data: Path, out: Path) -> Iterator[Row]:
    clips, scores = clips_in(data / "clips"), {}
    for clip in clips:
        piped(clip / "video.mp4", out, "--outputs", "mask")
        scores[clip] = evaluate(out, clip / "truth.mkv")["f_measure"]
        yield {"through a pipe": clip.name, "F": mean([scores[clip]])}
    for name, group in halves(clips).items():
        yield {"through a pipe": f"mean, {name}", "F": mean(scores[clip] for clip in group)}


if __name__ == "__main__":
    tables = {table.__name__: table for table in (speed, memory, masks)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or tables:
            print_rows(tables[name](Path(sys.argv[1]), Path(scratch) / "out"))
