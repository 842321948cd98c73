"""HEIF and raw files, colour profiles, and what a still keeps of its photos."""

import io
import struct
import sys
from pathlib import Path

import av
import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, ImageCms

from rpca_cli import separate
from rpca_cli.batch.discovery import discover
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.errors import InputError, MissingExtraError
from rpca_cli.media.images.photos import _raw_tags
from rpca_cli.media.images.pictures import photo_reader, preview_jpeg, write_png
from rpca_cli.media.images.tags import parsed_exif, photo_of, profile_for
from rpca_cli.media.opening import open_inputs, open_source
from rpca_cli.pipeline.clip import read_empty_scene
from rpca_cli.settings.video import Settings
from tests.footage import ffmpeg
from tests.media.reading import read

TAG = ExifTags.Base
P3 = profile_for(12)
# One colour, by the published matrices of sRGB, Display P3 and Adobe RGB.
RED, RED_IN_P3, RED_IN_ADOBE = (220, 30, 30), (202, 53, 43), (189, 35, 35)
TILES = np.array([[40, 80, 120], [160, 200, 240]], np.uint8)


@pytest.fixture(autouse=True)
def folder(own_working_directory):
    Path("in").mkdir()


@pytest.fixture
def extra():
    for name in ("pi_heif", "rawpy"):
        pytest.importorskip(name, reason="the photos extra is not installed")


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({TAG.Make: "Maker", TAG.Model: "One", TAG.Orientation: orientation})
    exif[TAG.Copyright] = "© Zoë".encode()
    exif[TAG.CameraSerialNumber] = "SECRET"
    exif[TAG.GPSInfo] = {1: "N", 2: (1.0, 2.0, 3.0), 18: "SECRET"}
    exif[TAG.ExifOffset] = {
        TAG.LensModel: "50mm",
        TAG.DateTimeOriginal: "2020:01:02 03:04:05",
        TAG.BodySerialNumber: "SECRET",
        TAG.LensSerialNumber: "SECRET",
        TAG.MakerNote: b"SECRET",
    }
    return exif


def assert_camera_alone(data):
    exif = parsed_exif(data)
    assert (exif[TAG.Model], exif[TAG.Orientation]) == ("One", 1)
    inner = exif.get_ifd(TAG.ExifOffset)
    assert inner == {TAG.LensModel: "50mm", TAG.DateTimeOriginal: "2020:01:02 03:04:05"}
    assert b"SECRET" not in data
    assert TAG.GPSInfo not in exif


def flat(colour, dtype="u1"):
    return np.full((32, 48, 3), colour, dtype) * np.array(257 if dtype == "u2" else 1, dtype)


def still_of(path):
    source = open_source(Path(path))
    write_png(Path("still.png"), next(source.frames()).pixels, source.format)
    with Image.open("still.png") as still:
        return still.copy()


def shown(still):
    profiles = io.BytesIO(still.info["icc_profile"]), ImageCms.createProfile("sRGB")
    return ImageCms.profileToProfile(still, *profiles).getpixel((8, 8))


def write_tiff(path, picture, profile):
    tifffile.imwrite(path, picture, extratags=[(34675, 7, len(profile), profile)])


def box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def write_heif(path, layout="yuv420p", turns=0, colour=b"nclx\0\1\0\x0d\0\6\0"):
    """As a phone does: a grid of HEVC tiles, cropped to 180x120, with a turn and EXIF."""
    frames = np.broadcast_to(TILES.reshape(-1, 1, 1, 1), (TILES.size, 64, 64, 3)).tobytes()
    raw = "-f rawvideo -pix_fmt rgb24 -s 64x64 -i - -c:v libx265 -x265-params keyint=1:qp=4"
    ffmpeg(*raw.split(), "-pix_fmt", layout, "-tag:v", "hvc1", "tiles.mp4", stdin=frames)
    with av.open("tiles.mp4") as file:
        setup = file.streams.video[0].codec_context.extradata
        items = [(b"hvc1", bytes(packet)) for packet in file.demux() if packet.size]
    items += [(b"grid", struct.pack(">4B2H", 0, 0, 1, 2, 180, 120))]
    items += [(b"Exif", b"\0\0\0\6" + camera_exif(8 if turns else 1).tobytes())]
    full, pack = bytes(4), struct.pack
    properties = [
        box(b"hvcC", setup),
        *(box(b"ispe", full, pack(">2I", *size)) for size in ((64, 64), (180, 120))),
        box(b"colr", colour),
        box(b"irot", bytes([turns])),
    ]
    uses = [pack(">H3B", tile, 2, 0x81, 2) for tile in range(1, 7)] + [b"\0\7\3\3\4\x85"]
    start = box(b"ftyp", b"heic", full, b"mif1heic")

    def header(offset):
        places, names = [], []
        for number, (kind, data) in enumerate(items, 1):
            places.append(pack(">3H2I", number, 0, 1, offset, len(data)))
            names.append(box(b"infe", pack(">B2xB2H4sx", 2, kind == b"hvc1", number, 0, kind)))
            offset += len(data)
        links = box(b"dimg", pack(">8H", 7, 6, *range(1, 7))), box(b"cdsc", pack(">3H", 8, 1, 7))
        return start + box(
            b"meta",
            full,
            box(b"hdlr", full, full, b"pict", bytes(13)),
            box(b"pitm", full, b"\0\7"),
            box(b"iloc", full, b"\x44\0\0\x08", *places),
            box(b"iinf", full, b"\0\x08", *names),
            box(b"iref", full, *links),
            box(b"iprp", box(b"ipco", *properties), box(b"ipma", full, b"\0\0\0\7", *uses)),
        )

    Path(path).write_bytes(header(len(header(0)) + 8) + box(b"mdat", *(d for _, d in items)))


