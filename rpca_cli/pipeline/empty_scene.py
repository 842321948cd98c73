"""The scene with nothing in it, from a picture or a video."""

import contextlib
import itertools
import math
from pathlib import Path

from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.names import VIDEO_SUFFIXES
from rpca_cli.media.opening import open_source
from rpca_cli.media.pictures import fitted_to, read_frame
from rpca_cli.media.source import Faults
from rpca_cli.separation.order import order_statistic
from rpca_cli.signals import stop_if_told

# Frames: enough for a median to shed noise and a passer-by, and the opening that they come from.
_SAMPLED, _OPENING = 15, 3000


def read_empty_scene(path: Path, like: FrameFormat, channel: int | None) -> Pixels:
    """A picture as it is; of a video or a folder of pictures, each pixel's median."""
    if path.suffix.lower() not in VIDEO_SUFFIXES | {".npy"} and not path.is_dir():
        return read_frame(path, like, channel)
    source = open_source(path, None, channel)
    source.match_colours(like)
    stride = math.ceil(min(source.estimated_frames or _OPENING, _OPENING) / _SAMPLED)
    frames = []
    with contextlib.closing(source.lazy_frames(Faults())) as lazy:
        for _, pixels in itertools.islice(lazy, 0, _SAMPLED * stride, stride):
            stop_if_told()
            frames.append(fitted_to(like, pixels(), source.format, path))
    return order_statistic(frames, len(frames) // 2)
