"""The same input and settings give the same events, boxes and masks, whatever is written."""

import os
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import InputError, separate
from rpca_cli.scenes import Scene
from rpca_cli.separation.foreground.segmenter import Segmenter
from tests.footage import encode, filmed, watch
from tests.support import read_json

H264 = ("-g", 20, "-preset", "ultrafast", "-crf", 20, "-pix_fmt", "yuv420p")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Noisy, mostly quiet, and larger than the working grid: with specks, and one visitor."""
    folder, random = tmp_path_factory.mktemp("night"), np.random.default_rng(0)
    looks = filmed(Scene(720, 400, 7, walkers=(), noise=3))[0]
    frames = looks[random.integers(0, len(looks), 160)]
    for number in (*range(12, 16), 40, 41, 43, *range(130, 150, 3)):
        cv2.circle(frames[number], (40 + 4 * number, 330), 2, (255,) * 3, -1)
    for step, frame in enumerate(frames[70:95]):
        cv2.circle(frame, (100 + 15 * step, 300), 30, (30, 30, 200), -1)
    for name, part in (("whole", frames), ("a", frames[:80]), ("b", frames[80:])):
        encode(part, folder / f"{name}.mp4", *H264)
    separate(folder / "whole.mp4", folder / "fit", outputs="events", save_model=folder / "m.npz")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["file", "several files", "saved model"])
def test_outputs_change_no_result(night, kind):
    inputs = [night / "a.mp4", night / "b.mp4"] if kind == "several files" else night / "whole.mp4"
    options = {"model": night / "m.npz"} if kind == "saved model" else {"window": 100}
    choices = ("events", "events,mask,boxes,html", "events,mask,boxes,background,factors")
    reports = [separate(inputs, each, outputs=each, **options).report for each in choices]

    events = [read_json(f"{each}/events.json")["events"] for each in choices]
    assert events[0] == events[1] == events[2]
    assert (70, 94) in [(each["first_frame"], each["last_frame"]) for each in events[0]]
    assert len({report["motion"]["mean_fraction"] for report in reports}) == 1
    few, many = map(Path, choices[1:])
    assert (few / "boxes.csv").read_text() == (many / "boxes.csv").read_text()
    np.testing.assert_array_equal(*(watch(f / "mask.mkv", "gray").frames for f in (few, many)))


@pytest.mark.slow
def test_finishing_only_the_rows_that_were_looked_at_changes_no_mask(night, monkeypatch):
    separate(night / "whole.mp4", "bands", outputs="mask")
    band, everything = Segmenter._band, [(slice(0, 10**6), slice(0, 10**6))]
    monkeypatch.setattr(Segmenter, "_band", lambda segmenter, _: band(segmenter, everything))
    separate(night / "whole.mp4", "whole", outputs="mask")
    bands, whole = (watch(f"{name}/mask.mkv", "gray").frames for name in ("bands", "whole"))
    assert whole.any()
    np.testing.assert_array_equal(bands, whole)


def test_a_file_is_said_to_have_changed_only_if_it_has(night):
    Path("in.mp4").write_bytes((night / "whole.mp4").read_bytes())

    def replace_it(stage, done, total):
        if (stage, done) == ("surveying", total):
            Path("next.mp4").write_bytes((night / "a.mp4").read_bytes())
            os.replace("next.mp4", "in.mp4")  # noqa: PTH105

    with pytest.raises(InputError, match="changed while it was read"):
        separate("in.mp4", "out", outputs="background", progress=replace_it)
