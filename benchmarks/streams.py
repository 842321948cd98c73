"""One pass through a pipe: `python -m benchmarks.streams DATA [speed] [memory] [masks]`"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measuring import print_rows
from benchmarks.processes import compared, medians, piped, separated
from benchmarks.quality import clips_in, halves, mean
from rpca_cli import evaluate
from rpca_cli.results.reports.tables import Row

_VIDEO = "formats/traffic_720p.mp4"


def speed(data: Path, out: Path) -> Iterator[Row]:
    video = data / _VIDEO
    pipe, file = medians(partial(piped, video, out), partial(separated, video, out))
    yield compared(f"{video.name} through a pipe", pipe, "from its file", file)


def memory(data: Path, out: Path) -> Iterator[Row]:
    job = partial(piped, data / _VIDEO, out)
    yield compared("the stream ten times over", job(times=10), "once", job())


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
