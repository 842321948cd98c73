from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import InputError, UsageError, separate
from rpca_cli.media.opening import open_inputs
from rpca_cli.media.source import Faults
from tests.footage import encode, watch
from tests.squares import squares
from tests.support import read_json

FRAMES, _ = squares(60, range(20, 40))
EXACT = ("-c:v", "ffv1", "-pix_fmt", "yuv420p")


def test_files_are_separated_as_the_recording_that_they_were_cut_from():
    late = ("-output_ts_offset", 7)
    parts = [encode(FRAMES[:30], "a.mkv", *EXACT), encode(FRAMES[30:], "<b>.mkv", *EXACT, *late)]
    separate(encode(FRAMES, "whole.mkv", *EXACT), "whole")
    report = separate(parts, "parts").report
    assert np.array_equal(*(watch(f"{n}/mask.mkv", "gray").frames for n in ("whole", "parts")))
    assert Path("parts/frames.csv").read_text() == Path("whole/frames.csv").read_text()
    assert [file["first_frame"] for file in report["input"]["files"]] == [0, 30]
    (event,) = read_json("parts/events.json")["events"]
    assert event["files"] == [
        {"path": "a.mkv", "first_frame": 20, "last_frame": 29, "start": 0.8, "end": 1.2},
        {"path": "<b>.mkv", "first_frame": 0, "last_frame": 9, "start": 7.0, "end": 7.4},
    ]
    assert "a.mkv, &lt;b&gt;.mkv" in Path("parts/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("-s", "32x24"), "b.mkv is 32x24, but a.mkv is 64x48"),
        (("-r", 10), "has 10 frames a second, but a.mkv has 25"),
        (("-pix_fmt", "gray"), "is grey, but a.mkv is in colour"),
        (("-pix_fmt", "yuv420p10le"), "has 10 bits"),
    ],
)
def test_files_that_do_not_match_are_refused(options, words):
    parts = [encode(FRAMES, "a.mkv", *EXACT), encode(FRAMES, "b.mkv", *EXACT, *options)]
    with pytest.raises(InputError, match=words):
        separate(parts, "out")
    assert not Path("out").exists()


def test_damage_is_placed_in_the_recording_and_names_its_file():
    parts = [encode(FRAMES[:30], f"{name}.mkv", *EXACT) for name in "abc"]
    parts[1].write_bytes(parts[1].read_bytes()[: parts[1].stat().st_size // 2])
    faults = Faults()
    timings = [frame.timing for frame in open_inputs(parts, None, None).lazy_frames(faults)]
    assert [timing.number for timing in timings] == list(range(len(timings)))
    (fault,) = faults.found
    assert fault.frame == len(timings) - 30
    assert "in b.mkv" in fault.detail


def test_photos_named_one_by_one_are_frames_in_that_order():
    paths = [Path(f"{number}.png") for number in (30, 25, 20)]
    for path in paths:
        cv2.imwrite(str(path), FRAMES[int(path.stem), ..., 0])
    read = [frame.pixels for frame in open_inputs(paths, None, None).frames()]
    assert np.array_equal(read, FRAMES[[30, 25, 20], ..., 0].reshape(3, -1))


def test_a_stream_cannot_be_one_of_several():
    with pytest.raises(UsageError, match="Give it alone"):
        separate(["a.mp4", "-"], "out")
