"""--quick decodes only near a change, and says when it cannot."""

from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from rpca_cli import UsageError, separate
from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.opening import open_source
from rpca_cli.scenes import Scene
from rpca_cli.separation.foreground.key_frames import costly, differing
from rpca_cli.separation.grids import Grids
from tests.footage import encode, ffmpeg, filmed
from tests.support import read_json

H264 = ("-g", 25, "-sc_threshold", 0, "-preset", "veryfast", "-pix_fmt", "yuv420p")
# One is in two key frames, and one comes and goes between two.
VISITS = [(190, 229), (504, 521)]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    frames = np.tile(filmed(Scene(256, 192, 5, walkers=()))[0], (150, 1, 1, 1))
    for first, last in VISITS:
        for step, frame in enumerate(frames[first : last + 1]):
            cv2.circle(frame, (30 + 200 * step // (last - first), 150), 16, (20, 20, 90), -1)
    for name, part in (("whole", frames), ("a", frames[:200]), ("b", frames[200:])):
        encode(part, folder / f"{name}.mp4", *H264)
    for number, frame in enumerate(frames):
        time = f"22:14:{number // 25:02}"
        cv2.putText(frame, time, (8, 16), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (255,) * 3, 1)
    encode(frames, folder / "clock.mp4", *H264)
    return folder


def spans(rows):
    return [(each["first_frame"], each["last_frame"]) for each in rows]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["whole"], {}),
        (["clock"], {}),
        (["a", "b"], {}),
        (["whole"], {"start": 110, "end": "29s", "window": 12}),
    ],
)
def test_the_events_are_found_and_the_rest_is_passed_over(night, names, options):
    inputs = [night / f"{name}.mp4" for name in names]
    result = separate(inputs, "out", outputs="events,frames,html,clips", quick=True, **options)
    assert result.warnings == []
    assert spans(read_json("out/events.json")["events"]) == VISITS

    frames = range(110, 725) if options else range(750)
    rows = np.loadtxt("out/frames.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, :2], [(n, n / 25) for n in frames])
    runs = result.report["ignored_frames"]
    assert {run["cause"] for run in runs} == {"passed_over"}
    assert sum(last + 1 - first for first, last in spans(runs)) > 0.7 * len(frames)


@pytest.mark.slow
def test_a_damaged_key_frame_is_examined_and_reported(night):
    data = bytearray((night / "whole.mp4").read_bytes())
    with av.open(night / "whole.mp4") as video:
        key = [each for each in video.demux(video=0) if each.is_keyframe][14]
        data[key.pos + 200 : key.pos + 400] = b"\xff" * 200
    Path("in.mp4").write_bytes(data)
    result = separate("in.mp4", "out", outputs="events", quick=True)
    assert any("damaged" in line and "frame 350" in line for line in result.warnings)
    assert set(VISITS) <= set(spans(read_json("out/events.json")["events"]))


@pytest.mark.slow
def test_another_view_between_key_frames_casts_doubt_on_the_scan(night):
    turned = "vflip=enable='between(n,303,322)',hflip=enable='between(n,303,322)'"
    ffmpeg("-i", night / "whole.mp4", "-vf", turned, *H264, "in.mp4")
    result = separate("in.mp4", "out", outputs="events,html", quick=True)
    assert any("camera that turns" in line for line in result.warnings)
    assert "passed over by --quick" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "outputs", "words"),
    [
        ("in.mp4", "events", "16 key frames"),
        ("in.ts", "events", "MP4, MOV or MKV"),
        ("in.mp4", "events,background", "--outputs events,clips,html"),
    ],
)
def test_where_it_cannot_serve_all_is_read_with_a_warning(clip, name, outputs, words):
    ffmpeg("-i", clip, "-c", "copy", name)
    quick = separate(name, "quick", outputs=outputs, quick=True)
    separate(name, "whole", outputs=outputs)
    (warning,) = quick.warnings
    assert "--quick" in warning and words in warning
    assert read_json("quick/events.json") == read_json("whole/events.json")


@pytest.mark.parametrize("options", [{"strict": True}, {"model": "m.npz"}])
def test_options_that_read_every_frame_are_refused(clip, options):
    with pytest.raises(UsageError, match="reads every frame"):
        separate(clip, "out", quick=True, **options)


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
def test_skimming_gives_the_times_and_key_frames_that_decoding_does(clip, name):
    uneven = ("-vf", "select='mod(n,7)'", "-fps_mode", "passthrough")
    ffmpeg("-i", clip, *uneven, "-x264-params", "bframes=7:b-adapt=0:keyint=12", name)
    source, keys = open_source(Path(name)), 0
    assert source.can_skim()
    for skimmed, frame in zip(source.skim(), source.frames(), strict=True):
        assert skimmed.timing[:2] == frame.timing[:2]
        if skimmed.read:
            keys += 1
            np.testing.assert_array_equal(skimmed.read(), frame.pixels)
    assert keys >= 3


@pytest.mark.parametrize(
    ("things", "examined"),
    [
        ([(3, 100, 3, 250)], []),
        ([(3, 100, 3, 0)], [2, 3]),
        ([(3, 100, 30, 250)], [2, 3]),
        ([(3, 100, 3, 250), (4, 300, 3, 250)], [2, 3, 4]),
        ([(key, 100, 3, 250) for key in range(3, 8)], [2]),
        ([(3, 600, 30, 0)], []),
    ],
    ids=["insect", "dark", "large", "walks on", "stays", "not watched"],
)
def test_which_key_frames_differ(things, examined):
    keys = np.random.default_rng(0).normal(100, 2, (8, 360, 640)).round().astype(np.uint8)
    for key, x, radius, level in things:
        cv2.circle(keys[key], (x, 180), radius, level, -1)
    grids, watched = Grids(FrameFormat(640, 360, 1)), np.ones((180, 320), np.uint8)
    watched[:, 270:] = 0
    noise = np.full((3, 180, 320), 1.2, np.float32)
    found = differing(list(keys.reshape(8, -1)), grids, noise, watched, 1.0)
    assert np.flatnonzero(found).tolist() == examined


def test_a_brief_burst_of_large_packets_is_a_sign():
    usual = [900, 100, 100, 100] * 12
    burst = usual[:20] + [2 * size for size in usual[:12]] + usual[32:]
    assert costly([usual, burst, usual, usual[:3], []], 25) == [False, True, False, False, False]
