"""Quiet frames are passed over, and no event is lost."""

import threading
from threading import get_ident

import cv2
import numpy as np
import pytest

from rpca_cli import separate
from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.video_file import VideoSource
from rpca_cli.pipeline import passes
from rpca_cli.pipeline.queues import one_ahead
from rpca_cli.scenes.scene import Scene
from rpca_cli.separation.foreground.masks import MaskMaker
from rpca_cli.separation.foreground.parameters import DEFAULTS
from rpca_cli.separation.foreground.small_things import speck_variance
from rpca_cli.separation.grids import Grids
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


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (calls.append(1), real(*given))[1])
    return calls


def test_events_need_few_frames_twice(night, monkeypatch):
    converted, masked = (
        counted(monkeypatch, VideoSource, "_pixels"),
        counted(monkeypatch, MaskMaker, "weighed"),
    )
    report = separate(night, "out", outputs="events,frames,mask", min_area=6).report

    events = read_json("out/events.json")["events"]
    assert [(e["first_frame"], e["last_frame"]) for e in events] == [each[:2] for each in VISITS]
    assert report["input"]["frames"] == len(watch("out/mask.mkv", "gray").frames) == 700
    assert len(masked) < 700 / 3 and len(converted) == len(masked)


def test_skipping_changes_no_mask(night, monkeypatch):
    separate(night, "skipped", outputs="mask")
    monkeypatch.setattr("rpca_cli.pipeline.splitting.quiet_frames", lambda *_: set())
    separate(night, "whole", outputs="mask")
    skipped, whole = (watch(f"{name}/mask.mkv", "gray").frames for name in ("skipped", "whole"))
    np.testing.assert_array_equal(skipped.any(axis=(1, 2)), whole.any(axis=(1, 2)))
    assert (skipped != whole).sum() <= 0.01 * (whole > 0).sum()


def test_frames_kept_from_the_survey_give_the_same_events(monkeypatch):
    encode(filmed(Scene(960, 540, 50))[0], "big.mp4", "-preset", "ultrafast", "-pix_fmt", "yuv420p")
    converted = counted(monkeypatch, VideoSource, "_pixels")
    separate("big.mp4", "kept", outputs="events")
    with_keeping = len(converted)
    monkeypatch.setattr("rpca_cli.pipeline.memory._MOST_KEPT_BYTES", 0)
    separate("big.mp4", "read", outputs="events")

    assert with_keeping < (len(converted) - with_keeping) / 2
    assert read_json("kept/events.json")["events"] == read_json("read/events.json")["events"] != []


def test_an_odd_size_can_be_padded_for_browsers():
    np.save("odd.npy", filmed(Scene(65, 49, 8))[0])
    separate("odd.npy", "out", even=True)
    seen = watch("out/background.mp4")
    assert seen.frames.shape[1:3] == (50, 66) and "yuv420p" in seen.description
    assert watch("out/mask.mkv", "gray").frames.shape[1:] == (49, 65)


def test_a_survey_that_runs_ahead_changes_no_event(monkeypatch):
    encode(filmed(Scene(960, 540, 60))[0], "big.mp4", "-preset", "ultrafast", "-pix_fmt", "yuv420p")
    ahead, callers = counted(monkeypatch, passes, "one_ahead"), set()
    for threads in (1, 2):
        options = {"outputs": "events", "window": 20, "threads": threads, "max_memory": "4G"}
        separate("big.mp4", str(threads), progress=lambda *_: callers.add(get_ident()), **options)

    assert len(ahead) == 1 and callers == {get_ident()}
    assert read_json("1/events.json")["events"] == read_json("2/events.json")["events"] != []


def test_an_item_that_is_made_ahead_can_be_abandoned():
    def endless(progress):
        yield "first"
        while True:
            progress("surveying", 0, None)

    items = one_ahead(endless, lambda *_: None)
    assert next(items) == "first"
    items.close()
    assert not [each for each in threading.enumerate() if each.name.startswith("rpca-survey")]


def test_a_speck_in_the_dark_must_stand_out_of_the_noise_there():
    grids, contrast, noise = Grids(FrameFormat(1920, 1080)), np.array([20.0, 50.0]), 2.0
    floors = np.square(DEFAULTS.luma_floor * contrast)
    lowered = speck_variance(noise + floors, contrast, grids, DEFAULTS)
    np.testing.assert_allclose(lowered, noise + floors / 16)
