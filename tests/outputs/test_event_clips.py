import shutil
from pathlib import Path

import av
import numpy as np
import pytest

from rpca_cli import OutputError, Settings, separate
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.media.frames import UNSPECIFIED
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.clips import write_clips
from rpca_cli.outputs.store import staging
from rpca_cli.pipeline.windows import Part
from rpca_cli.progress import no_progress
from tests.footage import encode, ffmpeg, watch
from tests.squares import BEEP_PERIOD, RATE, beeps_in, squares, with_beeps
from tests.support import contents, read_json

FRAMES, _ = squares(100, range(25, 40), range(70, 85))
KEYS = ("-pix_fmt", "yuv420p", "-g", 10, "-sc_threshold", 0)
HEVC = ("-c:v", "libx265", "-x265-params", "log-level=none:keyint=10:scenecut=0:open-gop=0")
NAMES = ["clips/0001_00h00m00s.mp4", "clips/0002_00h00m02s.mp4"]


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return with_beeps(FRAMES, tmp_path_factory.mktemp("beeps") / "in.mp4")


def packets(path):
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux(video=0) if packet.size]


def cut(source, *spans, even=False):
    rate = source.format.rate
    events = [
        {
            "first_frame": span.start,
            "last_frame": span.stop - 1,
            "start": float(source.start_time) + span.start / rate,
            "end": float(source.start_time) + span.stop / rate,
        }
        for span in spans
    ]
    return write_clips(Path(), source, events, 1, no_progress, even), [e["clip"] for e in events]


def first_frame_of(clip, whole):
    shown, whole = watch(clip, "gray").frames.astype(int), watch(whole, "gray").frames
    errors = [
        np.abs(shown - whole[first : first + len(shown)]).mean()
        for first in range(len(whole) - len(shown) + 1)
    ]
    assert min(errors) < 3
    return int(np.argmin(errors)), len(shown)


def assert_in_sync(clip, first, count, slack=0.005):
    beeps, length = beeps_in(clip)
    beeps = beeps[beeps > 0.05] + first / RATE
    assert len(beeps) >= count / RATE // BEEP_PERIOD - 1 > 0
    assert np.abs(beeps - np.round(beeps / BEEP_PERIOD) * BEEP_PERIOD).max() < slack
    assert length == pytest.approx(count / RATE, abs=0.06)


@pytest.mark.parametrize(
    ("name", "sound", "options", "is_copy"),
    [
        ("in.mp4", "aac", ("-g", 10, "-sc_threshold", 0), True),
        ("in.mkv", "pcm_s16le", ("-g", 10, "-sc_threshold", 0), True),
        ("in.ts", "aac", ("-g", 10, "-sc_threshold", 0), None),
        ("in.mp4", "aac", ("-g", 250), False),
        ("in.mp4", "aac", ("-g", 10, "-x264-params", "intra-refresh=1"), False),
        ("in.avi", "pcm_mulaw", ("-c:v", "mpeg4", "-q:v", 2), False),
    ],
)
def test_a_clip_covers_its_event_with_sound_in_sync(name, sound, options, is_copy):
    path = with_beeps(FRAMES, Path(name), sound, *options)
    _, (clip,) = cut(open_source(path), range(62, 93))
    first, count = first_frame_of(clip, path)
    assert 59 <= first <= 62
    assert 93 <= first + count <= 96
    assert is_copy in (None, set(packets(clip)) <= set(packets(path)))
    assert_in_sync(clip, first, count)


def is_encoded(clip):
    return b"stitchable=1" in packets(clip)[0]


@pytest.mark.parametrize(
    ("name", "options", "tag"),
    [("a.mp4", ("-tag:v", "hvc1"), "hvc1"), ("a.mp4", (), "hev1"), ("a.ts", (), "hvc1")],
)
def test_a_copy_of_hevc_has_the_name_that_players_know(name, options, tag):
    _, (clip,) = cut(open_source(encode(FRAMES[:40], name, *KEYS, *HEVC, *options)), range(20, 30))
    with av.open(clip) as container:
        assert container.streams.video[0].codec_context.codec_tag == tag


