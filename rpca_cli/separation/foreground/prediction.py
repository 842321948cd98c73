"""What a background model tells the segmenter about one frame."""

import abc
from collections.abc import Sequence
from typing import Protocol

from rpca_cli.media.frames import Box, Frame, Homography, Image, Mask, Pixels
from rpca_cli.separation.camera.flow import Stretch
from rpca_cli.separation.foreground.noise import Noise
from rpca_cli.solvers.base import Array

PASSED_OVER = "passed_over"


class Prediction(abc.ABC):
    """What a model expects one frame to show. Each part is computed when it is first asked for."""

    frame: Frame
    # Why the frame has no foreground, whatever is in it: "no_view", "frozen" or `PASSED_OVER`.
    ignored: str | None = None
    # Why the model itself does not trust its prediction: a cause of `doubts.ADVICE`.
    doubt: str | None = None
    # Burned-in clocks, on the working grid.
    overlays: Sequence[Box] = ()

    @property
    def view(self) -> "MovingView | None":
        """None for a fixed camera."""
        return None

    @property
    def shake(self) -> Homography | None:
        """How far a fixed camera is from its usual place, if it is displaced."""
        return None

    @property
    @abc.abstractmethod
    def background(self) -> Pixels:
        """On the working grid."""

    @property
    @abc.abstractmethod
    def noise(self) -> Noise:
        """How far the frame may stray from that background with no object in it."""

    @property
    @abc.abstractmethod
    def full_background(self) -> Pixels:
        """In the input's format."""

    @property
    def exact_background(self) -> Array | None:
        """`full_background` before any rounding or clipping, if the model has it."""
        return None

    @property
    @abc.abstractmethod
    def coefficients(self) -> Array:
        """The weight of each component of the model, in grey levels."""

    @property
    def grain(self) -> Image | None:
        """The deviation of the luma that the working grid loses, in quarters of a grey level."""
        return None

    def shown(self) -> tuple[Pixels, Array]:
        """The background for videos, and its coefficients. Frames should be asked in order."""
        return self.full_background, self.coefficients


class MovingView(Protocol):
    """Where a moving camera looks in one frame. Images are on the working grid."""

    # From this frame's pixels to those of the frame before. None where the camera was lost.
    to_last: Homography | None
    # 0 to 255: the flow that the camera does not explain.
    motion: Image
    # Ones on objects. The segmenter adds those that it finds, which later fits leave out.
    objects: Mask
    # The frames that share a canvas with this one, and the way to their key frame.
    stretch: Stretch
    to_key: Homography

    @property
    def known(self) -> Mask:
        """255 where some frame has shown the background."""
