import re
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile

from rpca_cli import InputError, separate
from rpca_cli.scenes import Scene
from tests.footage import encode, filmed
from tests.support import assert_refused, read_json, rpca, succeed

PICTURES = filmed(Scene(64, 48, 60))[0]
H264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", 8, "-g", 10)
KINDS = {
    "a.mp4": (*H264, "-movflags", "+faststart"),
    "a.mkv": H264,
    "a.ts": H264,
    "a.avi": ("-c:v", "mpeg4", "-q:v", 2),
    "a.gif": (),
    "a.tif": None,
    "a.npy": None,
}


def make(name):
    if KINDS[name] is None:
        (np.save if name.endswith(".npy") else tifffile.imwrite)(name, PICTURES)
        return Path(name)
    return encode(PICTURES, name, *KINDS[name])


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    return path


def missing(report):
    return sum(f["count"] or 0 for f in report["input"]["faults"] if f["kind"] == "missing")


@pytest.mark.parametrize("name", KINDS)
def test_a_cut_file_gives_what_it_has_and_says_what_is_missing(name):
    result = separate(cut(make(name), 0.61), "out")
    frames = result.report["input"]["frames"]
    assert 25 < frames < 45
    assert re.search(r"missing: .*at frame \d+ \(\d", result.warnings[0])
    if name not in ("a.ts", "a.gif"):
        assert frames + missing(result.report) == 60


def test_frames_after_a_hole_are_kept():
    path = encode(PICTURES, "a.avi", "-c:v", "mjpeg")
    data = bytearray(path.read_bytes())
    with av.open(path) as container:
        for packet in list(container.demux())[20:25]:
            data[packet.pos : packet.pos + packet.size] = bytes(packet.size)
    path.write_bytes(data)

    result = succeed("separate", path, "-o", "out")

    assert "5 frames are missing: 5 at frame 20 (0.80 s)" in result.stderr
    assert read_json("out/report.json")["input"]["frames"] == 55
    assert "\n20,1.000000," in Path("out/frames.csv").read_text()


@pytest.mark.parametrize("packet", [0, 10])
def test_a_hole_in_the_part_that_opening_reads_ahead(packet):
    path = encode(PICTURES, "a.mkv", *H264, "-bf", 0, "-cluster_time_limit", 390)
    data = bytearray(path.read_bytes())
    with av.open(path) as container:
        place = list(container.demux())[packet].pos
    data[place - 3 : place + 40] = bytes(43)
    path.write_bytes(data)

    report = separate(path, "out").report

    assert (report["input"]["frames"], missing(report)) == (50, 10)
    assert report["input"]["faults"][0]["frame"] == packet


def test_strict_makes_it_a_failure():
    assert_refused(rpca("separate", cut(make("a.mp4"), 0.6), "--strict"), 1, "missing", "--strict")
    assert not Path("a_rpca").exists()


def test_an_mp4_without_its_index():
    assert_refused(rpca("separate", cut(encode(PICTURES, "a.mp4", *H264), 0.6)), 1, "index")


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_damage_anywhere_ends_in_a_result_or_a_clear_error(name):
    path, generator = make(name), np.random.default_rng(0)
    whole = path.read_bytes()
    places = [*np.geomspace(4, 2000, 6), *generator.uniform(2000, len(whole) - 300, 4)]
    results = 0
    for place in map(int, places):
        for data in (whole[:place], whole[:place] + generator.bytes(200) + whole[place + 200 :]):
            path.write_bytes(data)
            try:
                result = separate(path, "out", overwrite=True, outputs="mask")
            except InputError as error:
                assert name in str(error)
                assert "\n" not in str(error)
                continue
            results += 1
            # A transport stream states no length, and a lost GIF frame leaves no gap in time.
            if result.report["input"]["frames"] < 60 and name not in ("a.ts", "a.gif"):
                assert result.warnings, (place, len(data))
    assert results >= 6
