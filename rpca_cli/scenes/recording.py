"""Writes a scene as files. `python -m rpca_cli.scenes.recording FOLDER` remakes the samples."""

import sys
from dataclasses import replace
from pathlib import Path

from rpca_cli.media.frames import BT709, Timing
from rpca_cli.media.pictures import from_array
from rpca_cli.media.writing import Encoding, VideoWriter
from rpca_cli.scenes.scene import SAMPLES, Scene

FILES = ("video.mp4", "background.mp4", "truth.mkv")
_CRF = {"video.mp4": 16, "background.mp4": 6}


def record(scene: Scene, folder: Path) -> Path:
    """Write the video, its true background and its true mask. Returns the video's path."""
    folder.mkdir(parents=True, exist_ok=True)
    writers: dict[str, VideoWriter] = {}
    for number, shot in enumerate(scene.shots()):
        for name, picture in zip(FILES, shot, strict=True):
            pixels, kind = from_array(picture)
            if name not in writers:
                writers[name] = VideoWriter(
                    folder / name, replace(kind, transfer=BT709), Encoding(crf=_CRF.get(name, 0))
                )
            writers[name].write(pixels, Timing(number, number * kind.time_base, kind.time_base))
    for writer in writers.values():
        writer.finish()
    return folder / FILES[0]


if __name__ == "__main__":
    for name, sample in SAMPLES.items():
        record(sample, Path(sys.argv[1]) / name)