def write_raw(path, neutral=(2, 3), lamp=0, orientation=1, is_dng=True):
    """A grey card at a fifth of the sensor's range, 96x64, behind a small black preview."""
    mosaic = np.tile(np.array([[400, 800], [800, 600]], np.uint16), (32, 48))
    if lamp:
        mosaic[:16, :16] = lamp
    tags = [(271, "s", 0, "Maker"), (272, "s", 0, "One"), (274, "H", 1, orientation)]
    if is_dng:
        matrix = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
        tags += [
            (50706, "B", 4, (1, 4, 0, 0)),
            (50721, "2i", 9, [part for value in matrix for part in (value, 10000)]),
            (50728, "2I", 3, (neutral[0], 4, 1, 1, neutral[1], 4)),
            (50735, "s", 0, "SECRET"),
        ]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4000)]
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((16, 24, 3), "u1"), subfiletype=1, subifds=1, extratags=tags)
        file.write(mosaic, photometric="cfa", extratags=sensor)


@pytest.mark.parametrize(
    ("name", "layout", "turns"),
    [("a.HEIC", "yuv420p", 0), ("a.jpg", "yuv420p10le", 1), ("a.bin", "gray10le", 3)],
)
def test_a_heif_is_whole_upright_and_deep(extra, name, layout, turns):
    write_heif(f"in/{name}", layout, turns)
    for path in ("in", f"in/{name}"):
        found = read(path)
        picture = np.rot90(np.atleast_3d(found.frames[0])[..., 0], -turns) / found.format.peak
        assert picture.shape == (120, 180)
        assert found.format.bits == (16 if "10" in layout else 8)
        assert_allclose(picture[32::64, 32::64] * 255, TILES, atol=3)
        assert_camera_alone(found.format.photo.exif)


def test_a_heifs_colours_are_kept_however_it_states_them(extra):
    for colour in (b"prof" + P3, b"nclx\0\x0c\0\x0d\0\6\0"):
        write_heif("a.heic", colour=colour)
        assert still_of("a.heic").info["icc_profile"] == P3
    write_heif("a.hif", "yuv420p10le", colour=b"nclx\0\x09\0\x12\0\x09\0")
    still_of("a.hif")
    assert b"cICP\x09\x12\0\1" in Path("still.png").read_bytes()


@pytest.mark.parametrize("name", ["a.dng", "a.tif", "a.raw", "café.DNG"])
def test_a_raw_file_is_developed_upright_at_16_bits(extra, name):
    write_raw(f"in/{name}", orientation=6)
    for path in ("in", "in/*", f"in/{name}"):
        found = read(path)
        assert found.frames.shape == (1, 96, 64, 3)
        # A fifth of white, on sRGB's curve.
        assert_allclose(found.frames[0, 48, 32] / 65535, 0.4845, atol=0.005)
    assert still_of("in").getexif()[TAG.Model] == "One"
    assert cv2.imread("still.png", cv2.IMREAD_UNCHANGED).dtype == np.uint16
    assert b"SECRET" not in Path("still.png").read_bytes()


def test_a_burst_and_its_background_are_developed_alike(extra):
    Path("empty").mkdir()
    write_raw("in/1.dng")
    write_raw("in/2.dng", neutral=(3, 2))
    write_raw("in/3.dng", lamp=3400)
    write_raw("empty/1.dng", neutral=(4, 1))
    found = read("in")
    grey = found.frames[0, 40, 60]
    assert_array_equal(found.frames[:, 40, 60], [grey] * 3)
    for path in ("empty", "empty/1.dng"):
        planes = found.format.planes(read_empty_scene(Path(path), found.format, None))
        assert_array_equal([plane[40, 60] for plane in planes], grey)


