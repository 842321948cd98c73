from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from rpca_cli import InputError, separate
from rpca_cli.scenes import Scene
from tests.footage import encode, f_measure, filmed, watch

PICTURES, BACKGROUNDS, MASKS = filmed(Scene(128, 96, 24, seed=2))
GREY, TRUE_GREY = PICTURES.mean(axis=3), BACKGROUNDS.mean(axis=3)


def mask_score(result):
    return f_measure(watch(result.files["mask.mkv"], "gray").frames, MASKS)


@pytest.fixture
def folder():
    folder = Path("shots [1]")
    folder.mkdir()
    turned = Image.Exif()
    turned[0x0112] = 6
    for number, picture in enumerate(PICTURES):
        if number % 3:
            Image.fromarray(picture).save(folder / f"f{number}.{'PNG' if number % 2 else 'png'}")
        else:
            sideways = Image.fromarray(np.rot90(picture))
            sideways.save(folder / f"F{number}.JPG", exif=turned, quality=98, subsampling=0)
    for stray in ("notes.txt", "Thumbs.db", "._f1.png"):
        (folder / stray).write_text("not a picture")
    return folder


@pytest.mark.parametrize("pattern", ["", "*"])
def test_images_in_natural_order(folder, pattern):
    result = separate(folder / pattern, "out", fps=10)
    assert result.warnings == []
    assert mask_score(result) > 0.85
    np.testing.assert_allclose(np.diff(watch("out/foreground.mp4").times), 0.1, atol=1e-6)


def test_a_broken_image_is_a_missing_frame(folder):
    (folder / "f4.png").write_bytes((folder / "f4.png").read_bytes()[:300])
    result = separate(folder, "out")
    assert result.report["input"]["frames"] == 23
    assert "1 frame is missing" in result.warnings[0]
    assert "f4.png" in result.warnings[0]


@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "zlib"}, {"imagej": True}]
)
def test_a_dim_16_bit_stack(options):
    tifffile.imwrite("dim.tif", np.uint16(400 + GREY * 200 / 255), **options)
    result = separate("dim.tif", "out")
    assert mask_score(result) > 0.8
    assert np.ptp(watch("out/background.mp4", "gray").frames) > 100


@pytest.mark.parametrize("gain", [0.8, 200])
def test_lossless_keeps_16_bits(gain):
    stack = np.uint16(400 + GREY * gain)
    np.save("deep.npy", stack)
    separate("deep.npy", "out", lossless=True)

    moving = watch("out/mask.mkv", "gray").frames > 0
    np.testing.assert_array_equal(watch("out/foreground.mkv", "gray16le").frames, stack * moving)
    background = watch("out/background.mkv", "gray16le").frames
    assert np.abs(background - (400 + TRUE_GREY * gain)).mean() < gain
    assert np.asarray(Image.open("out/background.png")).dtype == np.uint16


def test_lossless_keeps_10_bits():
    encode(PICTURES, "ten.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p10le")
    separate("ten.mkv", "out", lossless=True)
    assert "fmt:yuv420p10le" in watch("out/background.mkv").description
    assert np.abs(watch("out/background.mkv").frames - BACKGROUNDS.astype(int)).mean() < 3


def test_lossless_keeps_floats():
    np.save("float.npy", GREY / 255)
    assert mask_score(separate("float.npy", "out", lossless=True)) > 0.8
    background = tifffile.imread("out/background.tif")
    assert background.dtype == np.float32
    assert np.abs(background - TRUE_GREY / 255).mean() < 1 / 255


def test_a_huge_frame_is_refused_from_its_header():
    with Path("huge.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (9, 50_000, 50_000)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="the limit is 16384"):
        separate("huge.npy")


@pytest.mark.slow
@given(
    st.tuples(st.integers(1, 9), st.integers(1, 41), st.integers(1, 41)),
    st.sampled_from([(), (1,), (3,), (4,)]),
    st.sampled_from(["u1", "u2", ">u2", "i2", "i4", "f4", "f8", "?"]),
    st.sampled_from(["gd", "gd-partial", "alm", "riemannian", "double-threshold", "altproj"]),
    st.booleans(),
)
def test_any_stack_keeps_its_size_and_length(shape, channels, dtype, method, lossless):
    values = np.random.default_rng(shape).random(shape + channels)
    np.save("any.npy", (values * (1 if "f" in dtype else 250)).astype(dtype))

    result = separate(
        "any.npy", "out", method=method, lossless=lossless, overwrite=True, outputs="all"
    )

    for name in ("background.mkv" if lossless else "background.mp4", "mask.mkv"):
        assert watch(result.files[name], "gray").frames.shape == shape