@pytest.mark.parametrize(
    ("name", "options"),
    [
        # In runs of three, no frame is shown before a key frame, which is still no IDR.
        ("open.mp4", ("-x264-params", "open-gop=1:b-adapt=0:bframes=2")),
        ("open.ts", ("-x264-params", "open-gop=1:b-adapt=0")),
        ("reordered.avi", ("-c:v", "libx264", "-x264-params", "b-adapt=0")),
    ],
)
def test_packets_that_do_not_stand_alone_in_order_are_encoded(name, options):
    path = encode(FRAMES[:50], name, *KEYS, *options)
    _, (clip,) = cut(open_source(path), range(20, 40))
    assert is_encoded(clip)
    assert first_frame_of(clip, path) == (20, 20)


def test_skipping_to_an_event_loses_no_frames_of_an_open_gop_timed_in_decoding_order():
    avi = encode(FRAMES[:60], "a.avi", "-c:v", "mpeg4", "-bf", 2, "-q:v", 2)
    ffmpeg("-i", avi, "-c", "copy", "a.mp4")
    _, (clip,) = cut(open_source(Path("a.mp4")), range(26, 38))
    assert first_frame_of(clip, avi) == (26, 12)


def test_a_copy_keeps_what_only_the_container_says():
    said = ("-aspect", "2:1", "-colorspace", "bt709", "-color_trc", "bt709")
    ffmpeg("-i", encode(FRAMES[:40], "a.mp4", *KEYS), "-c", "copy", *said, "said.mkv")
    _, (clip,) = cut(open_source(Path("said.mkv")), range(20, 30))
    with av.open(clip) as container:
        frame = next(container.decode(video=0))
        assert (container.streams[0].sample_aspect_ratio, frame.colorspace) == (1.5, 1)


def test_an_encoded_clip_of_untagged_video_is_untagged():
    _, (clip,) = cut(open_source(encode(FRAMES[:20], "a.avi", "-c:v", "mpeg4")), range(5, 9))
    with av.open(clip) as container:
        frame = next(container.decode(video=0))
    assert (frame.colorspace, frame.color_primaries, frame.color_trc) == (UNSPECIFIED,) * 3


def test_even_pads_a_clip_that_could_be_copied():
    path = encode(FRAMES[:20, :47, :63], "odd.mp4", *KEYS, "-pix_fmt", "yuv444p")
    _, (clip,) = cut(open_source(path), range(10, 20), even=True)
    with av.open(clip) as container:
        frame = next(container.decode(video=0))
    assert (frame.width, frame.height, frame.format.name) == (64, 48, "yuv420p")


@pytest.mark.parametrize(
    ("codec", "rate", "timecode", "at_frame_10"),
    [
        ("libx264", "25", "23:59:59:20", "00:00:00:05"),
        ("mpeg4", "30000/1001", "01:00:59;25", "01:01:00;07"),
    ],
)
def test_a_clip_has_its_own_timecode_and_the_recordings_date(codec, rate, timecode, at_frame_10):
    date = "2020-02-03T04:05:06.000000Z"
    tags = ("-timecode", timecode, "-metadata", f"creation_time={date}")
    path = encode(FRAMES[:30], "a.mov", "-c:v", codec, "-r", rate, *KEYS, *tags)
    _, (clip,) = cut(open_source(path), range(10, 20))
    with av.open(clip) as container:
        assert container.streams.data[0].metadata["timecode"] == at_frame_10
        assert container.metadata["creation_time"] == date


def silences_in(clip):
    """The start and length of each, with the packets played end to end as browsers do."""
    sound = np.frombuffer(ffmpeg("-i", clip, "-ar", 8000, "-f", "f32le", "-").stdout, "<f4")
    power = np.convolve(sound**2, np.ones(18), "valid")[400:-400]
    edges = np.flatnonzero(np.diff(power < np.median(power) / 4, prepend=False, append=False))
    return [((400 + start) / 8000, (end - start) / 8000) for start, end in edges.reshape(-1, 2)]


@pytest.mark.parametrize(
    ("codec", "late_by", "gap"),
    [
        ("pcm_alaw", "random(0)*0.008", 0),
        # In bursts of four packets, as from a network.
        ("pcm_alaw", "(3-mod(N\\,4))*0.039", 0),
        # By a clock that is slow.
        ("pcm_alaw", "0.005*TS*TB", 0),
        ("pcm_alaw", "0", 0.04),
        ("pcm_alaw", "random(0)*0.008", 0.2),
        ("aac", "random(0)*0.03", 0),
        ("aac", "0", 0.2),
    ],
)
def test_sound_that_wobbles_stays_whole_and_a_gap_stays(video, codec, late_by, gap):
    tone = ("-f", "lavfi", "-i", "sine=440:r=8000:d=4:samples_per_frame=320")
    times = f"setts=ts=TS+floor(({late_by}+gte(TS*TB\\,2)*{gap})/TB)"
    streams = ("-map", "0:v", "-map", 1, "-c:v", "copy", "-c:a", codec, "-bsf:a", times)
    ffmpeg("-i", video, *tone, *streams, "a.mkv")
    _, (clip,) = cut(open_source(Path("a.mkv")), range(25, 90))
    found = silences_in(clip)
    assert [length for _, length in found] == pytest.approx([gap] if gap else [], abs=0.01)
    assert all(start == pytest.approx(1, abs=0.07) for start, _ in found)


