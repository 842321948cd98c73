"""Real files, which are not part of the repository."""

import csv
import sys
from pathlib import Path
from subprocess import check_output

import av
import pytest

from rpca_cli import evaluate, separate
from tests.support import SHARED, needs_shared

pytestmark = [pytest.mark.slow, needs_shared]

LISTING = SHARED / "formats/expected.tsv"
ROWS = csv.DictReader(LISTING.read_text().splitlines(), delimiter="\t") if LISTING.exists() else []


@pytest.mark.parametrize("row", list(ROWS), ids=lambda row: row["file"])
def test_every_frame_at_its_upright_size(row):
    if "traffic" in row["file"]:
        pytest.skip("left to the benchmarks, for its length")
    result = separate(SHARED / "formats" / row["file"], "out")
    assert not [warning for warning in result.warnings if "damaged" in warning]
    for name in ("background.mp4", "foreground.mp4", "mask.mkv"):
        with av.open(result.files[name]) as video:
            sizes = [(frame.width, frame.height) for frame in video.decode(video=0)]
        assert sizes == [(int(row["width"]), int(row["height"]))] * int(row["frames"])
    if row["file"].startswith("brightness"):
        assert result.report["motion"]["peak_fraction"] < 0.01


@pytest.mark.parametrize(
    ("case", "options", "frames", "least"),
    [
        ("animated_images/input.webp", {}, 20, 0.8),
        ("animated_images/input.png", {}, 20, 0.8),
        ("folder_of_stacks/input", {}, 60, 0.9),
        ("lzw_rgb16_stack/input.tif", {}, 12, 0.8),
        ("hyperstack_channels/input.tif", {"channel": 0}, 20, 0.8),
        ("hot_pixel_16bit/input.tif", {}, 30, 0.9),
        ("grey_first_photo/input", {}, 15, 0.8),
    ],
)
def test_what_labs_and_cameras_save(case, options, frames, least):
    path = SHARED / "cases" / case
    separate(path, "out", outputs="mask", **options)
    scores = evaluate("out", path.parent / "truth.mkv")
    assert scores["frames"] == frames
    assert scores["f_measure"] >= least


def test_scores_agree_with_the_reference_scorer():
    clip = SHARED / "clips/pedestrians"
    Path("clips").mkdir()
    Path("clips/pedestrians").symlink_to(clip)
    separate(clip / "video.mp4", "results/pedestrians", outputs="mask")
    printed = check_output([sys.executable, SHARED / "bench/score.py", "clips", "results"])
    for truth in (clip / "truth.mkv", SHARED / "cdnet/pedestrians"):
        score = evaluate("results/pedestrians", truth)["f_measure"]
        assert score == pytest.approx(float(printed.split()[-1]), abs=5e-4)
        assert score > 0.94
