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
