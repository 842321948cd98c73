"""The separation for programs: arrays in, arrays out, and no file written."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.frames import Image, Pixels
from rpca_cli.media.in_memory import open_arrays
from rpca_cli.media.rates import simplified
from rpca_cli.outputs.result import PathLike
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.loop import Pipeline
from rpca_cli.pipeline.results import FrameResult, Needs, WindowResult
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings
from rpca_cli.stopwatch import Stopwatch

_FOR_FILES = ("outputs", "lossless", "save_model", "min_event", "merge_gap", "pad")


@dataclass(frozen=True, eq=False)
class SeparatedFrame:
    """One frame's parts, in arrays that are the caller's to keep or change.

    Attributes:
        number: The frame's place in the input, from 0.
        background: Height x width, with a last axis of 3 for RGB. It is uint8 or uint16 if the
            frames are, and otherwise float32, in the frames' own units.
        foreground: The frame where the mask is set, and zero elsewhere.
        mask: Booleans, height x width.
    """

    number: int
    background: NDArray[Any]
    foreground: NDArray[Any]
    mask: NDArray[np.bool_]


def separate_frames(
    frames: Iterable[ArrayLike], *, config: PathLike | None = None, **options: Any
) -> Iterator[SeparatedFrame]:
    """Split frames that are in memory, or that a generator makes, and write no file.

    An array or a list gets the result that the same frames would get from a file. Any other
    iterable is read once, as `rpca separate -` reads a pipe: it may be endless, and is read up to
    a lead-in of 5 seconds ahead of the results.

    Args:
        frames: Each is height x width for grey or height x width x 3 for RGB, and uint8, uint16
            or float. They are taken to come 25 a second unless `fps` says otherwise.
        config: A TOML file of options. Those about files are passed over.
        **options: The fields of `Settings`, named like the flags, except those about files.

    Returns:
        An iterator with each frame's `background`, `foreground` and `mask`.

    Raises:
        InputError: If a frame has the wrong shape or type, or is unlike the first.
        UsageError: If an option is invalid.

    Example:
        >>> import numpy as np
        >>> frames = np.random.default_rng(0).integers(90, 100, (20, 48, 64), np.uint8)
        >>> for index, frame in enumerate(frames):
        ...     frame[20:30, 2 * index : 2 * index + 10] = 220
        >>> parts = list(separate_frames(frames))
        >>> len(parts), bool(parts[5].mask[25, 15]), bool(parts[5].background[25, 15] < 100)
        (20, True, True)
    """
    for name in _FOR_FILES:
        if options.get(name) is not None:
            raise UsageError(f"{name} is about files, and none is written. Use separate().")
    settings, stopwatch = load_settings(Settings, config, options), Stopwatch()
    rate = None if settings.fps is None else simplified(settings.fps)
    clip = Clip(open_arrays(frames, rate, settings.channel), settings, stopwatch)
    return _separated(Pipeline(clip, settings, Needs(pictures=True), stopwatch), clip)


class _Warner:
    """Issues each warning once, as early as it is known."""

    def __init__(self, pipeline: Pipeline, clip: Clip) -> None:
        self._faults, self._source = pipeline.source.faults, clip.source
        self._told: set[str] = set()

    def on_frame(self, result: FrameResult) -> None:
        if result.timing.number == result.window.first:
            self.on_window(result.window)

    def on_window(self, window: WindowResult) -> None:
        for message in (*self._source.warnings, *self._faults.messages(), *window.all_warnings()):
            if message not in self._told:
                self._told.add(message)
                warnings.warn(message, stacklevel=4)


def _separated(pipeline: Pipeline, clip: Clip) -> Iterator[SeparatedFrame]:
    def picture(pixels: Pixels) -> Image:
        planes = clip.format.planes(pixels)
        return cv2.merge(planes) if len(planes) > 1 else planes[0].copy()

    with contextlib.closing(pipeline.run([_Warner(pipeline, clip)])) as results:
        for result in results:
            mask, foreground = result.mask > 0, picture(result.frame.pixels)
            foreground[~mask] = 0
            yield SeparatedFrame(result.timing.number, picture(result.background), foreground, mask)
    if not pipeline.source.count:
        raise InputError("There are no frames between start and end. Start earlier.")
