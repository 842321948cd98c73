"""Decoding on several threads gives what one thread gives, damage included."""

from pathlib import Path

import numpy as np
import pytest

from tests.footage import ffmpeg
from tests.media.reading import read


@pytest.mark.parametrize("place", [None, 0.2, 0.7])
@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv", "clip.ts"])
def test_threads_change_no_frame_and_no_warning(name, place):
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=160x120:d=4", "-g", 20, "-threads", 1, name)
    if place is not None:
        content = bytearray(Path(name).read_bytes())
        start = int(place * len(content))
        content[start : start + 2000] = np.random.default_rng(0).bytes(2000)
        Path(name).write_bytes(content)

    alone, together = read(name), read(name, threads=3)

    assert bool(alone.warnings) == (place is not None)
    assert together[1:] == alone[1:]
    np.testing.assert_array_equal(together.frames, alone.frames)
