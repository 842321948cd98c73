from pathlib import Path

import pytest
from PIL import Image

from rpca_cli.batch.discovery import discover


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
