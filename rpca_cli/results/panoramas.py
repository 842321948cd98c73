"""panorama.png, and panorama_2.png and so on where a canvas was outgrown."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.pictures import with_tags, write_png
from rpca_cli.separation.moving.panorama import Stitched

Entry = dict[str, Any]


def panorama_name(index: int) -> str:
    return f"panorama_{index + 1}.png" if index else "panorama.png"


def with_panoramas(files: Sequence[str], entries: Sequence[Entry]) -> list[str]:
    """The report stays last."""
    others = [name for name in files if not name.startswith("panorama")]
    return [*others[:-1], *(entry["file"] for entry in entries), others[-1]]


class Panoramas:
    def __init__(self, folder: Path, kind: FrameFormat) -> None:
        self._folder, self._kind = folder, kind.as_rgb()
        self.entries: list[Entry] = []
        # For the page: the one that spans the most frames.
        self.preview: dict[str, bytes] = {}
        self._longest = -1
        self._is_fixed_view = False

    def add(self, found: Iterable[Stitched]) -> None:
        for png, preview, first, last, width, height, origin in found:
            if self._is_fixed_view:
                self.entries, self._is_fixed_view = [], False
            name = self._next(first, last, width, height, origin)
            (self._folder / name).write_bytes(with_tags(png, self._kind))
            if last - first > self._longest:
                self._longest, self.preview = last - first, {"panorama": preview}

    def add_fixed_view(self, still: Pixels, kind: FrameFormat, first: int, frames: int) -> None:
        """A fixed camera's panorama is its background, and gives way to a moving one's."""
        if self._is_fixed_view or not self.entries:
            self.entries, self._is_fixed_view = [], True
            name = self._next(first, first + frames - 1, kind.width, kind.height, (0, 0))
            write_png(self._folder / name, still, kind, False)

    def _next(self, first: int, last: int, width: int, height: int, origin: Sequence[int]) -> str:
        name = panorama_name(len(self.entries))
        sizes = {"width": width, "height": height, "origin": origin}
        self.entries.append({"file": name, "first_frame": first, "last_frame": last, **sizes})
        return name


def join_panoramas(
    parts: Sequence[Path], reports: Sequence[Mapping[str, Any]], folder: Path
) -> list[Entry]:
    joined: list[Entry] = []
    for part, report in zip(parts, reports, strict=True):
        for entry in report.get("panoramas", []):
            joined.append(entry | {"file": panorama_name(len(joined))})
            shutil.copyfile(part / entry["file"], folder / joined[-1]["file"])
    return joined
