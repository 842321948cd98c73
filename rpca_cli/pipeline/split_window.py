"""What the pipeline hands on: a window's model, and its separated frames."""

from collections.abc import Generator
from dataclasses import dataclass

from rpca_cli.separation.background.fitting import Fit
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.moving.shot import MovingShot
from rpca_cli.separation.rendering import Separated


@dataclass
class SplitWindow:
    """`frames` must be read to its end before the next window is asked for."""

    first: int
    after_cut: bool
    # None for a moving camera, which has a `shot` instead.
    model: SceneModel | None
    # None for a saved model too.
    fit: Fit | None
    sampled: int
    frames: Generator[Separated]
    shot: MovingShot | None = None
    warning: str | None = None
