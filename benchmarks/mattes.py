"""Mattes against the true alpha of generated takes: `python -m benchmarks.mattes [PEER_PYTHON]`.

PEER_PYTHON has PyMatting. The matte's constants were chosen on takes with other seeds.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.measuring import FFMPEG, print_rows, run
from benchmarks.takes import Take, edge_error
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.colour import to_picture
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.formats import Row
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.matting import Matter
from rpca_cli.settings.video import Settings

H264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf", 16, "-pix_fmt", "yuv420p")
PRORES = ("-c:v", "prores", "-pix_fmt", "yuv422p10le")
TAKES = {
    "sharp edges": (Take(), H264),
    "loose hair": (Take(hairs=500), H264),
    "motion blur of 12 pixels": (Take(hairs=200, speed=24), H264),
    "out of focus": (Take(defocus=2.5), H264),
    "colours like the scene's": (Take(hairs=300, speed=8, camouflage=0.5), H264),
    "a soft shadow": (Take(hairs=300, speed=6, shadow=0.15), H264),
    "mixed in linear light": (Take(hairs=300, speed=12, is_linear=True), H264),
    "nearly still, noisy": (Take(hairs=400, speed=0.1, noise=4), H264),
    "10-bit 4:2:2, in ProRes": (Take(hairs=400, speed=8, noise=1), PRORES),
    "grey, noisy, in FFV1": (
        Take(hairs=300, speed=8, noise=4),
        ("-c:v", "ffv1", "-pix_fmt", "gray"),
    ),
}
FIRST_SEED = 100
# In pixels, on each side of the mask's edge. PyMatting is given the best of these for each take.
BANDS = (4, 8, 12)


def filmed(take: Take, codec: tuple[object, ...], path: Path) -> np.ndarray:
    """Writes the take. Returns the true alpha of the frames that show the figure."""
    shots = list(take.shots())
    samples = np.stack([(65535 * shot.picture).round().astype("<u2") for shot in shots])
    raw = path.with_suffix(".raw")
    samples.tofile(raw)
    size = f"{take.width}x{take.height}"
    run(*FFMPEG, "-f", "rawvideo", "-pix_fmt", "rgb48le", "-s", size, "-i", raw, *codec, path)
    return np.stack([shot.alpha for shot in shots[take.empty_frames :]])


def separated(path: Path) -> list[FrameResult]:
    settings, stopwatch = Settings(threads=1), Stopwatch()
    clip = Clip(open_source(path, None, None), settings, stopwatch)
    return list(Pipeline(clip, settings, Needs(pictures=True), stopwatch).run([]))


def ours(results: list[FrameResult], masks: np.ndarray) -> tuple[np.ndarray, float]:
    """The mattes, and the CPU seconds that one takes."""
    matter, alphas = Matter(results[0].frame.format), np.zeros(masks.shape, np.float32)
    frames = [(result.frame.pixels, result.background) for result in results]
    started = time.process_time()
    for alpha, frame, mask in zip(alphas, frames, masks, strict=True):
        for patch in matter.patches(*frame, mask):
            alpha[patch.window] = patch.alpha
    return alphas, (time.process_time() - started) / len(masks)


def trimap(mask: np.ndarray, band: int) -> np.ndarray:
    """0 for background, 1 for unknown and 2 for foreground."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * band + 1,) * 2)
    return cv2.dilate(mask, disc) // 255 + cv2.erode(mask, disc) // 255


def pymatting(
    python: str, results: list[FrameResult], truth: np.ndarray, scratch: Path
) -> tuple[float, float]:
    """Its error with the best band, and the CPU seconds that a frame takes with that."""
    pictures = [to_picture(result.frame.pixels, result.frame.format) for result in results]
    trimaps = [[trimap(result.mask, band) for result in results] for band in BANDS]
    np.savez(scratch / "in.npz", pictures=pictures, trimaps=trimaps)
    alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    script = Path(__file__).parent / "peers/matte.py"
    run(python, script, scratch / "in.npz", scratch / "out.npz", env=os.environ | alone)
    with np.load(scratch / "out.npz") as found:
        errors = [edge_error(alphas, truth) for alphas in found["alphas"]]
        return min(zip(errors, found["seconds"].tolist(), strict=True))


def flicker(alphas: np.ndarray, truth: np.ndarray) -> float:
    """By how much the error changes from frame to frame."""
    return float(np.abs(np.diff(alphas - truth, axis=0)).sum())


def rows(peer: str | None, scratch: Path) -> Iterator[Row]:
    measured = []
    for seed, (name, (take, codec)) in enumerate(TAKES.items(), FIRST_SEED):
        truth = filmed(replace(take, seed=seed), codec, scratch / "take.mkv")
        results = separated(scratch / "take.mkv")[take.empty_frames :]
        masks = np.stack([result.mask for result in results])
        # No hard mask has a smaller error than this one.
        best = np.uint8(255) * (truth > 0.5)
        from_best, (alphas, seconds) = ours(results, best)[0], ours(results, masks)
        hard, soft = edge_error(masks / 255, truth), edge_error(alphas, truth)
        row = {
            "mask": hard,
            "matte": soft,
            "ratio": soft / hard,
            "ratio, best mask": edge_error(from_best, truth) / edge_error(best / 255, truth),
            "flicker ratio": flicker(alphas, truth) / flicker(masks / 255, truth),
            "ms": 1000 * seconds,
        }
        if peer:
            error, seconds = pymatting(peer, results, truth, scratch)
            row |= {"PyMatting": error, "its ms": 1000 * seconds}
        measured.append(row)
        yield {"take": name} | row
    yield {"take": "mean"} | {key: float(np.mean([each[key] for each in measured])) for key in row}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, one_thread_per_library():
        print_rows(rows(sys.argv[1] if sys.argv[1:] else None, Path(folder)))
