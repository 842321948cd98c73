"""What every background model offers: a prediction for each frame, and an account of its fit."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from rpca_cli.laziness import lazy
from rpca_cli.media.frames import Box, Frame, Image, Pixels
from rpca_cli.separation.camera.alignment import Aligner
from rpca_cli.separation.foreground.noise import Noise
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.foreground.residual import exposure_of
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.base import Array, Solution


@dataclass(frozen=True, kw_only=True)
class MatrixSolution(Solution):
    """A solver's answer, with what the report says of the matrix that it was given.

    Attributes:
        rows: The samples of one frame.
        columns: The frames.
        observed: The share of the entries that was neither missing nor left out of a subsample.
        rank: That of the solver's L, before any cut.
    """

    rows: int
    columns: int
    observed: float
    rank: int


@dataclass
class FitSummary:
    """What the report says of a window's model."""

    camera: str
    rank: int = 0
    sampled_frames: int = 0
    # The share of the matrix that the solver was given as missing.
    missing: float = 0.0
    # In grey levels: how far objects stand out, and how far frames stray from their backgrounds.
    contrast: float = 0.0
    noise: float = 0.0
    # In the input's pixels.
    overlays: list[Box] = field(default_factory=list)
    stabilised: bool = False
    # With --plain: the mask's threshold, in the input's units.
    threshold: float | None = None
    # Without its factors. None for a saved model.
    solution: MatrixSolution | None = None


class FullSize(NamedTuple):
    """A basis at the input's size, and the `Prediction.grain` that goes with it."""

    basis: Array
    grain: Image | None


@dataclass(frozen=True)
class SceneModel:
    """A fixed view. A frame's background is its coefficients times a basis of (rank, samples)."""

    basis: Array
    # Illumination prototypes: the coefficients of frames in unlike light, the most usual first.
    prototypes: Array
    noise: Noise
    # The luma that shaken frames are aligned to.
    reference_view: Image | None
    # Burned-in clocks, on the working grid.
    overlays: tuple[Box, ...]
    # These two are costly for large frames, so they are made when they are called.
    full_size: Callable[[], FullSize]
    still: Callable[[], Pixels]
    # Whether a frame that lacks the texture of `reference_view` is no view of the scene.
    is_recognisable: bool = False

    def gain(self, grids: Grids) -> float:
        """As `exposure_of` gives it, in the usual light."""
        return exposure_of(grids.working.planes(self.prototypes[0] @ self.basis)[0])[0]

    @lazy
    def aligner(self) -> Aligner | None:
        return None if self.reference_view is None else Aligner(self.reference_view)


class BackgroundModel(Protocol):
    """The background of one window: fitted for a fixed or a moving camera, or saved earlier.

    It is the low-rank L of Y = L + S (Candes, Li, Ma and Wright 2011, section 4.3).
    """

    # Whole once `predict` has run out.
    summary: FitSummary
    # Whether the camera moves, so that no one basis holds the backgrounds.
    is_moving: bool

    @property
    def scene(self) -> SceneModel | None:
        """What can be saved, or carried to the next window. Only a fixed camera's fit has one."""

    def predict(self, frames: Iterable[Frame]) -> Generator[list[Prediction]]:
        """Predictions for the window's frames, in order, in batches that threads can share.

        Args:
            frames: Every frame of the window. Each batch must be segmented before the next.
        """

    def still(self) -> Pixels:
        """The empty scene in the input's format."""

    def full_basis(self) -> Array:
        """Of shape (rank, samples), at the input's size. It has no rows for a moving camera."""

    def component_pictures(self, count: int) -> list[Image]:
        """The brightness of at most `count` leading components, each of shape (rows, columns)."""
