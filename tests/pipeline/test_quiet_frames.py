"""Quiet frames are passed over, and no event is lost."""

import cv2
import numpy as np
import pytest

from rpca_cli import separate
from rpca_cli.scenes import Scene
from rpca_cli.separation.foreground.segmenter import Segmenter
from tests.footage import encode, filmed, watch
from tests.support import read_json

VISITS = [(150, 169, 9, 40), (400, 402, 2, 250), (690, 699, 6, 100)]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    frames = np.tile(filmed(Scene(320, 240, 4, walkers=()))[0], (175, 1, 1, 1))
    for first, last, radius, level in VISITS:
        for step, frame in enumerate(frames[first : last + 1]):
            cv2.circle(frame, (60 + 9 * step, 190), radius, (level,) * 3, -1)
    path = tmp_path_factory.mktemp("night") / "night.mp4"
    return encode(frames, path, "-g", 50, "-preset", "veryfast", "-pix_fmt", "yuv420p")


@pytest.mark.slow
def test_few_frames_of_a_quiet_night_are_segmented(night, monkeypatch):
    examined, segment = [], Segmenter.segment

    def counted(self, predictions):
        examined.extend(each for each in predictions if not each.is_quiet)
        return segment(self, predictions)

    monkeypatch.setattr(Segmenter, "segment", counted)
    options = {"outputs": "events,frames,mask", "min_area": 6, "any_foreground": True}
    report = separate(night, "out", **options).report

    events = read_json("out/events.json")["events"]
    assert [(e["first_frame"], e["last_frame"]) for e in events] == [each[:2] for each in VISITS]
    assert report["input"]["frames"] == len(watch("out/mask.mkv", "gray").frames) == 700
    assert 30 < len(examined) < 700 / 3


@pytest.mark.slow
def test_skipping_changes_no_mask(night, monkeypatch):
    separate(night, "skipped", outputs="mask")
    monkeypatch.setattr("rpca_cli.separation.background.fitting.like_their_samples", lambda *_: {})
    separate(night, "whole", outputs="mask")
    skipped, whole = (watch(f"{name}/mask.mkv", "gray").frames for name in ("skipped", "whole"))
    np.testing.assert_array_equal(skipped.any(axis=(1, 2)), whole.any(axis=(1, 2)))
    assert (skipped != whole).sum() <= 0.01 * (whole > 0).sum()


def test_an_odd_size_can_be_padded_for_browsers():
    np.save("odd.npy", filmed(Scene(65, 49, 8))[0])
    separate("odd.npy", "out", even=True)
    seen = watch("out/background.mp4")
    assert seen.frames.shape[1:3] == (50, 66) and "yuv420p" in seen.description
    assert watch("out/mask.mkv", "gray").frames.shape[1:] == (49, 65)
