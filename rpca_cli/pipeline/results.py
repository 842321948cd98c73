"""What the loop hands to its sinks, and what they may ask of it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from rpca_cli.laziness import lazy
from rpca_cli.media.frames import Frame, Mask, Pixels, Timing
from rpca_cli.objects.points import TrackPoint
from rpca_cli.separation.background.model import BackgroundModel
from rpca_cli.separation.doubts import Checker
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.foreground.segmenter import Segmentation
from rpca_cli.solvers.base import Array


@dataclass(frozen=True)
class Needs:
    """What a sink will ask for. It sets what is read ahead and the memory plan, never a mask."""

    # A result for each frame. If no sink needs that, no frame is separated.
    frames: bool = True
    # The pixels or the background even of frames that hold no object.
    pictures: bool = False
    tracks: bool = False
    # Videos that are written, and how many frames' worth of H.264 encoders they run.
    videos: int = 0
    compressed: int = 0
    # In bytes a pixel: the most that working on one frame takes. Sinks work in turn.
    scratch: int = 0
    # With --animals: each frame and its mask again at the end, when the ids are known.
    replay: bool = False

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            self.frames or other.frames,
            self.pictures or other.pictures,
            self.tracks or other.tracks,
            self.videos + other.videos,
            self.compressed + other.compressed,
            max(self.scratch, other.scratch),
            self.replay or other.replay,
        )


@dataclass
class WindowResult:
    """A window and its model. `frames` and the model's summary are whole once it is over."""

    first: int
    after_cut: bool
    model: BackgroundModel
    checker: Checker
    frames: int = 0
    # Whether, of the windows so far, this one best stands for the whole input.
    is_main: bool = False
    warnings: list[str] = field(default_factory=list)

    def all_warnings(self) -> list[str]:
        solution = self.model.summary.solution
        return [*(solution.warnings if solution else ()), *self.warnings]


class FrameResult:
    """One frame's parts. The arrays are shared, and must not be changed.

    Attributes:
        frame: Its timing and its pixels. Asking for those may decode it: see `Frame.studied`.
        probability: On the working grid, with 255 for certain foreground.
        mask: 255 on objects, at the frame's size.
        boxes: Around each object, in the frame's pixels.
        fraction: The share of the frame that the mask covers.
        working_mask: The objects on the working grid, or None if there are none.
        tracks: The followed objects, if a sink needs tracks. Those of --animals come later.
    """

    def __init__(self, window: WindowResult, prediction: Prediction, found: Segmentation) -> None:
        self.window, self.prediction, self.frame = window, prediction, prediction.frame
        self.timing = self.frame.timing
        self.probability, self.mask, self.boxes, self.fraction, self.working_mask = found
        self.tracks: list[TrackPoint] = []

    @lazy
    def _shown(self) -> tuple[Pixels, Array]:
        return self.prediction.shown()

    @property
    def background(self) -> Pixels:
        """In the frame's format."""
        return self._shown[0]

    @property
    def low_rank(self) -> Array:
        """The frame's column of L as float32, in the frame's layout and units."""
        exact = self.prediction.exact_background
        return np.asarray(self.background if exact is None else exact, np.float32)

    @property
    def sparse(self) -> Array:
        """The frame less `low_rank`."""
        return np.asarray(self.frame.pixels - self.low_rank)

    @property
    def coefficients(self) -> Array:
        """The weights of the components that make `background`."""
        return self._shown[1]


class TrackedFrame(NamedTuple):
    """One frame's followed objects.

    Attributes:
        points: In the input's pixels.
        shown_points: The same in the frame's pixels, which --scale makes fewer.
        frame, mask: As in its result. With --animals, None unless a sink needs a replay.
    """

    timing: Timing
    points: list[TrackPoint]
    shown_points: list[TrackPoint]
    frame: Frame | None
    mask: Mask | None


class Consumer(Protocol):
    """The part of a sink that the loop sees."""

    def on_frame(self, result: FrameResult) -> None: ...

    def on_window(self, window: WindowResult) -> None: ...
