"""masks/bin000001.png and so on: each frame's mask, as changedetection.net's scorer reads it."""

import shutil
from collections.abc import Sequence

import cv2

from rpca_cli.outputs.sink import Findings, PartResult, Sink
from rpca_cli.outputs.store.ownership import MASKS
from rpca_cli.pipeline.results import FrameResult


class MaskImagesSink(Sink):
    """The input's first frame has the number 1, wherever --start is."""

    # A folder, whose files are named only when the frames are known.
    file = MASKS
    turn = 0
    can_join = True

    def open(self) -> None:
        self.path.mkdir()

    def on_frame(self, result: FrameResult) -> None:
        with self.run.stopwatch.stage("encode"):
            png = cv2.imencode(".png", result.mask)[1]
            (self.path / f"bin{result.timing.number + 1:06}.png").write_bytes(png.tobytes())

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        for part in parts:
            shutil.copytree(part.folder / MASKS, self.path, dirs_exist_ok=True)

    def summarise(self, findings: Findings) -> None:
        files = findings.report["files"]
        files.remove(MASKS)
        files[:0] = sorted(f"{MASKS}/{picture.name}" for picture in self.path.glob("bin*.png"))
