from pathlib import Path

import pytest
import tifffile
from PIL import Image

from rpca_cli import InputError
from rpca_cli.batch.discovery import discover
from tests.sequences import FRAMES, save_changedetection, save_clip, save_frames


@pytest.mark.parametrize("given", [["."], ["*"], ["a.png", "b.webp", "still.png"]])
def test_animations_are_clips_and_stills_are_not(given):
    first, second = (Image.new("L", (16, 16), level) for level in (0, 200))
    first.save("still.png")
    for name in ("a.png", "b.webp"):
        first.save(name, save_all=True, append_images=[second])
    found = discover([Path(name) for name in given], Path("out"), recursive=False)
    assert [str(item.name) for item in found] == ["a.png", "b.webp"]


def test_a_folder_of_photos_is_one_input_unless_it_holds_videos():
    names = "pier/1.CR3 pier/2.CR3 square/1.heic square/2.heic lone/1.dng thumbs/1.jpg thumbs/2.jpg"
    for name in [*names.split(), "card/1.nef", "card/2.nef", "card/a.mp4"]:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()

    def found(*given):
        return [item.name.as_posix() for item in discover([*map(Path, given)], Path("out"), True)]

    assert found(".") == ["card/a.mp4", "pier", "square"]
    assert found("pier", "square/") == ["pier", "square"]
    assert found("card/1.nef", "pier/1.CR3", "card/a.mp4") == ["a.mp4"]


def search(*given, recursive=False):
    """Each input by the name of its results, and the cause of each thing that is passed over."""
    passed_over = []
    items = discover([*map(Path, given)], Path("out"), recursive, passed_over)
    here = Path.cwd()
    return (
        {item.name.as_posix(): item.path.relative_to(here).as_posix() for item in items},
        {(here / path).relative_to(here).as_posix(): cause for path, cause in passed_over},
    )


def test_a_tree_of_sequences_and_frames():
    save_changedetection("set/shadow/a")
    save_clip("set/b")
    save_frames("set/c")
    save_frames("set/thumbnails", FRAMES[:2])
    found, passed_over = search("set", recursive=True)
    assert found == {
        "b/video.mkv": "set/b/video.mkv",
        "c": "set/c",
        "shadow/a": "set/shadow/a/input",
    }
    assert passed_over == {
        "set/b/truth.mkv": "truth",
        "set/b/background.png": "truth",
        "set/shadow/a/groundtruth": "truth",
        "set/shadow/a/ROI.bmp": "truth",
        "set/shadow/a/ROI.jpg": "truth",
        "set/thumbnails/in000001.png": "picture",
        "set/thumbnails/in000002.png": "picture",
    }
    assert search("set/thumbnails") == ({"thumbnails": "set/thumbnails"}, {})
    with pytest.raises(InputError, match=r"subfolders: set.b and 3 more\. Add --recursive"):
        search("set")


@pytest.mark.parametrize(
    "given",
    [["a", "b"], ["*"], ["*/*"], ["a/groundtruth", "a/input", "b/truth.mkv", "b/video.mkv"]],
)
def test_truth_that_comes_along_is_no_input(given):
    save_changedetection("a")
    save_clip("b")
    found, passed_over = search(*given)
    assert sorted(found.values()) == ["a/input", "b/video.mkv"]
    assert passed_over["a/groundtruth"] == passed_over["b/truth.mkv"] == "truth"


def test_truth_that_is_named_alone_is_an_input():
    save_clip("b")
    assert search("b/truth.mkv") == ({"truth.mkv": "b/truth.mkv"}, {})


def test_stacks_are_not_joined_unasked():
    save_frames("in/frames")
    for number in range(8):
        tifffile.imwrite(f"in/{number}.tif", FRAMES)
    found, passed_over = search("in", recursive=True)
    assert list(found) == ["frames"]
    assert passed_over == {f"in/{number}.tif": "stack" for number in range(8)}
