"""Frames that hardly change are decoded once and share a mask, and no event is lost."""

import time

import cv2
import numpy as np
import pytest

from rpca_cli import InputError, separate
from rpca_cli.pipeline import sources
from rpca_cli.pipeline.windows import Window
from rpca_cli.scenes import Scene
from rpca_cli.separation.foreground import changes
from rpca_cli.separation.foreground.changes import ChangeLog
from rpca_cli.separation.foreground.segmenter import Segmenter
from rpca_cli.separation.grids import Sample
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
        examined.extend(each for each in predictions if not each.frame.is_repeat)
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
    monkeypatch.setattr(ChangeLog, "_compared", lambda *_: (None, None))
    separate(night, "whole", outputs="mask")
    skipped, whole = (watch(f"{name}/mask.mkv", "gray").frames for name in ("skipped", "whole"))
    np.testing.assert_array_equal(skipped.any(axis=(1, 2)), whole.any(axis=(1, 2)))
    assert (skipped != whole).sum() <= 0.01 * (whole > 0).sum()


def decoded_again(monkeypatch):
    numbers, pixels = [], sources._Reader.pixels
    monkeypatch.setattr(sources._Reader, "pixels", lambda r, n: numbers.append(n) or pixels(r, n))
    return numbers


@pytest.mark.slow
def test_most_frames_are_decoded_once_and_the_room_for_them_changes_no_mask(night, monkeypatch):
    again = decoded_again(monkeypatch)
    separate(night, "kept", outputs="mask", window=350)
    assert len(again) < 700 / 5

    again.clear()
    made = ChangeLog.__init__
    monkeypatch.setattr(ChangeLog, "__init__", lambda *given: made(*given[:-1], 0))
    separate(night, "not", outputs="mask", window=350, threads=1)
    assert set(range(150, 170)) <= set(again)
    kept, other = (watch(f"{name}/mask.mkv", "gray").frames for name in ("kept", "not"))
    np.testing.assert_array_equal(kept, other)


@pytest.mark.slow
def test_the_model_catches_what_the_first_pass_let_through(night, monkeypatch):
    monkeypatch.setattr(changes, "MARGIN", 50)
    separate(night, "out", outputs="events", any_foreground=True)
    events = read_json("out/events.json")["events"]
    assert [(e["first_frame"], e["last_frame"]) for e in events] == [each[:2] for each in VISITS]


@pytest.mark.slow
def test_a_job_that_fails_does_not_sample_the_next_window_to_its_end(long_clip, monkeypatch):
    seen, see = [], ChangeLog.see

    def slowly(log, frame, samples):
        seen.append(frame.timing.number)
        time.sleep(0.05 * (frame.timing.number > 1200))
        see(log, frame, samples)

    def fail(*_):
        raise InputError("Enough.")

    monkeypatch.setattr(ChangeLog, "see", slowly)
    monkeypatch.setattr(Window, "thin_out", fail)
    monkeypatch.setattr(ChangeLog, "is_quiet", lambda _: True)
    with pytest.raises(InputError, match="Enough"):
        separate(long_clip, "out", outputs="events", window=1200, threads=2)
    assert 1199 <= max(seen) < 2000


def test_thinning_keeps_the_samples_around_a_change_of_light():
    views = np.zeros((160, 30, 40), np.float32)
    views[101:103] = 0.5
    samples = [Sample(n, view, None, view, thumbnail=view) for n, view in enumerate(views)]
    window = Window(0, 160, False, samples, 160)
    window.thin_out()
    kept = [sample.number for sample in window.samples]
    assert {100, 101, 102, 103} <= set(kept)
    assert window.own_samples == len(kept) < 55
    assert np.diff(kept).max() == 4


def test_an_odd_size_can_be_padded_for_browsers():
    np.save("odd.npy", filmed(Scene(65, 49, 8))[0])
    separate("odd.npy", "out", even=True)
    seen = watch("out/background.mp4")
    assert seen.frames.shape[1:3] == (50, 66) and "yuv420p" in seen.description
    assert watch("out/mask.mkv", "gray").frames.shape[1:] == (49, 65)