def test_sound_goes_on_where_its_rate_and_channels_change(video):
    for name, rate, channels in (("1.aac", 48000, 1), ("2.aac", 32000, 2)):
        ffmpeg("-f", "lavfi", "-i", f"sine=440:r={rate}:d=2", "-ac", channels, name)
    ffmpeg("-i", video, "-t", 2, "-i", "1.aac", "-map", "0:v", "-map", 1, "-c", "copy", "1.ts")
    later = ("-itsoffset", 2.05, "-i", "2.aac", "-map", "0:v", "-map", 1, "-c", "copy")
    ffmpeg("-i", video, *later, "2.ts")
    with av.open("1.ts") as one, av.open("2.ts") as other, av.open("a.ts", "w") as both:
        tracks = [both.add_stream_from_template(each, opaque=True) for each in one.streams]
        for packet in [*one.demux(), *other.demux(audio=0)]:
            if packet.size:
                packet.stream = tracks[packet.stream.index]
                both.mux(packet)
    _, (clip,) = cut(open_source(Path("a.ts")), range(25, 90))
    sound = np.frombuffer(ffmpeg("-i", clip, "-ar", 8000, "-f", "f32le", "-").stdout, "<f4")
    assert min(sound[1000:7000].std(), sound[12000:18000].std()) > 0.05


def test_a_clip_has_the_track_that_players_pick_with_its_channels(video):
    second = ("-f", "lavfi", "-i", "sine=d=4", "-map", 0, "-map", 1, "-c:v", "copy", "-c:a", "ac3")
    picked = ("-ac:a:1", 6, "-disposition:a:0", 0, "-disposition:a:1", "default")
    ffmpeg("-i", video, *second, *picked, "a.mkv")
    _, (clip,) = cut(open_source(Path("a.mkv")), range(25, 40))
    with av.open(clip) as container:
        assert container.streams.audio[0].layout.name == "5.1"


def test_channels_without_places_are_heard(video):
    tone = (9000 * np.sin(np.arange(32000) / 3)).astype("<i2").repeat(9)
    sound = ("-f", "s16le", "-ar", 8000, "-ac", 9, "-i", "-", "-map", "0:v", "-map", 1)
    ffmpeg("-i", video, *sound, "-c", "copy", "a.mkv", stdin=tone.tobytes())
    _, (clip,) = cut(open_source(Path("a.mkv")), range(25, 50))
    heard = np.frombuffer(ffmpeg("-i", clip, "-ac", 1, "-f", "f32le", "-").stdout, "<f4")
    assert heard.std() > 0.1


def test_a_rate_too_high_for_an_mp4s_timecode_still_gives_a_clip():
    path = encode(FRAMES[:20], "a.mov", *KEYS, "-timecode", "01:00:00:00")
    _, (clip,) = cut(open_source(path, fps=1000), range(10, 20))
    assert first_frame_of(clip, path)[1] == 10


def test_overlapping_and_distant_events_get_their_own_frames():
    frames, _ = squares(700, range(700), size=(32, 32))
    path = encode(frames, "long.mp4", "-pix_fmt", "yuv420p", "-g", 100, "-sc_threshold", 0)
    spans = range(10, 30), range(25, 45), range(650, 660)
    whole = watch(path, "gray").frames.astype(int)
    for span, clip in zip(spans, cut(open_source(path), *spans)[1], strict=True):
        assert np.abs(watch(clip, "gray").frames - whole[span]).max() < 60


@pytest.mark.parametrize("interval", [10, 250])
def test_a_phones_clip_is_upright(interval):
    flat = encode(FRAMES, "flat.mp4", "-pix_fmt", "yuv420p", "-g", interval, "-sc_threshold", 0)
    ffmpeg("-display_rotation", 90, "-i", flat, "-c", "copy", "turned.mp4")
    _, (clip,) = cut(open_source(Path("turned.mp4")), range(20, 40))
    assert first_frame_of(clip, "turned.mp4")[0] == 20


