"""TIFF stacks as instruments and libraries write them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from rpca_cli import UsageError
from tests.media.reading import noise, read

GREY, RGB = noise(9, 12, 16), noise(9, 12, 16, 3)
BYTES, RGB_BYTES = (GREY // 16).astype("u1"), (RGB // 16).astype("u1")
HYPER = noise(5, 3, 2, 12, 16)
WRITERS = [{"imagej": True}, {"ome": True}, {}]


def write_pages(path, pages, **options):
    with tifffile.TiffWriter(path) as file:
        for page in pages:
            file.write(page, **options)


@pytest.mark.parametrize("frames", [GREY, RGB, RGB.astype("f4"), GREY.astype("i2") - 900])
@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "metadata": None, "tile": (16, 16)},
        {"bigtiff": True, "byteorder": ">"},
        {"truncate": True},
        {"ome": True, "compression": "packbits"},
    ],
    ids=str,
)
def test_storage_changes_nothing(frames, options):
    kind = "rgb" if frames.ndim == 4 else "minisblack"
    tifffile.imwrite("a.btf", frames, photometric=kind, **options)
    assert_array_equal(read("a.btf").frames, frames)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (np.moveaxis(RGB, 3, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
        (np.concatenate([RGB, RGB[..., :1]], 3), {"photometric": "rgb"}, RGB),
        (RGB[..., :2], {"photometric": "minisblack", "extrasamples": [2]}, RGB[..., 0]),
        (GREY, {"photometric": "miniswhite"}, 65535 - GREY),
        (GREY > 2000, {"photometric": "miniswhite"}, 255 * (GREY <= 2000)),
        (GREY, {"bitspersample": 12}, GREY),
        (BYTES // 16, {"bitspersample": 4}, BYTES // 16 * 17),
        (BYTES, {"colormap": noise(3, 256) * 16}, (noise(3, 256) // 16).T[BYTES]),
        (BYTES, {"colormap": noise(3, 256) * 16, "imagej": True}, BYTES),
        (GREY, {"extratags": [(274, "H", 1, 6)]}, np.rot90(GREY, -1, (1, 2))),
        (GREY, {"volumetric": True, "tile": (4, 16, 16)}, GREY),
        (np.moveaxis(GREY, 0, 2), {"metadata": {"axes": "YXT"}}, GREY),
        (
            np.concatenate([255 - RGB_BYTES, 0 * RGB_BYTES[..., :1]], 3),
            {"photometric": "separated"},
            RGB_BYTES,
        ),
    ],
    ids=lambda value: str(list(value)) if isinstance(value, dict) else "",
)
def test_samples_mean_what_the_tags_say(stored, options, expected):
    try:
        tifffile.imwrite("a.tif", stored, **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs reads packed samples, but cannot write them")
    assert_array_equal(read("a.tif").frames, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientations(orientation):
    Image.fromarray(BYTES[0]).save("a.tif", tiffinfo={274: orientation})
    tags = Image.Exif()
    tags[274] = orientation
    Image.fromarray(BYTES[0]).save("a.png", exif=tags)
    assert_array_equal(read("a.tif").frames, read("a.png").frames)


def test_jpeg_pages():
    flat = RGB_BYTES[:, :1, :1].repeat(16, 1).repeat(16, 2)
    tifffile.imwrite("a.tif", flat, compression="jpeg")
    assert np.abs(read("a.tif").frames - flat.astype(int)).max() < 4


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(
    ("axes", "writer"),
    [
        *(("TZCYX", writer) for writer in WRITERS),
        ("CZTYX", {"ome": True}),
        ("ZTCYX", {"ome": True}),
        ("TZYXC", {}),
    ],
    ids=str,
)
def test_hyperstacks(axes, writer, compression):
    stored = HYPER.transpose(["TZCYX".index(letter) for letter in axes])
    options = {"metadata": {"axes": axes}, "compression": compression, **writer}
    tifffile.imwrite("a.tif", stored, photometric="minisblack", **options)

    found = read("a.tif", channel=1)

    assert_array_equal(found.frames, HYPER[:, :, 1].max(axis=1))
    assert "3 slices" in found.warnings
    for channel in (None, 2):
        with pytest.raises(UsageError, match=r"2 channels: 0, 1\. .*--channel"):
            read("a.tif", channel=channel)


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
@pytest.mark.parametrize("place", [1, 3])
def test_channels_that_are_not_labelled(name, place):
    save = np.save if name == "a.npy" else tifffile.imwrite
    save(name, np.moveaxis(RGB[..., :2], 3, place))
    assert_array_equal(read(name, channel=1).frames, RGB[..., 1])
    with pytest.raises(UsageError, match="2 channels"):
        read(name)


@pytest.mark.parametrize("axes", ["ZYX", "CYX"])
def test_a_lone_axis_is_time(axes):
    tifffile.imwrite("a.tif", GREY, imagej=True, metadata={"axes": axes})
    found = read("a.tif")
    assert_array_equal(found.frames, GREY)
    assert "taken as frames" in found.warnings


@pytest.mark.parametrize(
    ("writer", "metadata", "times"),
    [
        ("imagej", {"finterval": 1.5, "tunit": "min"}, [0, 90, 180]),
        ("imagej", {"finterval": 0.2, "tunit": "ms"}, [0, 0.0002, 0.0004]),
        ("imagej", {"fps": 8}, [0, 0.125, 0.25]),
        ("ome", {"TimeIncrement": 250, "TimeIncrementUnit": "ms"}, [0, 0.25, 0.5]),
        ("ome", {"TimeIncrement": 1, "Plane": {"DeltaT": [4, 5.1, 7.5]}}, [0, 1.1, 3.5]),
    ],
)
def test_stated_times(writer, metadata, times):
    options = {writer: True, "metadata": {"axes": "TYX", **metadata}}
    tifffile.imwrite("a.tif", GREY[:3], photometric="minisblack", **options)
    found = read("a.tif")
    assert (found.times, found.warnings) == (pytest.approx(times), "")
    assert read("a.tif", fps=2).times == [0, 0.5, 1]


def test_channels_are_named():
    metadata = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("a.ome.tif", HYPER[:, 0], metadata=metadata)
    with pytest.raises(UsageError, match=r"0 \(DAPI\), 1 \(GFP\)"):
        read("a.ome.tif")


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"subfiletype": 0}], ids=str)
@pytest.mark.parametrize("places", [[0], [3], [9], range(9)], ids=str)
def test_thumbnails_are_left_out(places, options):
    pages = list(GREY)
    for place in reversed(places):
        pages.insert(place, RGB_BYTES[0, ::2, ::2])
    write_pages("a.tif", pages, **options)
    found = read("a.tif")
    assert_array_equal(found.frames, GREY)
    assert "thumbnail" in found.warnings


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("subifds", [None, 1])
def test_pyramids(ome, subifds):
    with tifffile.TiffWriter("a.tif", ome=ome) as file:
        file.write(RGB_BYTES[0, ::3, ::3])
        file.write(GREY, subifds=subifds, metadata={"axes": "TYX"})
        file.write(GREY[:, ::2, ::2], subfiletype=1, metadata={"axes": "TYX"})
    assert_array_equal(read("a.tif").frames, GREY)


@pytest.mark.parametrize("ome", [False, True])
def test_several_series(ome):
    with tifffile.TiffWriter("a.tif", ome=ome) as file:
        for part in (GREY[:2], GREY[2:]):
            file.write(part, metadata={"axes": "TYX"})
    found = read("a.tif")
    assert_array_equal(found.frames, GREY[2:] if ome else GREY)
    assert "2 series" in found.warnings


def test_pages_keep_their_order():
    with tifffile.TiffWriter("a.tif") as file:
        for number, page in enumerate(GREY):
            file.write(page, metadata=None, compression="lzw" if number % 3 == 2 else None)
    assert_array_equal(read("a.tif").frames, GREY)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("writer", WRITERS, ids=str)
def test_a_cut_hyperstack_never_mixes_channels_in_silence(writer, compression):
    frames = noise(9, 2, 40, 50)
    tifffile.imwrite("a.tif", frames, metadata={"axes": "TCYX"}, compression=compression, **writer)
    data = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(data[: len(data) * 6 // 10])
    found = read("a.tif", channel=0)
    assert "missing" in found.warnings
    if "ome" in writer:
        # Its description was at the end.
        assert "no description of its axes" in found.warnings or len(found.frames) == 1
    else:
        assert_array_equal(found.frames, frames[: max(5, len(found.frames)), 0])


def test_an_ome_set_of_files():
    frames, space = HYPER[:4, 0], "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    planes = "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="{t % 2 * 2 + c}" PlaneCount="1">'
        f'<UUID FileName="{t // 2}.tif">urn:uuid:{t // 2}</UUID></TiffData>'
        for t in range(4)
        for c in range(2)
    )
    sizes = 'SizeX="16" SizeY="12" SizeZ="1" SizeC="2" SizeT="4" TimeIncrement="3"'
    Path("set").mkdir()
    for part in range(2):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{part}"><Image ID="Image:0">'
            f'<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" {sizes}>{planes}</Pixels>'
            "</Image></OME>"
        )
        own = frames[2 * part : 2 * part + 2]
        tifffile.imwrite(f"set/{part}.tif", own, description=xml, metadata=None)

    whole, alone = read("set", channel=1), read("set/1.tif", channel=1)

    assert_array_equal(whole.frames, frames[:, 1])
    assert (whole.times, whole.warnings) == ([0, 3, 6, 9], "")
    assert_array_equal(alone.frames, frames[2:, 1])
    assert "one file of a set" in alone.warnings


def test_a_long_stack_is_opened_a_few_times_only(monkeypatch):
    write_pages("a.tif", noise(200, 4, 5), compression="lzw", metadata=None)
    opened, original = [], tifffile.TiffFile
    monkeypatch.setattr(tifffile, "TiffFile", lambda *a, **k: opened.append(a) or original(*a, **k))
    monkeypatch.delattr(Image, "open")
    assert len(read("a.tif").frames) == 200
    assert len(opened) < 10
