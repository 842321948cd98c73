"""Jobs on particular footage: a long clip, a moving camera, and the papers' own methods."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measuring import Timed, ffmpeg, in_turns, mebibytes, separate, versus
from rpca_cli import evaluate
from rpca_cli.outputs.formats import Row


def ten_times_over(clip: Path, scratch: Path) -> Iterator[Row]:
    video, long = clip / "video.mp4", scratch / "long.mp4"
    ffmpeg("-stream_loop", 9, "-i", video, "-c", "copy", long)
    tenfold, once = in_turns(
        *(partial(separate, each, scratch / "out") for each in (long, video)), rounds=1
    )
    peaks = mebibytes(tenfold.result), mebibytes(once.result)
    notes = "{} MiB against {}: {:.2f}".format(*peaks, peaks[0] / peaks[1])
    yield versus(f"{clip.name} ten times over", tenfold, "once", once, notes)


def moving_camera(video: Path, scratch: Path) -> Iterator[Row]:
    """The same footage through a 480p frame that stands still, or pans to and fro."""
    fixed, panned, long = (scratch / f"{name}.mp4" for name in ("fixed", "panned", "long"))
    for clip, left in ((fixed, "213"), (panned, "213-213*cos(2*PI*n/200)")):
        view = f"crop=854:480:'{left}':120"
        ffmpeg("-i", video, "-an", "-vf", view, "-frames:v", 200, "-preset", "veryfast", clip)
    ffmpeg("-stream_loop", 9, "-i", panned, "-c", "copy", long)
    job = partial(separate, folder=scratch / "out")
    moving, still = in_turns(partial(job, panned), partial(job, fixed), rounds=3)
    cameras = (timed.result["windows"][0]["camera"] for timed in (moving, still))
    notes = "taken for {} and {}".format(*cameras)
    yield versus("a pan, 200 frames at 480p", moving, "the camera held still", still, notes)
    (tenfold,) = in_turns(partial(job, long), rounds=1)
    notes = f"{mebibytes(tenfold.result)} MiB against {mebibytes(moving.result)}"
    yield versus("the pan ten times over", tenfold, "once", moving, notes)


def as_published(clip: Path, scratch: Path) -> Iterator[Row]:
    def solve_stage(*options: object) -> Timed:
        options = ("--outputs", "mask", "--variant", "paper", *options)
        report = separate(clip / "video.mp4", scratch / "out", *options)
        score = evaluate(scratch / "out", clip / "truth.mkv")["f_measure"]
        return Timed(report["timings"]["solve"], f"{score:.3f}")

    whole, part = in_turns(solve_stage, partial(solve_stage, "--subsample", 0.2), rounds=3)
    work = f"the solve stage of `--variant paper --subsample 0.2`, {clip.name}"
    yield versus(work, part, "the full solve", whole, f"F {part.result} and {whole.result}")
