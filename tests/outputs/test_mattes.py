"""`matte` and `prores`, as an independent ffmpeg reads them."""

import os
import re
import threading
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import pytest

from rpca_cli import OutputError, separate
from rpca_cli.batch.joining import join_parts
from rpca_cli.jobs.separate import run_separation
from rpca_cli.outputs.store.ownership import SILENT_PRORES, stranger_in
from rpca_cli.pipeline.windows import Part
from rpca_cli.scenes import SAMPLES
from rpca_cli.settings.video import Settings
from tests.footage import encode, f_measure, ffmpeg, filmed, watch
from tests.squares import beeps_in, squares, with_beeps
from tests.support import contents

BOTH = "matte,prores"
MATTE, PRORES = "out/matte.mkv", "out/foreground_prores.mov"
FRAMES, MASKS = squares(30, range(8, 28))


@pytest.fixture(scope="module")
def take(tmp_path_factory):
    path = tmp_path_factory.mktemp("take") / "take.mov"
    return with_beeps(FRAMES, path, "aac", "-timecode", "10:00:00:00")


def timecode(path):
    with av.open(path) as file:
        return file.streams.video[0].metadata.get("timecode")


def assert_cut_out(masks, pictures=None):
    """Both files hold the same alpha, and opaque pixels keep their colours."""
    matte, rgba = watch(MATTE, "gray").frames, watch(PRORES, "rgba").frames
    assert np.abs(matte - rgba[..., 3].astype(int)).max() <= 2
    assert f_measure(matte, 255 * masks) > 0.9
    if pictures is not None:
        assert np.abs(rgba[..., :3] - pictures.astype(int))[matte == 255].mean() < 3


@pytest.mark.slow
def test_depth_tags_aspect_sound_and_timecode_are_kept():
    tags = "colorspace=bt2020nc:color_primaries=bt2020:color_trc=arib-std-b67"
    filters = f"scale=out_color_matrix=bt2020,setparams={tags},setsar=4/3"
    deep = ("-vf", filters, "-pix_fmt", "yuv422p10le", "-timecode", "10:00:00:00")
    source = with_beeps(FRAMES, Path("take.mov"), "aac", *deep)

    result = separate(source, "out", outputs=BOTH, start=5)

    assert result.warnings == []
    assert set(contents("out")) == {"matte.mkv", "foreground_prores.mov", "report.json"}
    assert_cut_out(MASKS[5:], watch(source).frames[5:])
    seen, given = watch(PRORES), watch(source)
    assert "fmt:yuva444p12le" in seen.description
    assert "fmt:gray10le" in watch(MATTE).description
    stated = [re.findall(r"(?:sar|color_\w+):\S+", each.description) for each in (seen, given)]
    assert stated[0] == stated[1]
    assert {"sar:4/3", "color_trc:arib-std-b67"} < set(stated[0])
    assert seen.times == pytest.approx(np.arange(25) / 25)
    assert timecode(PRORES) == "10:00:00:05"
    beeps, length = beeps_in(PRORES)
    assert [*beeps, length] == pytest.approx([0.2, 0.6, 1], abs=0.005)


def test_a_half_covered_pixel_is_half_opaque_and_has_the_objects_colour():
    frames, soft = FRAMES.copy(), np.roll(MASKS, 1, axis=1) & ~MASKS
    frames[soft] = frames[soft] // 2 + 235 // 2
    separate(encode(frames, "in.mkv", "-c:v", "ffv1"), "out", outputs="prores")
    assert watch(PRORES, "rgba").frames[soft].mean(axis=0) == pytest.approx(
        [235] * 3 + [128], abs=10
    )


