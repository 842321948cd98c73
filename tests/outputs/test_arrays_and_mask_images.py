"""The outputs for other programs: L and S as arrays, and a picture of each mask."""

import shutil
from pathlib import Path

import cv2
import numpy as np

from rpca_cli import separate
from tests.footage import watch
from tests.support import ROOT, assert_refused, contents, rpca, succeed


def test_the_arrays_of_the_default_pipeline_are_its_background_and_the_rest(clip):
    separate(clip, "out", outputs="arrays,background", lossless=True)
    low_rank, sparse = np.load("out/low_rank.npy"), np.load("out/sparse.npy")
    assert low_rank.shape == (40, 96, 128, 3)
    # Decoders differ in how they enlarge the chroma.
    assert np.abs(low_rank - watch("out/background.mkv").frames).mean() < 2
    assert np.abs(low_rank + sparse - watch(clip).frames).mean() < 2


def test_mask_images_are_numbered_as_the_inputs_frames_from_one(clip):
    printed = succeed("separate", clip, "-o", "out", "--start", 30, "--outputs", "mask,mask-images")
    names = sorted(contents("out/masks"))
    assert names == [f"bin{number:06}.png" for number in range(31, 41)]
    pictures = [cv2.imread(f"out/masks/{name}", cv2.IMREAD_UNCHANGED) for name in names]
    np.testing.assert_array_equal(pictures, watch("out/mask.mkv", "gray").frames)
    assert str(Path("out/masks")) in printed.stdout.splitlines()
    assert "bin000031" not in printed.stdout


def test_overwriting_takes_away_our_mask_images_and_no_other_file(clip):
    options = ("separate", clip, "-o", "out", "--overwrite", "--outputs", "mask-images")
    succeed(*options, "--end", 10)
    Path("out/masks/bin000015.png").write_text("mine")
    succeed(*options, "--end", 8)
    assert sorted(contents("out/masks"))[7:] == ["bin000008.png", "bin000015.png"]

    before = contents("out")
    assert_refused(rpca(*options, "--end", 20), 1, "bin000015.png was not written by rpca")
    assert contents("out") == before


def test_stored_ones_keep_their_form_and_are_ours():
    shutil.copytree(ROOT / "tests/stored/v4/plain", "plain")
    old = np.load("plain/low_rank.npy") + np.load("plain/sparse.npy")
    names = set(contents("plain"))
    options = {"plain": True, "scale": 0.25, "end": 3, "outputs": "arrays,mask-images"}
    separate(ROOT / "tests/stored/v1/clip.mp4", "plain", overwrite=True, **options)
    assert set(contents("plain")) == names
    new = np.load("plain/low_rank.npy") + np.load("plain/sparse.npy")
    np.testing.assert_allclose(new, old, atol=1.01)