@pytest.mark.parametrize("is_reset", [False, True])
def test_sound_that_would_be_out_of_step_is_left_out_with_a_warning(video, is_reset):
    source = open_source(video, fps=RATE)
    if is_reset:
        halves = [with_beeps(FRAMES[:n], Path(f"{n}.ts")).read_bytes() for n in (30, 100)]
        Path("both.ts").write_bytes(b"".join(halves))
        source = open_source(Path("both.ts"))
    warnings, (clip,) = cut(source, range(40, 60))
    with av.open(clip) as container:
        assert not container.streams.audio
    assert "silent" in warnings[0]


@pytest.mark.slow
def test_a_clip_runs_across_a_join():
    parts = [with_beeps(FRAMES[at:][:n], Path(f"{at}.mp4")) for at, n in ((0, 30), (30, 70))]
    result = separate(parts, "out", outputs="clips,edl", pad=10)
    (clip, _) = sorted(Path("out/clips").iterdir())
    assert first_frame_of(clip, encode(FRAMES, "whole.mkv", "-c:v", "ffv1")) == (15, 35)
    assert_in_sync(clip, 15, 35)
    assert result.files["events.edl"].read_text().splitlines()[3:8] == [
        "001  AX       AA/V  C        00:00:00:15 00:00:01:05 00:00:00:00 00:00:00:15",
        "* FROM CLIP NAME: 0.mp4",
        "",
        "002  AX       AA/V  C        00:00:00:00 00:00:00:20 00:00:00:15 00:00:01:10",
        "* FROM CLIP NAME: 30.mp4",
    ]


@pytest.mark.slow
def test_clips_are_listed_linked_and_replaced_like_any_result(video):
    result = separate(video, "out", outputs="clips,events,html", pad="0.2s")
    assert [event["clip"] for event in read_json("out/events.json")["events"]] == NAMES
    assert all(f'href="{name}"' in Path("out/report.html").read_text() for name in NAMES)
    assert set(contents("out")) == set(result.files)

    Path("out/clips/mine.mp4").write_text("mine")
    Path("out", NAMES[1]).write_text("edited")
    before = contents("out")
    with pytest.raises(OutputError, match=r"0002.*not written by rpca"):
        separate(video, "out", outputs="clips", pad="0.2s", overwrite=True)
    assert contents("out") == before
    separate(video, "out", outputs="still", overwrite=True)
    assert set(contents("out")) == {"background.png", "report.json", "clips/mine.mp4", NAMES[1]}


def test_nothing_is_written_or_removed_through_a_linked_clips_folder(video):
    separate(video, "out", outputs="clips")
    shutil.move("out/clips", "elsewhere")
    Path("out/clips").symlink_to(Path("elsewhere").absolute())
    with pytest.raises(OutputError, match="is a link"):
        separate(video, "out", outputs="clips", overwrite=True)
    separate(video, "out", outputs="still", overwrite=True)
    assert len(contents("elsewhere")) == 2


def test_a_killed_move_of_clips_is_completed(video):
    separate(video, "first", outputs="clips")
    shutil.copytree("first", Path("out", staging.READY))
    with pytest.raises(OutputError, match="exists"):
        separate(video, "out", outputs="clips")
    assert contents("out") == contents("first")
    separate(video, "out", outputs="still", overwrite=True)
    assert not Path("out/clips").exists()


@pytest.mark.slow
def test_a_clusters_parts_give_the_events_and_clips_of_one_run(video):
    settings = Settings(outputs="clips,events,edl,html", window=32, pad=4, min_event=12)
    parts = [Task(video, Path(f"p{p.first}"), settings, True, p) for p in (Part(0, 32), Part(32))]
    assert [run_task(task).status for task in parts] == ["done", "done"]
    joined = Task(video, Path("joined"), settings, False, parts=tuple(t.folder for t in parts))
    assert run_task(joined).error is run_task(Task(video, Path("one"), settings, False)).error
    assert joined.finished_report() is not None
    one, other = contents("one"), contents("joined")
    assert all(one[name] == other[name] for name in [*NAMES, "events.edl"])
    events = read_json("joined/events.json")["events"]
    assert [(event["first_frame"], event["last_frame"]) for event in events] == [(21, 43), (66, 88)]
