"""The outputs that hold a window's model itself: the still, the factors and the saved model."""

import json
import shutil
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rpca_cli.media.images.pictures import write_png
from rpca_cli.outputs.sink import Findings, PartResult, Sink
from rpca_cli.pipeline.results import FrameResult, Needs, WindowResult
from rpca_cli.separation.background.model_file import save_model
from rpca_cli.solvers.base import Array

BACKGROUND_PICTURE = "background.png"
FACTORS_VERSION = 1


class StillSink(Sink):
    file, needs, can_join = BACKGROUND_PICTURE, Needs(frames=False), True

    def on_window(self, window: WindowResult) -> None:
        if window.is_main:
            write_png(self.path, window.model.still(), self.run.format, self.settings.lossless)

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        longest = max(parts, key=lambda part: max(w["frames"] for w in part.report["windows"]))
        shutil.copyfile(longest.folder / self.file, self.path)


class FactorsSink(Sink):
    """For each window, a `left` and a `right` whose product is its backgrounds."""

    file, needs, can_join = "factors.npz", Needs(pictures=True), True

    def open(self) -> None:
        layout = self.run.format
        header = {
            "factors_version": FACTORS_VERSION,
            "planes": "grey" if layout.channels == 1 else "rgb" if layout.is_rgb else "ycbcr",
            "plane_shapes": layout.plane_shapes,
        }
        self._append({"header": np.array(json.dumps(header))})
        self._coefficients: list[Array] = []
        self._windows, self._has_moved = 0, False

    def on_frame(self, result: FrameResult) -> None:
        if not result.window.model.is_moving:
            self._coefficients.append(result.coefficients)

    def on_window(self, window: WindowResult) -> None:
        if window.model.is_moving:
            self._has_moved = True
            coefficients = np.empty((window.frames, 0), np.float32)
        else:
            coefficients = np.stack(self._coefficients)
        self._add(window.model.full_basis().T, coefficients)
        self._coefficients.clear()

    def close(self, findings: Findings) -> None:
        if self._has_moved:
            findings.report["warnings"].append(
                "A moving camera has no one set of factors, so its windows in factors.npz "
                "are empty."
            )

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        self._windows = 0
        for part in parts:
            with np.load(part.folder / self.file) as arrays:
                if self._windows == 0:
                    self._append({"header": arrays["header"]})
                for window in range(len(part.report["windows"])):
                    self._add(*(arrays[name] for name in _factor_names(window)))

    def _add(self, *factors: Array) -> None:
        self._append(dict(zip(_factor_names(self._windows), factors, strict=True)))
        self._windows += 1

    def _append(self, arrays: dict[str, Array]) -> None:
        with zipfile.ZipFile(self.path, "a") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def _factor_names(window: int) -> tuple[str, str]:
    return (f"left_{window}", f"right_{window}") if window else ("left", "right")


class ModelSink(Sink):
    """The last window's model, in a file that may lie anywhere."""

    def open(self) -> None:
        self._target = Path(self.settings.save_model or "")
        self.run.stage.check_model(self._target)

    def on_window(self, window: WindowResult) -> None:
        assert window.model.scene is not None
        self._scene = window.model.scene

    def close(self, findings: Findings) -> None:
        self.run.stage.add_model(
            self._target, lambda to: save_model(to, self._scene, self.run.format)
        )
