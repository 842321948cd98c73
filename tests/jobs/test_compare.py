import pytest
from PIL import Image

from tests.support import assert_refused, contents, read_json, rpca, succeed

pytestmark = pytest.mark.slow


def test_methods_beside_the_baselines(clip):
    truth = clip.parent / "truth.mkv"
    result = succeed("compare", clip, "--methods", "gd,alm", "--rank", 2, "--truth", truth)

    assert set(contents("video_compare")) == {"comparison.csv", "comparison.png", "report.json"}
    rows = {row["method"]: row for row in read_json("video_compare/report.json")["rows"]}
    assert list(rows) == ["gd", "alm", "mog2", "median"]
    assert rows["gd"]["f_measure"] > rows["median"]["f_measure"] > 0.3
    assert rows["alm"]["iterations"] > 0
    assert all(row["seconds"] > 0 and row["peak_memory_mib"] > 10 for row in rows.values())
    assert "mog2" in result.stdout
    with Image.open("video_compare/comparison.png") as sheet:
        assert sheet.width > 2 * sheet.height


def test_an_unknown_method(clip):
    assert_refused(rpca("compare", clip, "--methods", "gd,mog"), 2, "'mog2'?")
