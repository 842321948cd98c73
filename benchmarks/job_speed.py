"""Whole processes against the codecs alone, and against OpenCV."""

import math
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from benchmarks.measuring import RPCA, SAMPLE, ffmpeg, in_turns, mebibytes, run, separate, versus
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.formats import Row
from rpca_cli.settings.video import DEFAULT_OUTPUTS

_H264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf", 18)


def codecs_alone(video: Path, scratch: Path) -> None:
    ffmpeg(
        *("-i", video, "-an", *_H264, scratch / "first.mp4", "-an", *_H264, scratch / "second.mp4"),
        *("-an", "-vf", "format=gray,lut=y='if(gt(val,200),255,0)'"),
        *("-c:v", "ffv1", scratch / "mask.mkv"),
    )


def decoding_alone(video: Path) -> None:
    ffmpeg("-i", video, "-an", "-f", "null", "-")


def psnr(coded: Path, exact: Path) -> float:
    """In decibels, over all planes of all frames."""
    pairs = zip(*(open_source(each).frames() for each in (coded, exact)), strict=True)
    errors = [cv2.norm(a.pixels, b.pixels, cv2.NORM_L2SQR) / a.pixels.size for a, b in pairs]
    return 10 * math.log10(255**2 / statistics.mean(errors))


def picture_quality(video: Path, scratch: Path) -> Iterator[str]:
    """Of our two H.264 streams, and of the same pictures under the peer's settings."""
    separate(video, scratch / "out")
    separate(video, scratch / "exact", "--lossless")
    for name in ("background", "foreground"):
        ours, exact, theirs = (
            scratch / path for path in (f"out/{name}.mp4", f"exact/{name}.mkv", "first.mp4")
        )
        ffmpeg("-i", exact, *_H264, "-fps_mode", "passthrough", theirs)
        sizes = " against ".join(f"{each.stat().st_size / 1e6:.1f}" for each in (ours, theirs))
        yield f"{name} {psnr(ours, exact):.1f} dB against {psnr(theirs, exact):.1f}, {sizes} MB"


def whole_jobs(video: Path, scratch: Path) -> Iterator[Row]:
    job = partial(separate, video, scratch / "out")
    default, codecs, events, still, decoding = in_turns(
        job,
        partial(codecs_alone, video, scratch),
        partial(job, "--outputs", "events"),
        partial(job, "--outputs", "still"),
        partial(decoding_alone, video),
        rounds=3,
    )
    stages = ", ".join(f"{name} {time:.1f}" for name, time in default.result["timings"].items())
    notes = "; ".join(
        [f"{mebibytes(default.result)} MiB", *picture_quality(video, scratch), stages]
    )
    yield versus(f"`rpca separate`, {video.name}", default, "ffmpeg alone", codecs, notes)
    for name, timed in (("events", events), ("still", still)):
        notes = f"{mebibytes(timed.result)} MiB"
        yield versus(f"`--outputs {name}`", timed, "ffmpeg decoding it", decoding, notes)


def masks_and_page(video: Path, scratch: Path) -> Iterator[Row]:
    job = partial(separate, video, scratch / "out")
    mog2 = Path(__file__).with_name("peers") / "mog2.py"
    default, no_page, mask, opencv = in_turns(
        job,
        partial(job, "--outputs", ",".join(set(DEFAULT_OUTPUTS) - {"html"})),
        partial(job, "--outputs", "mask"),
        partial(run, sys.executable, mog2, video, scratch / "mog2.mkv"),
        rounds=3,
    )
    yield versus(f"`rpca separate`, {video.name}", default, "without report.html", no_page)
    notes = f"{mebibytes(mask.result)} MiB"
    yield versus("`--outputs mask`", mask, "a MOG2 script", opencv, notes)


def start_up(scratch: Path) -> Iterator[Row]:
    job = partial(separate, SAMPLE, scratch / "out")

    def first_run() -> None:
        job(env=os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)})

    warm, cold, codecs, helping, typer = in_turns(
        job,
        first_run,
        partial(codecs_alone, SAMPLE, scratch),
        partial(run, RPCA, "--help"),
        partial(run, sys.executable, "-c", "import typer, typer.rich_utils"),
        rounds=5,
    )
    yield versus("a warm run on the street sample", warm, "ffmpeg alone", codecs)
    yield versus("the first run, which compiles", cold, "a warm run", warm)
    yield versus("`rpca --help`", helping, "importing Typer", typer)
