"""Jobs on particular footage: a quiet night, a moving camera, and the papers' own methods."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.job_speed import decoding_alone
from benchmarks.measuring import Timed, ffmpeg, in_turns, mebibytes, separate, versus
from rpca_cli import evaluate
from rpca_cli.outputs.formats import Row

_RATE, _STRETCH_SECONDS, _STRETCHES, _VISIT_SECONDS = 25, 20, 30, 1


def quiet_night(video: Path, scratch: Path) -> Iterator[Row]:
    """The video's empty scene with sensor noise, crossed by a small box once in each stretch."""
    stretch, night = scratch / "stretch.mp4", scratch / "night.mp4"
    separate(video, scratch / "out", "--outputs", "still")
    visit = f"overlay=x=200+300*(t-10):y=700:enable='gte(t,10)*lt(t,{10 + _VISIT_SECONDS})'"
    scene = "scale=1920:1080,format=yuv420p,loop=-1:1,noise=alls=4:allf=t"
    ffmpeg(
        *("-framerate", _RATE, "-i", scratch / "out/background.png"),
        *("-f", "lavfi", "-i", f"color=0x202020:40x100:r={_RATE}"),
        *("-filter_complex", f"[0]{scene}[scene];[scene][1]{visit}", "-t", _STRETCH_SECONDS),
        *("-preset", "veryfast", "-g", 2 * _RATE, stretch),
    )
    ffmpeg("-stream_loop", _STRETCHES - 1, "-i", stretch, "-c", "copy", night)
    ours, decoding = in_turns(
        partial(separate, night, scratch / "out", "--outputs", "events"),
        partial(decoding_alone, night),
        rounds=3,
    )
    events = json.loads((scratch / "out/events.json").read_bytes())["events"]
    notes = f"{len(events)} events for {_STRETCHES} visits; {mebibytes(ours.result)} MiB"
    work = f"`--outputs events`, {_STRETCHES * _STRETCH_SECONDS // 60} minutes of 1080p, 95% quiet"
    yield versus(work, ours, "ffmpeg decoding it", decoding, notes)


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


def as_published(clip: Path, before: Path | None, scratch: Path) -> Iterator[Row]:
    def solve_stage(*options: object, checkout: Path | None = None) -> Timed:
        folder = scratch / ("old" if checkout else "out")
        options = ("--outputs", "mask", "--variant", "paper", *options)
        report = separate(clip / "video.mp4", folder, *options, checkout=checkout)
        score = evaluate(folder, clip / "truth.mkv")["f_measure"]
        return Timed(report["timings"]["solve"], f"{score:.3f}")

    whole, part, *earlier = in_turns(
        solve_stage,
        partial(solve_stage, "--subsample", 0.2),
        *([partial(solve_stage, checkout=before)] if before else []),
        rounds=3,
    )
    work = f"the solve stage of `--variant paper`, {clip.name}"
    for old in earlier:
        yield versus(work, whole, "the earlier release", old, f"F {whole.result} and {old.result}")
    notes = f"F {part.result} and {whole.result}"
    yield versus(f"{work}, `--subsample 0.2`", part, "the full solve", whole, notes)
