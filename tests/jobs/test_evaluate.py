import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rpca_cli import InputError, evaluate, separate
from tests.support import assert_refused, rpca, succeed

FOUND = np.uint8([[[255, 255, 255, 0, 0, 0, 0, 255]]] * 3)


def test_the_measures_by_hand():
    np.save("found.npy", FOUND)
    np.save("truth.npy", np.uint8([[[255, 255, 0, 255, 255, 0, 0, 128]]] * 3))
    scores = json.loads(succeed("evaluate", "found.npy", "truth.npy", "--json").stdout)
    names = ("precision", "recall", "f_measure", "specificity", "pwc")
    assert [scores[name] for name in names] == pytest.approx([2 / 3, 1 / 2, 4 / 7, 2 / 3, 300 / 7])
    assert "0.5714" in succeed("evaluate", "found.npy", "truth.npy").stdout


@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_a_changedetection_folder(encoding):
    Path("set/groundtruth").mkdir(parents=True)
    for number in (1, 2, 3):
        labels = np.uint8([[255, 50, 170, 85, 255, 0, 0, 0]])
        Image.fromarray(labels).save(f"set/groundtruth/gt{number:06}.png")
    Image.fromarray(np.uint8([[255] * 7 + [0]])).save("set/ROI.bmp")
    Path("set/temporalROI.txt").write_text("2 3\r\n", encoding)
    np.save("found.npy", FOUND)
    scores = evaluate("found.npy", "set")
    kinds = ("true_positives", "false_positives", "false_negatives", "true_negatives")
    assert [scores[kind] for kind in kinds] == [2, 2, 2, 4]


def test_a_background_against_a_true_picture():
    true = np.random.default_rng(0).integers(20, 200, (16, 16), np.uint8)
    Image.fromarray(true).save("true.png")
    np.save("found.npy", np.stack([true + 3, true - 3]))
    scores = evaluate("found.npy", "true.png")
    assert (scores["kind"], scores["mean_error"]) == ("background", 3)
    assert scores["psnr"] == pytest.approx(20 * np.log10(255 / 3))


def test_a_span_is_scored_against_its_own_frames(clip):
    separate(clip, "out", start=2, end=38)
    scores = evaluate("out", clip.parent / "truth.mkv")
    assert scores["frames"] == 36
    assert scores["f_measure"] > 0.88


def test_mismatches_are_refused():
    for name, frames in {"found": FOUND, "short": FOUND[:2], "narrow": FOUND[..., :4]}.items():
        np.save(name, frames)
    assert_refused(rpca("evaluate", "found.npy", "short.npy"), 1, "truth ends after 2 frames")
    with pytest.raises(InputError, match="8x1 and the truth 4x1"):
        evaluate("found.npy", "narrow.npy")
