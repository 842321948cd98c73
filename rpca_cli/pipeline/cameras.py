"""Chooses, for each window, between one background and a moving camera's canvases."""

from typing import NamedTuple

from rpca_cli.errors import UsageError
from rpca_cli.pipeline.windows import Window
from rpca_cli.separation.background.solving import takes_missing
from rpca_cli.separation.camera.travel import travels
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.option import flag
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solver


class CameraChoice(NamedTuple):
    is_moving: bool
    warning: str | None = None


def check_camera(settings: Settings, solver: Solver) -> None:
    if settings.camera == "moving" and settings.outputs == ("still",):
        raise UsageError("A moving camera has no one still. Use --outputs panorama.")
    if settings.camera == "moving" and not takes_missing(solver, settings):
        raise UsageError(
            f"A moving camera leaves entries missing, which {_method(settings)} does not take. "
            "Use --method gd, in its tuned variant."
        )


def choose_camera(window: Window, grids: Grids, settings: Settings, solver: Solver) -> CameraChoice:
    if settings.camera != "auto":
        return CameraChoice(settings.camera == "moving")
    own = window.samples[-window.own_samples :]
    lumas = [grids.working.planes(sample.working)[0] for sample in own]
    if not travels(lumas, sum(sample.sweeping for sample in own) / len(own)):
        return CameraChoice(False)
    name = settings.needs_fixed_camera()
    if name is None and takes_missing(solver, settings):
        return CameraChoice(True)
    return CameraChoice(
        False,
        f"The camera pans or zooms, and {flag(name) if name else _method(settings)} needs a fixed "
        "one, so the masks will be poor. Leave that out, or pick a still stretch with --start.",
    )


def _method(settings: Settings) -> str:
    return "--variant paper" if settings.variant == "paper" else f"--method {settings.method}"
