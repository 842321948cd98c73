"""Makes and reads videos with an ffmpeg that shares no code with ours."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg
import numpy as np


def ffmpeg(*arguments, stdin=None):
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-hide_banner", "-y", *map(str, arguments)]
    result = subprocess.run(command, input=stdin or b"", capture_output=True, check=False)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result


class Seen(NamedTuple):
    frames: np.ndarray
    # From the first frame on.
    times: np.ndarray
    # What ffmpeg says of the first frame: its layout, aspect and colour tags.
    description: str


def watch(path, layout="rgb24"):
    """Every frame as a player shows it: upright, and by the file's colour tags."""
    result = ffmpeg(
        *("-i", f"file:{Path(path).absolute()}", "-map", "0:V:0", "-fps_mode", "passthrough"),
        *("-vf", "showinfo,scale=flags=accurate_rnd+full_chroma_int"),
        *("-f", "rawvideo", "-pix_fmt", layout, "-"),
    )
    log = result.stderr.decode(errors="replace")
    width, height = map(int, re.search(r" s:(\d+)x(\d+)", log).groups())
    times = np.array(re.findall(r"pts_time:(\S+)", log), float)
    samples = np.frombuffer(result.stdout, "<u2" if layout.endswith("le") else np.uint8)
    frames = samples.reshape(len(times), height, width, -1)
    description = re.search(r"n: +0 pts:.*?color_range[^\n]*", log, re.DOTALL)[0]
    return Seen(frames[..., 0] if frames.shape[3] == 1 else frames, times - times[0], description)


def encode(frames, path, *options):
    """Write RGB frames at 25 a second."""
    size = f"{frames.shape[2]}x{frames.shape[1]}"
    source = ("-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", 25, "-i", "-")
    ffmpeg(*source, *options, f"file:{path}", stdin=frames.tobytes())
    return Path(path)


def filmed(scene):
    """A scene's pictures, true backgrounds and true masks."""
    return tuple(np.stack(part) for part in zip(*scene.shots(), strict=True))


def f_measure(found, truth):
    found, truth = found > 127, truth > 127
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())
