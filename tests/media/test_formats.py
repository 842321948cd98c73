"""Awkward inputs, made and checked with an independent ffmpeg."""

import socket
from pathlib import Path

import numpy as np
import pytest

from rpca_cli import InputError, separate
from rpca_cli.scenes import Scene
from tests.footage import encode, f_measure, ffmpeg, filmed, watch
from tests.support import succeed

PICTURES, _, MASKS = filmed(Scene(128, 96, 30, seed=2))
H264 = ("-c:v", "libx264", "-crf", 12, "-pix_fmt", "yuv420p")
VIDEOS = ("background.mp4", "foreground.mp4", "mask.mkv")


def assert_in_step(path, **options):
    """Every output has the frames, size and times that a player shows of the input."""
    shown, result = watch(path), separate(path, "out", **options)
    assert [each for each in result.warnings if "every mask is empty" not in each] == []
    for name in VIDEOS:
        seen = watch(result.files[name])
        assert seen.frames.shape == shown.frames.shape, name
        np.testing.assert_allclose(seen.times, shown.times, atol=2e-3, err_msg=name)
    return shown, result


def mask_score(truth=MASKS):
    return f_measure(watch("out/mask.mkv", "gray").frames, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain.mp4", H264),
        ("ntsc.mp4", (*H264, "-vf", "setpts=N*1001/30000/TB", "-r", "30000/1001")),
        ("late.ts", (*H264, "-output_ts_offset", 100)),
        ("reordered.avi", ("-c:v", "mpeg4", "-q:v", 2, "-bf", 2)),
        ("grey.mkv", ("-c:v", "ffv1", "-pix_fmt", "gray")),
        ("palette.mov", ("-c:v", "png", "-pix_fmt", "pal8")),
        ("alpha.mov", ("-c:v", "qtrle", "-pix_fmt", "argb")),
        ("alpha.mkv", ("-c:v", "ffv1", "-pix_fmt", "yuva420p")),
        ("ten.mp4", (*H264[:4], "-pix_fmt", "yuv422p10le")),
        ("sixteen.mkv", ("-c:v", "ffv1", "-pix_fmt", "gbrp16le")),
        ("motion.avi", ("-c:v", "mjpeg", "-q:v", 2)),
        ("packed.avi", ("-c:v", "rawvideo", "-pix_fmt", "yuyv422")),
        ("old.avi", ("-c:v", "rawvideo", "-pix_fmt", "yuv411p")),
        ("web.webm", ("-c:v", "libvpx", "-b:v", "2M")),
        ("loop.gif", ()),
    ],
)
def test_codecs_and_layouts(name, options):
    assert_in_step(encode(PICTURES, name, *options))
    assert mask_score() > 0.75


def test_variable_rate():
    uneven = ("-vf", "setpts='(N+floor(N/3)*2)/25/TB'", "-fps_mode", "vfr")
    shown, _ = assert_in_step(encode(PICTURES, "uneven.mkv", *H264, *uneven))
    assert np.ptp(np.diff(shown.times)) > 0.07


def test_a_stream_without_timestamps():
    result = separate(encode(PICTURES, "raw.h264", *H264), "out")
    np.testing.assert_allclose(watch(result.files["mask.mkv"]).times, np.arange(30) / 25, atol=1e-3)


@pytest.mark.parametrize("name", ["a.mkv", "a.avi"])
def test_a_title_in_latin_1(name):
    titles = ("-metadata", "title=Caf#e", "-metadata:s:v", "title=Caf#e")
    path = encode(PICTURES, name, "-c:v", "mpeg4", *titles)
    path.write_bytes(path.read_bytes().replace(b"Caf#e", b"Caf\xe9e"))
    assert separate(path, "out", outputs="mask").report["input"]["frames"] == 30


def test_a_header_with_the_wrong_count():
    data = bytearray(encode(PICTURES, "a.avi", "-c:v", "mjpeg").read_bytes())
    for place in (data.index(b"avih") + 24, data.index(b"strh") + 40):
        data[place : place + 4] = (7).to_bytes(4, "little")
    Path("a.avi").write_bytes(data)
    assert separate("a.avi", "out").report["input"]["frames"] == 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "tag", [("-display_rotation", angle) for angle in (90, 180, 270)] + [("-display_hflip",)]
)
def test_rotation_tags(tag):
    ffmpeg(*tag, "-i", encode(PICTURES, "plain.mp4", *H264), "-c", "copy", "turned.mov")
    shown, result = assert_in_step("turned.mov")
    background = watch(result.files["background.mp4"]).frames
    assert np.median(np.abs(background.astype(int) - shown.frames)) <= 2


def test_pixel_aspect_is_kept():
    _, result = assert_in_step(encode(PICTURES, "wide.mp4", *H264, "-vf", "setsar=4/3"))
    assert all("sar:4/3" in watch(result.files[name]).description for name in VIDEOS)


def test_odd_sizes_are_kept():
    assert_in_step(encode(PICTURES[:, :75, :101], "odd.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p"))
    assert mask_score(MASKS[:, :75, :101]) > 0.8