def test_raw_files_are_known_under_any_suffix():
    write_raw("nikon.tif", is_dng=False)
    Path("canon.mp4").write_bytes(box(b"ftyp", b"crx ", bytes(8)))
    Path("canon.tif").write_bytes(b"II*\0\x10\0\0\0CR\2\0")
    Path("leica.raw").write_bytes(b"IIU\0" + bytes(20))
    for name in ("nikon.tif", "canon.mp4", "canon.tif", "leica.raw"):
        assert photo_reader(Path(name)).__name__ == "RawReader"
    Image.fromarray(flat(RED)).save("export.tif", exif=camera_exif().tobytes())
    Image.fromarray(flat(RED)).save("shared.dng", "JPEG")
    assert read("export.tif").frames.shape == read("shared.dng").frames.shape == (1, 32, 48, 3)


def test_exif_is_found_in_each_layout_of_raw_file():
    whole, inner = camera_exif().tobytes()[6:], Image.Exif()
    inner.update(camera_exif()[TAG.ExifOffset])
    main = camera_exif()
    del main[TAG.ExifOffset]
    boxes = box(b"CMT1", main.tobytes()[6:]) + box(b"CMT2", inner.tobytes()[6:])
    for data in (whole, b"MMOR" + whole[4:], b"FUJIFILM\xff\xd8Exif\0\0" + whole, boxes):
        Path("a.raw").write_bytes(data)
        with _raw_tags(Path("a.raw")) as tags:
            kept = photo_of(None, tags).exif
        assert_camera_alone(kept)
        assert "© Zoë".encode() in kept


@pytest.mark.parametrize(("write", "suffix"), [(write_heif, "heic"), (write_raw, "dng")])
def test_a_cut_photo_is_refused_alone_and_missing_among_others(extra, write, suffix, capfd):
    write(whole := Path(f"in/2.{suffix}"))
    for share in (0.1, 0.6, 0.8):
        data = whole.read_bytes()
        Path(f"in/1.{suffix}").write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match=f"1.{suffix}"):
            read(f"in/1.{suffix}")
        found = read("in")
        assert len(found.frames) == 1
        assert "1 frame is missing" in found.warnings
    assert capfd.readouterr().err == ""


def test_a_shot_saved_twice_is_read_once(extra, monkeypatch):
    for number in range(2):
        write_raw(f"in/{number}.DNG")
        Image.fromarray(flat(RED)).save(f"in/{number}.JPG")
    assert read("in").frames.shape == (2, 64, 96, 3)
    assert "0.JPG and 1 more" in read("in").warnings
    assert open_inputs(sorted(Path("in").iterdir()), None, None).estimated_frames == 2
    monkeypatch.setitem(sys.modules, "rawpy", None)
    assert read("in").frames.shape == (2, 32, 48, 3)


@pytest.mark.parametrize(("write", "name"), [(write_heif, "a.heic"), (write_raw, "a.tif")])
def test_without_the_extra_it_is_named(monkeypatch, write, name):
    write(f"in/{name}")
    Image.fromarray(flat(RED)).save("in/b.png")
    like = read("in/b.png").format
    for module in ("pi_heif", "rawpy"):
        monkeypatch.setitem(sys.modules, module, None)
    for path in (Path("in"), Path("in", name)):
        with pytest.raises(MissingExtraError, match=r"\[photos\]"):
            read(path)
        with pytest.raises(MissingExtraError, match=r"\[photos\]"):
            read_empty_scene(path, like, None)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "avif"])
def test_a_still_keeps_the_profile_and_the_camera(suffix):
    if f".{suffix}" not in Image.registered_extensions():
        pytest.skip(f"this Pillow cannot write {suffix}")
    tags = {"icc_profile": P3, "exif": camera_exif(orientation=6).tobytes()}
    Image.fromarray(flat(RED_IN_P3)).save(f"in/a.{suffix}", **tags)
    still = still_of("in")
    assert still.size == (32, 48)
    assert still.info["icc_profile"] == P3
    assert_allclose(shown(still), RED, atol=5)
    assert_camera_alone(still.info["exif"])


