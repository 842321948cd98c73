"""What a source yields, for tests that need no separation."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.opening import open_source
from rpca_cli.media.source import Faults


class Read(NamedTuple):
    # Frames x height x width, with any channels last. Of YUV video, only the luma.
    frames: np.ndarray
    times: list[float]
    numbers: list[int]
    format: FrameFormat
    warnings: str


def read(path, fps=None, channel=None, start=0, threads=1):
    source, faults = open_source(Path(path), fps, channel), Faults()
    kind, frames, timings = source.format, [], []
    for frame in source.lazy_frames(faults, start, threads):
        if frame.timing.number >= start:
            planes = frame.planes
            frames.append(np.stack(planes, axis=-1) if kind.is_rgb else planes[0])
            timings.append(frame.timing)
    warnings = "\n".join([*faults.messages(), *source.warnings])
    times, numbers = [float(t.time) for t in timings], [t.number for t in timings]
    return Read(np.array(frames), times, numbers, kind, warnings)


def noise(*shape, dtype="u2", peak=4000):
    return (np.random.default_rng(shape).random(shape) * peak).astype(dtype)