def test_a_size_that_changes():
    first = encode(PICTURES[:15], "first.ts", *H264)
    second = encode(PICTURES[15:], "second.ts", *H264, "-s", "256x192")
    Path("both.ts").write_bytes(first.read_bytes() + second.read_bytes())
    mask = watch(separate("both.ts", "out").files["mask.mkv"], "gray")
    assert mask.frames.shape == MASKS.shape
    np.testing.assert_allclose(np.diff(mask.times), 0.04, atol=1e-3)
    assert mask_score() > 0.75


def test_interlaced_frames_lose_their_combing():
    fields = filmed(Scene(128, 96, 60, seed=2))[0]
    woven = ("-vf", "tinterlace=interleave_top,setfield=tff", "-flags", "+ildct+ilme")
    encode(fields, "woven.mkv", *H264, *woven, "-fps_mode", "passthrough")
    shown, result = assert_in_step("woven.mkv", outputs="+side-by-side")
    ours = watch(result.files["side-by-side.mp4"]).frames[:, :, :128]
    combing = [np.mean(np.abs(np.diff(f.astype(int), 2, axis=1)) > 150) for f in (shown[0], ours)]
    assert combing[1] < combing[0] / 3


def tagged(matrix, span, primaries, transfer, layout="yuv420p"):
    scale = f"scale=out_color_matrix={matrix}:out_range={span},format={layout}"
    tags = f"setparams=colorspace={matrix}:color_primaries={primaries}:color_trc={transfer}"
    return "-vf", f"{scale},{tags}:range={span}", "-c:v", "libx264", "-crf", 4


@pytest.mark.parametrize(
    "options",
    [
        tagged("smpte170m", "tv", "smpte170m", "smpte170m"),
        tagged("smpte170m", "pc", "smpte170m", "smpte170m"),
        tagged("bt709", "tv", "bt709", "bt709"),
        tagged("bt709", "pc", "bt709", "bt709"),
        tagged("bt2020nc", "tv", "bt2020", "smpte2084", "yuv420p10le"),
        tagged("bt2020nc", "tv", "bt2020", "arib-std-b67", "yuv420p10le"),
        ("-c:v", "ffv1", "-pix_fmt", "bgr0"),
        H264,
    ],
    ids=lambda options: options[1][:70],
)
def test_a_still_scene_keeps_its_colours(options):
    colours = np.uint8(
        [[(220, 30, 40), (30, 200, 60), (5, 5, 5)], [(40, 50, 230), (250,) * 3, (128,) * 3]]
    )
    still = np.tile(colours.repeat(32, 0).repeat(32, 1), (10, 1, 1, 1))
    shown, result = assert_in_step(encode(still, "still.mkv", *options))

    background = watch(result.files["background.mp4"])
    centres = np.s_[:, 16::32, 16::32]
    for seen in (background, watch(result.files["background.png"])):
        assert np.abs(seen.frames[centres].astype(int) - shown.frames[centres]).max() <= 2
    assert "fmt:yuv420p " in background.description
    assert "unknown" not in background.description.splitlines()[-1]
    for transfer in ("smpte2084", "arib-std-b67"):
        assert (transfer in background.description) == (transfer in shown.description)
    assert not watch(result.files["mask.mkv"]).frames.any()


@pytest.mark.parametrize(
    ("name", "streams"),
    [
        ("audio_first.mp4", ("-map", 1, "-map", 0, "-c:v", "copy")),
        ("cover.mp4", ("-map", 2, "-map", 0, "-c", "copy", "-disposition:0", "attached_pic")),
        ("data.mov", ("-map", 0, "-c", "copy", "-timecode", "01:00:00:00")),
        ("empty_first.mkv", ("-map", 0, "-map", 0, "-filter:v:0", "select=0", "-c:v", "ffv1")),
    ],
)
def test_other_streams(name, streams):
    video, cover = encode(PICTURES, "plain.mp4", *H264), encode(PICTURES[:1, :40], "cover.png")
    ffmpeg("-i", video, "-f", "lavfi", "-i", "sine=d=3", "-i", cover, *streams, name)
    result = separate(name, "out")
    assert (result.report["input"]["frames"], result.warnings) == (30, [])
    assert mask_score() > 0.8


@pytest.mark.parametrize(
    "name", ["é ü [1].mp4", "%d.mp4", "-dash.mp4", "2024-01-01T12:30:00.mp4", "concat:a.mp4"]
)
def test_names_are_only_names(name, clip):
    Path(name).write_bytes(clip.read_bytes())
    result = succeed("separate", "--", name)
    assert f"{Path(name).stem}_rpca/mask.mkv" in result.stdout
    assert len(watch(f"{Path(name).stem}_rpca/mask.mkv").frames) == 40


def test_no_input_opens_a_url_or_another_file(clip):
    Path("other.mp4").write_bytes(clip.read_bytes())
    with socket.create_server(("127.0.0.1", 0)) as own_server:
        own_server.setblocking(False)
        url = f"http://127.0.0.1:{own_server.getsockname()[1]}/a.ts"
        playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"
        lists = {
            "a.m3u8": playlist,
            "a.mp4": playlist,
            "b.mp4": "ffconcat version 1.0\nfile other.mp4\n",
        }
        for name, text in lists.items():
            Path(name).write_text(text)
        for name in (url, *lists):
            with pytest.raises(InputError):
                separate(name, "out")
        with pytest.raises(BlockingIOError):
            own_server.accept()
