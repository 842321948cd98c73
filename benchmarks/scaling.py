"""Time and memory against length and size: `python -m benchmarks.scaling VIDEO PLOT.png`."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.job_speed import codecs_alone
from benchmarks.measuring import ffmpeg, in_turns, mebibytes, print_rows, separate
from rpca_cli.outputs.formats import Row
from rpca_cli.outputs.plots import Curves, Panel, write_figure

_BY_LENGTH = [("640x360", frames, ()) for frames in (600, 1800, 6000)]
_BY_SIZE = [(size, 300, ()) for size in ("640x360", "1280x720", "1920x1080", "3840x2160")]
_LIMITED = [
    ("1920x1080", 9000, ("--max-memory", "2G")),
    ("1920x1080", 300, ("--max-memory", "1G", "--method", "alm")),
]


def measure(source: Path, scratch: Path) -> Iterator[Row]:
    """Each clip is the source's first 300 frames, resized and repeated, at 30 a second."""
    for size, frames, options in (*_BY_LENGTH, *_BY_SIZE, *_LIMITED):
        piece, clip = scratch / f"{size}.mp4", scratch / "clip.mp4"
        if not piece.exists():
            shape = ("-vf", f"setpts=N/30/TB,scale={size}", "-r", 30, "-frames:v", 300, "-an")
            ffmpeg("-stream_loop", -1, "-i", source, *shape, "-preset", "veryfast", piece)
        ffmpeg("-stream_loop", frames // 300 - 1, "-i", piece, "-c", "copy", clip)
        ours, codecs = in_turns(
            partial(separate, clip, scratch / "out", *options),
            partial(codecs_alone, piece, scratch),
            rounds=1,
        )
        yield {
            "size": size,
            "frames": ours.result["input"]["frames"],
            "options": " ".join(options),
            "seconds": ours.seconds,
            "time a frame, over ffmpeg's": ours.seconds / (codecs.seconds * frames / 300),
            "peak MiB": mebibytes(ours.result),
        }


def panels(rows: list[Row]) -> Iterator[Panel]:
    by_length, by_size = rows[: len(_BY_LENGTH)], rows[len(_BY_LENGTH) : -len(_LIMITED)]
    pixels = [int(row["size"].split("x")[0]) * int(row["size"].split("x")[1]) for row in by_size]
    for axis, places, label, chosen in (
        ("frames", [row["frames"] for row in by_length], "640x360", by_length),
        ("pixels", pixels, "300 frames", by_size),
    ):
        for unit in ("seconds", "peak MiB"):
            values = [row[unit] for row in chosen]
            in_step = [values[0] * place / places[0] for place in places]
            curves = {label: (places, values), "in proportion": (places, in_step)}
            yield Curves(f"{unit} against {axis}", axis, unit, curves, log_x=True)


if __name__ == "__main__":
    measured: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        for row in measure(Path(sys.argv[1]), Path(folder)):
            print(row, file=sys.stderr)
            measured.append(row)
    print_rows(measured)
    write_figure(Path(sys.argv[2]), list(panels(measured)), "rpca separate", columns=2)