def test_every_sound_track_keeps_its_samples(take):
    tracks = ["-f", "lavfi", "-i", "aevalsrc=" + "|".join(f"sin({n}000*t)/2" for n in range(1, 9))]
    tracks += ["-f", "lavfi", "-i", "anoisesrc=seed=1"]
    maps = ("-map", "0:v", "-map", 1, "-map", 2, "-t", 1.2, "-ar", 48000)
    ffmpeg("-i", take, *tracks, *maps, "-c:v", "copy", "-c:a", "pcm_s24le", "in.mov")
    separate("in.mov", "out", outputs="prores")
    for track in ("0:a:0", "0:a:1"):
        ours, given = (
            ffmpeg("-i", path, "-map", track, "-f", "s24le", "-").stdout
            for path in (PRORES, "in.mov")
        )
        assert len(ours) > 100_000
        assert ours == given


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["yuv420p", "gray", "gbrp16le", "grayf32le"])
def test_odd_sizes_in_any_layout(layout):
    frames, path = FRAMES[:, :47, :61], Path("in.npy" if "f32" in layout else "in.mkv")
    if "f32" in layout:
        np.save(path, frames[..., 0] / np.float32(255))
    else:
        encode(frames, path, "-c:v", "ffv1", "-pix_fmt", layout)
    warnings = separate(path, "out", outputs=BOTH, fps=25).warnings
    assert_cut_out(MASKS[:, :47, :61], frames)
    assert any("10 bits" in line for line in warnings) == layout.endswith("le")


@pytest.mark.slow
def test_a_moving_camera():
    frames, _, masks = filmed(
        replace(SAMPLES["panning"], width=160, height=120, frames=24, pan=0.5)
    )
    source = encode(frames, "pan.mkv", "-c:v", "ffv1")
    separate(source, "out", outputs="matte,mask", camera="moving")
    soft, hard = (f_measure(watch(f"out/{n}.mkv", "gray").frames, masks) for n in ("matte", "mask"))
    assert soft > hard - 0.02 > 0.5


def test_regions_bound_the_matte_and_a_rerun_replaces_it(take):
    separate(take, "out", outputs=BOTH)
    assert watch(MATTE, "gray").frames[:, 26:].any()
    separate(take, "out", outputs=BOTH, roi=["0,0,64,26"], overwrite=True)
    matte = watch(MATTE, "gray").frames
    assert matte[:, :26].any() and not matte[:, 26:].any()

    Path(PRORES).write_text("mine")
    with pytest.raises(OutputError, match="not written by rpca"):
        separate(take, "out", outputs=BOTH, overwrite=True)


def test_what_a_killed_run_leaves_is_known_as_ours():
    Path("partial").mkdir()
    Path("partial", SILENT_PRORES).touch()
    assert stranger_in(Path("partial")) is None


def test_another_rate_leaves_the_sound_out_and_says_so(take):
    (warning,) = separate(take, "out", outputs="prores", fps=50).warnings
    assert "is silent" in warning
    with av.open(PRORES) as file:
        assert (len(file.streams.audio), file.streams.video[0].average_rate) == (0, 50)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes")
def test_a_stream_gets_its_pictures_and_a_warning(take):
    data = ffmpeg("-i", take, "-c", "copy", "-f", "matroska", "-").stdout
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").absolute().write_bytes, args=[data], daemon=True).start()
    (warning,) = separate("pipe", "out", outputs=BOTH).warnings
    assert "no sound or timecode" in warning
    assert_cut_out(MASKS, FRAMES)


def test_a_recording_in_two_files_has_the_sound_of_both(take):
    Path("next.mov").write_bytes(take.read_bytes())
    separate([take, "next.mov"], "out", outputs="prores")
    assert beeps_in(PRORES)[0] == pytest.approx(0.4 * np.arange(6), abs=0.005)


def test_the_parts_of_a_batch_are_joined_and_then_given_sound(take):
    settings = Settings(outputs=("matte", "prores"), window=15)
    parts = {Path("a"): Part(0, 15), Path("b"): Part(15)}
    for folder, part in parts.items():
        run_separation(take, folder, settings, False, part=part)
    join_parts(list(parts), Path("out"), settings, False, take, {})
    assert_cut_out(MASKS, FRAMES)
    assert timecode(PRORES) == "10:00:00:00"
    assert beeps_in(PRORES)[0] == pytest.approx([0, 0.4, 0.8], abs=0.005)
