"""Tiny sequences in the layouts of benchmarks: a bright square crosses a textured scene."""

from pathlib import Path

import numpy as np
from PIL import Image

from tests.footage import encode

COUNT = 20
SCENE = np.random.default_rng(0).integers(60, 90, (48, 64), np.uint8)
LABELS = np.zeros((COUNT, *SCENE.shape), np.uint8)
for number, labels in enumerate(LABELS):
    labels[18:30, 2 * number + 4 : 2 * number + 14] = 255
FRAMES = np.where(LABELS, np.uint8(220), SCENE)


def save_frames(folder, frames=FRAMES, prefix="in"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(Path(folder, f"{prefix}{number:06}.png"))


def save_changedetection(folder, labels=LABELS):
    save_frames(Path(folder, "input"))
    save_frames(Path(folder, "groundtruth"), labels, "gt")
    for name in ("ROI.bmp", "ROI.jpg"):
        Image.fromarray(np.full_like(SCENE, 255)).save(Path(folder, name))
    Path(folder, "temporalROI.txt").write_text(f"1 {COUNT}")


def save_clip(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, frames in (("video.mkv", FRAMES), ("truth.mkv", LABELS)):
        coloured = frames[..., None].repeat(3, 3)
        encode(coloured, Path(folder, name), "-c:v", "ffv1", "-pix_fmt", "gray")
    Image.fromarray(SCENE).save(Path(folder, "background.png"))
