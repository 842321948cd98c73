import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rpca_cli import InputError, evaluate, separate
from tests.sequences import LABELS, SCENE, save_changedetection, save_clip, save_frames
from tests.support import assert_refused, rpca, succeed

FOUND = np.uint8([[[255, 255, 255, 0, 0, 0, 0, 255]]] * 3)


def test_the_measures_by_hand():
    np.save("found.npy", FOUND)
    np.save("truth.npy", np.uint8([[[255, 255, 0, 255, 255, 0, 0, 128]]] * 3))
    scores = json.loads(succeed("evaluate", "found.npy", "truth.npy", "--json").stdout)
    names = ("precision", "recall", "f_measure", "specificity", "pwc")
    assert [scores[name] for name in names] == pytest.approx([2 / 3, 1 / 2, 4 / 7, 2 / 3, 300 / 7])
    assert (scores["fpr"], scores["fnr"]) == pytest.approx((1 / 3, 1 / 2))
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


def test_transparent_pixels_of_a_true_background_are_not_scored():
    true = np.dstack([SCENE, np.full_like(SCENE, 255)])
    true[:24] = 0
    Image.fromarray(true).save("true.png")
    found = SCENE.copy()
    found[36:] += 30
    Image.fromarray(found).save("found.png")
    scores = evaluate("found.png", "true.png", "background")
    assert (scores["mean_error"], scores["error_pixels"]) == (15, 50)


@pytest.mark.parametrize("result", ["out", "out/masks"])
def test_mask_images(result):
    save_changedetection("set")
    save_frames("out/masks", LABELS, "bin")
    assert evaluate(result, "set")["f_measure"] == 1


def test_a_folder_with_a_video_and_its_truth():
    save_clip("set")
    np.save("masks.npy", LABELS)
    Image.fromarray(SCENE + 2).save("found.png")
    assert evaluate("masks.npy", "set")["f_measure"] == 1
    assert evaluate("found.png", "set", "background")["mean_error"] == 2
    assert_refused(rpca("evaluate", "set", "masks.npy"), 1, "not a result")


@pytest.fixture
def scored():
    """Masks with an F-measure of 4/7, and a background with a PSNR of 38.59 dB."""
    np.save("found.npy", FOUND)
    np.save("truth.npy", np.uint8([[[255, 255, 0, 255, 255, 0, 0, 128]]] * 3))
    np.save("empty.npy", np.zeros_like(FOUND))
    Image.fromarray(SCENE).save("true.png")
    Image.fromarray(SCENE + 3).save("found.png")


@pytest.mark.parametrize(
    ("command", "passing", "failing", "words"),
    [
        ("found.npy truth.npy --min-f", 4 / 7, 0.58, "F-measure is 0.5714, below --min-f 0.58"),
        ("found.png true.png --min-psnr", 38.5, 38.6, "PSNR is 38.5884, below --min-psnr 38.6"),
    ],
)
def test_a_gate(scored, command, passing, failing, words):
    assert succeed("evaluate", *command.split(), passing).stderr == ""
    result = rpca("evaluate", *command.split(), failing, "--json")
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert words in line
    assert json.loads(result.stdout)["frames"] > 0


def test_an_exact_background_passes_any_gate(scored):
    assert "inf" in succeed("evaluate", "true.png", "true.png", "--min-psnr", 99).stdout


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("found.png true.png --min-f 0", 1, "needs a true mask"),
        ("found.npy truth.npy --min-psnr 0", 1, "needs a true background"),
        ("found.npy truth.npy --min-f 0 --kind background", 2, "Leave out --kind"),
        ("found.npy truth.npy --min-f 0 --min-psnr 0", 2, "once for each"),
        ("found.npy truth.npy --min-f nan", 2, "from 0 to 1"),
        ("found.npy truth.npy --min-f 90", 2, "from 0 to 1"),
        ("found.png true.png --min-psnr nan", 2, "finite"),
        ("empty.npy empty.npy --min-f 0", 1, "no foreground"),
    ],
)
def test_a_gate_that_cannot_be_checked_does_not_pass(scored, command, code, words):
    result = rpca("evaluate", *command.split())
    assert result.returncode == code
    (line,) = result.stderr.splitlines()
    assert words in line
