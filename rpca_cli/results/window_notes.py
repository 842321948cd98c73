"""What the report says of one window."""

from collections.abc import Iterator
from typing import Any

from rpca_cli.media.frames import FrameFormat
from rpca_cli.pipeline.split_window import SplitWindow
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solution

_RUNS_NAMED = 6


def solution_of(window: SplitWindow) -> Solution | None:
    fitted = window.shot or window.fit
    return fitted.solution if fitted else None


def describe(window: SplitWindow, frames: int, kind: FrameFormat) -> dict[str, Any]:
    model, fit, shot, solution = window.model, window.fit, window.shot, solution_of(window)
    fitted = shot or fit
    return {
        "first_frame": window.first,
        "frames": frames,
        "after_cut": window.after_cut,
        "camera": "moving" if shot else "fixed",
        "rank": fitted.rank if fitted else len(model.basis if model else ()),
        "sampled_frames": shot.columns if shot else window.sampled,
        "missing": fitted.missing if fitted else 0.0,
        "contrast": model.noise.contrast if model else 0.0,
        "noise": fit.misfit if fit else 0.0,
        "overlays": [Grids(kind).box_in_full(box) for box in (model.overlays if model else ())],
        "unregistered": shot.unsure if shot else [],
        "iterations": solution.iterations if solution else 0,
        "stop_reason": solution.stop_reason if solution else "saved_model",
    }


def warnings_of(window: SplitWindow, frames: int, settings: Settings) -> Iterator[str]:
    if solution := solution_of(window):
        yield from solution.warnings
    if window.warning:
        yield window.warning
    asked = settings.fit_frames
    if window.fit and isinstance(asked, int) and window.sampled <= min(asked, frames) / 2:
        yield "Far fewer frames than --fit-frames fit in memory. Raise --max-memory."
    if window.shot and "factors" in settings.outputs:
        yield "A moving camera has no one set of factors, so its windows in factors.npz are empty."
    if window.shot and (runs := window.shot.unsure):
        named = ", ".join(f"{a}" if a == b else f"{a} to {b}" for a, b in runs[:_RUNS_NAMED])
        more = f" and {len(runs) - _RUNS_NAMED} more runs" if len(runs) > _RUNS_NAMED else ""
        yield (
            f"The camera could not be followed well in frames {named}{more}, as happens with a "
            "blank wall, a whip pan or driving forward. Do not trust their masks; leave them out "
            "with --start and --end."
        )
