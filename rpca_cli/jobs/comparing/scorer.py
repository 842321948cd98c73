"""Scores one contender's frames as they come, and keeps one frame's pictures to show."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.jobs.comparing.dataset import Footage
from rpca_cli.jobs.scoring.measures import (
    BACKGROUND_LABEL,
    BACKGROUND_MEASURES,
    FOREGROUND_LABEL,
    MASK_MEASURES,
    BackgroundErrors,
    MaskCounts,
)
from rpca_cli.jobs.scoring.truth import NOT_SCORED_LABEL, Truth, unequal_lengths
from rpca_cli.media.colour import convert, resize, to_picture
from rpca_cli.media.frames import Frame, FrameFormat, Image, Pixels

_PICTURE_SIDE_PIXELS = 360
_KNOWN_LEVEL = np.uint8(255)


class TruthError(InputError):
    """A sequence's truth does not fit its frames, so no method can be scored on it."""


class _Shown(NamedTuple):
    number: int
    foreground_pixels: int
    frame: Pixels
    background: Pixels
    mask: Image
    labels: Image | None


class _TruthFrames:
    """The frames of a truth, from the first one that is separated."""

    def __init__(self, truth: Truth, frames: Iterator[Pixels], sizes: list[FrameFormat]) -> None:
        layout = truth.source.format
        self.shape = (layout.height, layout.width)
        if self.shape not in [(size.height, size.width) for size in sizes]:
            raise TruthError(
                f"The clip is {sizes[0].width}x{sizes[0].height} and the truth "
                f"{layout.width}x{layout.height}. Give the same size."
            )
        self._frames = frames
        self._count = 0

    def at(self, number: int) -> Pixels:
        if self._count == 0:
            self._frames = itertools.islice(self._frames, number, None)
        frame = next(self._frames, None)
        if frame is None:
            raise TruthError(str(unequal_lengths(self._count, "truth")))
        self._count += 1
        return frame

    def check_ended(self) -> None:
        if next(self._frames, None) is not None:
            raise TruthError(str(unequal_lengths(self._count, "result")))


class Scorer:
    """Scores results at any `--scale`.

    Masks are enlarged to the labels' size. A true background is shrunk instead, since the blur of
    an enlarged one would outweigh the method's own error.

    Args:
        footage: The sequence, with its truth.
        original: The format of its frames.
        layout: The format of the results.
        shown_frame: The number of the frame to show. None picks the one with the most foreground:
            by the truth if there is one, and else by the masks.
    """

    def __init__(
        self, footage: Footage, original: FrameFormat, layout: FrameFormat, shown_frame: int | None
    ) -> None:
        self.frames = 0
        self._layout = layout
        self._wanted = shown_frame
        self._shown: _Shown | None = None
        self._counts = MaskCounts()
        self._labels: _TruthFrames | None = None
        self._backgrounds: _TruthFrames | None = None
        if footage.labels is not None:
            truth = Truth(footage.labels, "mask")
            self._labels = _TruthFrames(truth, truth.labels(), [original, layout])
        if footage.background is not None:
            truth = Truth(footage.background, "background")
            self._backgrounds = _TruthFrames(truth, truth.backgrounds(), [original, layout])
            known = truth.known_pixels()
            if known is not None:
                known = self._shrunk(known.astype(np.uint8) * _KNOWN_LEVEL) == _KNOWN_LEVEL
            self._errors = BackgroundErrors(known)

    def _shrunk(self, pixels: Pixels) -> Pixels:
        """A flat picture of the true background's size, at the size of the results."""
        assert self._backgrounds is not None
        shape = (self._layout.height, self._layout.width)
        return resize(pixels.reshape(self._backgrounds.shape), shape).ravel()

    def add_frame(self, frame: Frame, mask: Image, background: Callable[[], Pixels]) -> None:
        """Score the next frame.

        Args:
            frame: The input.
            mask: 255 on the foreground, at the frame's size.
            background: Gives the background in the frame's format, if it is needed.
        """
        number = frame.timing.number
        self.frames += 1
        labels = None
        foreground = mask
        if self._labels is not None:
            labels = self._labels.at(number).reshape(self._labels.shape)
            self._counts.add_frame(resize(mask, labels.shape), labels)
            foreground = labels == FOREGROUND_LABEL
        if self._backgrounds is not None:
            found = convert(background(), self._layout, self._layout.as_mask())
            self._errors.add_frame(found, self._shrunk(self._backgrounds.at(number)))
        pixels = int(np.count_nonzero(foreground))
        if self._is_better_to_show(number, pixels):
            self._shown = _Shown(
                number, pixels, frame.pixels.copy(), background().copy(), mask.copy(), labels
            )

    def _is_better_to_show(self, number: int, foreground_pixels: int) -> bool:
        if self._shown is None:
            return True
        if self._wanted is not None:
            return number == self._wanted
        return foreground_pixels > self._shown.foreground_pixels

    def measures(self, is_to_the_end: bool) -> dict[str, Any]:
        """Those that the truth allows. If the run `is_to_the_end`, the labels must end too."""
        measures: dict[str, Any] = {}
        if self._labels is not None:
            if is_to_the_end:
                self._labels.check_ended()
            try:
                scores = self._counts.scores()
            except InputError as error:
                raise TruthError(str(error)) from None
            measures |= {name: scores[name] for name in MASK_MEASURES}
        if self._backgrounds is not None:
            scores = self._errors.scores()
            measures |= {name: scores[name] for name in BACKGROUND_MEASURES}
        return measures

    def warnings(self) -> list[str]:
        if self._labels is None or self._counts.positives:
            return []
        return ["The truth has no foreground in these frames, so the F-measure is 0 for any mask."]

    def pictures(self) -> tuple[int, dict[str, Image]]:
        """The shown frame's number, and its small RGB pictures by their names."""
        shown = self._shown
        assert shown is not None
        frame = to_picture(shown.frame, self._layout, _PICTURE_SIDE_PIXELS)
        background = to_picture(shown.background, self._layout, _PICTURE_SIDE_PIXELS)
        pictures = {
            "input": frame,
            "background": background,
            "sparse": cv2.absdiff(frame, background),
            "mask": cv2.cvtColor(resize(shown.mask, frame.shape[:2]), cv2.COLOR_GRAY2RGB),
        }
        if shown.labels is not None:
            is_scored = np.isin(shown.labels, (BACKGROUND_LABEL, FOREGROUND_LABEL))
            labels = np.where(is_scored, shown.labels, np.uint8(NOT_SCORED_LABEL))
            pictures["truth"] = cv2.cvtColor(resize(labels, frame.shape[:2]), cv2.COLOR_GRAY2RGB)
        return shown.number, pictures