def test_a_deep_avif_keeps_its_depth_and_colours():
    if ".avif" not in Image.registered_extensions():
        pytest.skip("this Pillow cannot read AVIF")
    ramp = np.tile(np.arange(400, 448, dtype="u2")[:, None], (32, 1, 3))
    data = imagecodecs.avif_encode(ramp, 100, bitspersample=10, primaries=12, transfer=13)
    Path("a.avif").write_bytes(data)
    assert_array_equal(read("a.avif").frames[0] >> 6, ramp)
    assert still_of("a.avif").info["icc_profile"] == P3


def test_photos_in_different_profiles_become_one():
    adobe = Image.Exif()
    adobe[TAG.ExifOffset] = {TAG.ColorSpace: 0xFFFF, TAG.ExifInteroperabilityOffset: {1: "R03"}}
    Image.fromarray(flat(RED)).save("in/1.png")
    Image.fromarray(flat(RED_IN_ADOBE)).save("in/2.jpg", exif=adobe, quality=100)
    write_tiff("in/3.tif", flat(RED, "u2"), profile_for())
    Image.fromarray(flat(RED)).save("in/4.png", icc_profile=b"damaged")
    for number in (5, 6, 7):
        Image.fromarray(flat(RED_IN_P3)).save(f"in/{number}.png", icc_profile=P3)
    found = read("in")
    assert_allclose(found.frames[:, 8, 8] / 257, [RED_IN_P3] * 7, atol=2)
    assert "4 of 7 photos are converted" in found.warnings


def test_srgb_by_any_name_is_left_alone():
    Image.fromarray(flat(RED)).save("in/1.png")
    Image.fromarray(flat(RED)).save("in/2.png", icc_profile=imagecodecs.cms_profile("srgb"))
    found = read("in", fps=1)
    assert_array_equal(found.frames, [flat(RED)] * 2)
    assert found.warnings == ""


def test_grey_photos_keep_their_profile_or_take_the_colour_ones():
    linear = imagecodecs.cms_profile("gray", gamma=1.0)
    write_tiff("in/1.tif", np.full((32, 48), 13107, "u2"), linear)
    still = still_of("in")
    assert (still.info["icc_profile"], still.getpixel((8, 8))) == (linear, 13107)
    Image.fromarray(flat(RED_IN_P3)).save("in/2.png", icc_profile=P3)
    assert_allclose(read("in").frames[0, 8, 8] / 65535, 0.4845, atol=0.005)
    source = open_source(Path("in"), channel=0)
    write_png(Path("grey.png"), next(source.frames()).pixels, source.format)
    assert b"iCCP" not in Path("grey.png").read_bytes()


def test_a_preview_is_in_srgb():
    Image.fromarray(flat(RED_IN_P3)).save("wide.png", icc_profile=P3)
    source = open_source(Path("wide.png"))
    preview = preview_jpeg(next(source.frames()).pixels, source.format, 100)
    assert_allclose(Image.open(io.BytesIO(preview)).getpixel((8, 8)), RED, atol=4)


def test_a_background_photo_takes_the_inputs_colours():
    Image.fromarray(flat(RED)).save("plain.png")
    Image.fromarray(flat(RED_IN_P3)).save("wide.png", icc_profile=P3)
    ffmpeg("-i", "plain.png", "-c:v", "ffv1", "video.mkv")
    for clip, photo, colour in [
        ("wide.png", "plain.png", RED_IN_P3),
        ("plain.png", "wide.png", RED),
        ("video.mkv", "wide.png", RED),
    ]:
        like = open_source(Path(clip)).format
        planes = like.planes(read_empty_scene(Path(photo), like, None))
        assert_allclose([plane[8, 8] for plane in planes], colour, atol=3)


def test_a_dark_deep_burst_gives_a_deep_still_as_dark():
    scene = np.random.default_rng(0).integers(2000, 6000, (32, 48, 3), "u2")
    for number in range(5):
        write_tiff(f"in/{number}.tif", scene, P3)
    separate("in", "out", outputs=["still"])
    still = cv2.imread("out/background.png", cv2.IMREAD_UNCHANGED)[..., ::-1]
    assert_allclose(still, scene, atol=40)
    assert b"iCCP" in Path("out/background.png").read_bytes()


def test_a_batch_redoes_a_burst_when_one_photo_changes(extra):
    for number in range(4):
        write_raw(f"in/{number}.dng")

    task = Task(Path("in"), Path("out/in"), Settings(outputs=("still", "mask")), False)
    assert run_task(task).status == "done"
    assert cv2.imread("out/in/background.png").shape == (64, 96, 3)
    assert [item.name for item in discover([Path()], Path("other"), True)] == [Path("in")]
    assert task.finished_report()
    write_raw("in/2.dng", is_dng=False)
    assert not task.finished_report()
