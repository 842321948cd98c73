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
        (("-pix_fmt", "gray"), "b.mkv is grey with 8 bits a sample, but a.mkv is in colour"),
        (("-pix_fmt", "yuv420p10le"), "with 10 bits"),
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


def spans(folder="out"):
    return [
        (e["first_frame"], e["last_frame"]) for e in read_json(f"{folder}/events.json")["events"]
    ]


def halves(first, second, suffix="mov"):
    """The square crosses the join. Each argument is a file's options."""
    return [
        encode(frames, f"{name}.{suffix}", "-pix_fmt", "yuv420p", "-crf", 10, *options)
        for name, frames, options in (("a", FRAMES[:30], first), ("b", FRAMES[30:], second))
    ]


def test_bad_files_are_left_out_by_name_and_leave_a_gap():
    first, last = halves((), ())
    Path("empty.mov").touch()
    Path("cut.mov").write_bytes(first.read_bytes()[:900])
    night = ["empty.mov", first, "cut.mov", last]
    report = separate(night, "out", outputs="events", pad=5).report
    assert [line.split()[5] for line in report["warnings"]] == ["empty.mov", "cut.mov"]
    assert [file["gap"] for file in report["input"]["files"]] == [0, None]
    assert [event["motion"]["first_frame"] for event in read_json("out/events.json")["events"]] == [
        20,
        30,
    ]
    assert spans() == [(15, 29), (30, 44)]
    for paths, options, words in (
        (night, {"strict": True}, r"empty\.mov is empty.*--strict"),
        (night[::2], {}, "None of the 2 files"),
        ([first, "typo.mov"], {}, "does not exist"),
    ):
        with pytest.raises(InputError, match=words):
            separate(paths, "refused", **options)
    assert not Path("refused").exists()


def test_files_may_differ_in_size_and_rate():
    small = encode(FRAMES[:10], "a.mp4", "-pix_fmt", "yuv420p", "-s", "32x24", "-r", 10)
    result = separate([small, encode(FRAMES, "b.mkv", *EXACT)], "out", outputs="events,mask,clips")
    assert result.warnings == ["Files of another size are scaled to 64x48: a.mp4."]
    skipped = result.report["input"]["files"][1]["first_frame"]
    assert spans() == [(skipped + 20, skipped + 39)]
    times = watch("out/mask.mkv", "gray").times
    assert np.diff(times) == pytest.approx([0.1] * skipped + [0.04] * 59, abs=0.002)


def dated(time):
    return "-metadata", f"creation_time=2020-02-03T{time}Z"


@pytest.mark.parametrize(
    ("first", "second", "gap", "times", "warning"),
    [
        (("-timecode", "23:59:59:00"), ("-timecode", "00:00:00:05"), 0, ["23:59:59.800"], ""),
        (
            ("-timecode", "23:59:00:00"),
            ("-timecode", "00:01:01:05"),
            120,
            ["23:59:00.800", "00:01:01.200"],
            "",
        ),
        (dated("22:00:00"), dated("22:00:01"), 0, ["22:00:00.800"], ""),
        (dated("22:00:00"), dated("22:00:00"), 0, ["22:00:00.800"], ""),
        (dated("22:00:00"), dated("22:10:00"), 598.8, ["22:00:00.800", "22:10:00.000"], ""),
        (
            dated("22:10:00"),
            dated("22:00:00"),
            -601.2,
            ["22:10:00.800", "22:00:00.000"],
            "the order is b.mov, a.mov",
        ),
    ],
)
def test_the_files_own_clocks_tell_gaps_order_and_time_of_day(first, second, gap, times, warning):
    result = separate(halves(first, second), "out", outputs="events", merge_gap="1:00:00")
    assert result.report["input"]["files"][1]["gap"] == pytest.approx(gap)
    assert [event["time_of_day"] for event in read_json("out/events.json")["events"]] == times
    assert [warning in line for line in result.warnings] == [True] * bool(warning)


def test_a_later_chapter_counts_on_from_the_stamp_that_it_shares():
    parts = [
        encode(part, f"{n}.mov", *dated("22:00:00"))
        for n, part in enumerate((FRAMES[:15], FRAMES[15:]))
    ]
    separate(parts, "out", outputs="events")
    (event,) = read_json("out/events.json")["events"]
    assert event["recorded_at"] == "2020-02-03T22:00:00.800+00:00"


@pytest.mark.parametrize(("second_start", "onsets"), [("22:00:01", [30]), ("22:10:00", [])])
def test_what_changed_between_two_files_is_an_event_only_if_no_gap_parts_them(second_start, onsets):
    frames, _ = squares(60)
    frames[:30, 20:30, 10:20] = 235
    frames[30:, 20:30, 16:26] = 235
    parts = [
        encode(frames[:30], "0.mov", *EXACT, *dated("22:00:00")),
        encode(frames[30:], "1.mov", *EXACT, *dated(second_start)),
    ]
    assert separate(parts, "out", outputs="events").report["motion"]["frames_with_motion"] > 20
    assert [first for first, _ in spans()] == onsets
