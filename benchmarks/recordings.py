"""Long, mostly quiet recordings with real noise, against ffmpeg's decoding and DVR-Scan."""

import json
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import av
import numpy as np

from benchmarks.job_speed import decoding_alone
from benchmarks.measuring import RPCA, Timed, ffmpeg, in_turns, mebibytes, run, separate, versus
from rpca_cli.outputs.formats import Row

# In the data folder: the script that makes the night.
NIGHT = "bench/night.py"
# Of each clip: the frame at which the quiet loop begins, 50 before someone comes in.
_QUIET_UNTIL = {"office": 530, "pedestrians": 250}


def write_night(data: Path, scratch: Path) -> Path:
    if not (path := scratch / "night.mp4").exists():
        run(sys.executable, data / NIGHT, path)
    return path


def write_like_the_night(path: Path, pictures: Iterable[np.ndarray]) -> Path:
    """With its encoder's settings. The pictures are yuv420p."""
    with av.open(str(path), "w") as video:
        stream = video.add_stream("libx264", 25, {"crf": "21", "preset": "veryfast", "g": "50"})
        for number, picture in enumerate(pictures):
            if not number:
                stream.height, stream.width = len(picture) * 2 // 3, picture.shape[1]
            video.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "yuv420p")))
        video.mux(stream.encode())
    return path


def pictures_of(video: Path) -> Iterator[np.ndarray]:
    with av.open(str(video)) as source:
        yield from (frame.to_ndarray(format="yuv420p") for frame in source.decode(video=0))


def events_of(video: Path, folder: Path, *options: object) -> tuple[list[dict], int]:
    """With the peak memory."""
    report = separate(video, folder, *options)
    return json.loads((folder / "events.json").read_bytes())["events"], mebibytes(report)


def _scans(name: str, video: Path, python: Path, *choices: tuple[str, ...]) -> Iterator[Row]:
    *ours, theirs, decoding = in_turns(
        *(partial(events_of, video, video.with_name("out"), *options) for options in choices),
        partial(run, python, "-m", "dvr_scan", "-i", video, "--scan-only", "--quiet"),
        partial(decoding_alone, video),
        rounds=3,
    )
    for options, timed in zip(choices, ours, strict=True):
        events, peak = timed.result
        spans = ", ".join(f"{each['first_frame']}-{each['last_frame']}" for each in events)
        work, notes = f"{name}, `{' '.join(options)}`", f"events {spans}; {peak} MiB"
        yield versus(work, timed, "ffmpeg decoding it", decoding, notes)
    notes = f"{theirs.result.count(':') // 4} events"
    yield versus(f"{name}, DVR-Scan", theirs, "ffmpeg decoding it", decoding, notes)


def night(data: Path, python: Path, scratch: Path) -> Iterator[Row]:
    events = "--outputs", "events"
    choices = events, ("--outputs", "events,clips,html"), (*events, "--quick")
    yield from _scans("the night", write_night(data, scratch), python, *choices)


def long_night(data: Path, scratch: Path) -> Iterator[Row]:
    """Its first five quiet loops, over and over, and then the night."""
    whole, quiet, video = write_night(data, scratch), scratch / "quiet.mp4", scratch / "long.mp4"
    ffmpeg("-i", whole, "-frames:v", 900, "-c", "copy", quiet)
    (parts := scratch / "parts.txt").write_text("file quiet.mp4\n" * 45 + "file night.mp4\n")
    ffmpeg("-f", "concat", "-i", parts, "-c", "copy", video)
    ours, decoding = in_turns(
        partial(events_of, video, scratch / "out", "--outputs", "events", "--quick"),
        partial(decoding_alone, video),
        rounds=1,
    )
    notes = f"{len(ours.result[0])} events; {ours.result[1]} MiB"
    work = "the night after 27 quiet minutes, `--outputs events --quick`"
    yield versus(work, ours, "ffmpeg decoding it", decoding, notes)


def others(data: Path, python: Path, scratch: Path) -> Iterator[Row]:
    """Played back and forth like the night: 6,000 frames, with three visits."""
    for name, edge in _QUIET_UNTIL.items():
        pictures = list(pictures_of(data / "clips" / name / "video.mp4"))
        quiet = [*range(edge, edge - 90, -1), *range(edge - 90, edge)]
        visit = [*range(edge, edge + 100), *range(edge + 100, edge, -1)]
        order = (quiet * 7 + visit + quiet * 3) * 3
        video = write_like_the_night(scratch / f"{name}.mp4", (pictures[n] for n in order))
        yield from _scans(name, video, python, ("--outputs", "events"))


def split(data: Path, scratch: Path) -> Iterator[Row]:
    """One video on a cluster of two workers with a thread each, and of one."""
    from distributed import LocalCluster

    video = scratch / "long.mp4"
    ffmpeg("-stream_loop", 6, "-i", data / "clips/highway/video.mp4", "-c", "copy", video)

    def on_workers(count: int) -> Timed:
        with LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address=None) as cluster:
            command = RPCA, "batch", video, "-o", scratch / "batch", "--overwrite", "--quiet"
            work = partial(run, *command, "--scheduler", cluster.scheduler_address)
            return in_turns(work, rounds=1)[0]

    two, one, local = in_turns(
        partial(on_workers, 2),
        partial(on_workers, 1),
        partial(separate, video, scratch / "out"),
        rounds=3,
    )
    yield versus(
        "highway seven times over, four windows, split over two workers", two, "one worker", one
    )
    yield versus("the same", two, "`rpca separate` on both cores", local)
