"""Decoding from a key frame gives the frames and numbers that decoding from the start does."""

import contextlib
from pathlib import Path

import av
import numpy as np
import pytest

from rpca_cli.media.video.decoding import SeekPoint, SeekPoints
from tests.footage import ffmpeg
from tests.media.reading import read


class Unseekable(contextlib.closing):
    """A container whose index is of no use."""

    def __enter__(self):
        return self

    def __getattr__(self, name):
        return getattr(self.thing, name)

    def seek(self, *_, **__):
        raise av.FFmpegError(1, "cannot seek")


@pytest.mark.parametrize("can_seek", [True, False])
@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv"])
def test_a_late_start(name, can_seek, monkeypatch):
    inputs = ("-f", "lavfi", "-i", "testsrc2=s=160x120:d=8", "-f", "lavfi", "-i", "sine=d=8")
    ffmpeg(*inputs, "-g", 20, "-sc_threshold", 0, name)
    if not can_seek:
        real = av.open
        monkeypatch.setattr(av, "open", lambda *a, **k: Unseekable(real(*a, **k)))
    points, whole = SeekPoints(Path(name), 0), read(name)

    found = [points.before(number) for number in (19, 20, 59, 199, 45)]

    assert found[0] == SeekPoint() and [each.skipped for each in found] == [0, 20, 40, 180, 40]
    assert all((each.pts is not None) == can_seek for each in found[1:])
    late = read(name, start=133, threads=2)
    assert (late.numbers, late.times) == (whole.numbers[133:], whole.times[133:])
    assert late.warnings == ""
    np.testing.assert_array_equal(late.frames, whole.frames[133:])
