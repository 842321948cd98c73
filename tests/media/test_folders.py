"""Folders whose files are not all alike."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from rpca_cli import InputError
from tests import sequences
from tests.media.reading import noise, read

GREY, RGB = noise(12, 12, 16), noise(6, 12, 16, 3, dtype="u1", peak=255)


@pytest.fixture(autouse=True)
def folder(own_working_directory):
    Path("in").mkdir()


def save(pictures):
    for number, picture in enumerate(pictures):
        Image.fromarray(picture).save(f"in/{number}.png")


@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "lzw", "metadata": None}, {"imagej": True, "metadata": {"axes": "ZYX"}}],
)
def test_stacks_follow_one_another(options):
    for name, part in {"run9": GREY[:5], "run10": GREY[5:10], "run11": GREY[10:]}.items():
        tifffile.imwrite(f"in/{name}.tif", part, **options)
    assert_array_equal(read("in").frames, GREY)


def test_a_file_for_each_moment():
    moments = GREY.reshape(3, 2, 2, 12, 16)
    for number, moment in enumerate(moments):
        tifffile.imwrite(f"in/{number}.ome.tif", moment, metadata={"axes": "ZCYX"})
    assert_array_equal(read("in", channel=1).frames, moments[:, :, 1].max(axis=1))


def test_a_broken_stack_is_of_unknown_length():
    tifffile.imwrite("in/1.tif", GREY)
    Path("in/0.tif").write_bytes(b"II*\0")
    assert "unknown number of frames are missing: at frame 0 (0.00 s, 0.tif)" in read("in").warnings


def test_a_grey_first_picture():
    save([RGB[0, ..., 0], *RGB[1:]])
    found = read("in")
    assert_array_equal(found.frames[1:], RGB[1:])
    assert_array_equal(found.frames[0, ..., 2], RGB[0, ..., 0])
    assert "1 of 6 pictures are grey" in found.warnings
    assert_array_equal(read("in", channel=2).frames[1:], RGB[1:, ..., 2])


def test_a_small_first_picture():
    save([RGB[0, ::2, ::2], *RGB[1:]])
    found = read("in")
    assert_array_equal(found.frames[1:], RGB[1:])
    assert "1 of 6 are scaled to 16x12" in found.warnings


@pytest.mark.parametrize("gain", [1, 16, 257])
def test_a_shallow_first_picture(gain):
    deep = RGB[..., 0].astype("u2") * gain
    save([RGB[0, ..., 0], *deep[1:]])
    found = read("in")
    assert_array_equal(found.frames, deep)
    assert "8 and 16 bits" in found.warnings


def test_a_phones_second_picture_is_no_frame():
    for number, picture in enumerate(map(Image.fromarray, RGB)):
        picture.save(f"in/{number}.jpg", "MPO", save_all=True, append_images=[picture])
    assert len(read("in").frames) == len(RGB)


def test_what_is_passed_over_and_assumed_is_named():
    save(RGB)
    Path("in/6.exr").touch()
    assert "6.exr" in read("in", fps=1).warnings
    assert "--fps" not in read("in", fps=1).warnings
    assert "--fps" in read("in").warnings


def test_a_frame_an_hour():
    save(RGB)
    np.testing.assert_allclose(np.diff(read("in", fps=1 / 3600).times), 3600)


@pytest.mark.parametrize("save_sequence", [sequences.save_changedetection, sequences.save_clip])
def test_of_a_sequence_only_the_footage_is_read(save_sequence):
    save_sequence("in")
    found = read("in", fps=25)
    assert_array_equal(found.frames, sequences.FRAMES)
    assert not found.warnings
    Image.fromarray(sequences.SCENE).save("in/preview.png")
    assert "not read: preview.png" in read("in").warnings


def test_a_sequence_without_its_frames():
    sequences.save_changedetection("in")
    shutil.rmtree("in/input")
    with pytest.raises(InputError, match=r"no frames\. Put them in in.input"):
        read("in")


def test_frames_beside_a_region_and_a_folder_called_input():
    save(RGB)
    sequences.save_frames("in/input")
    assert_array_equal(read("in").frames, RGB)
    shutil.rmtree("in/input")
    Image.fromarray(RGB[0]).save("in/ROI.bmp")
    found = read("in")
    assert_array_equal(found.frames, RGB)
    assert "ROI.bmp" in found.warnings
