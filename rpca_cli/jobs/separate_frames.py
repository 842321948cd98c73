"""The separation for programs: arrays in, arrays out, and no file written."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rpca_cli.errors import InputError, UsageError
from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.in_memory import open_arrays
from rpca_cli.media.rates import simplified
from rpca_cli.media.source import Stream
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.one_pass import OnePassSplitter
from rpca_cli.pipeline.part import Part
from rpca_cli.pipeline.splitting import Splitter
from rpca_cli.progress import no_progress
from rpca_cli.results.result import PathLike
from rpca_cli.results.window_notes import warnings_of
from rpca_cli.separation.rendering import Separated
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import solver_for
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
    settings = replace(load_settings(Settings, config, options), outputs=("background",))
    solver, stopwatch = solver_for(settings), Stopwatch()
    rate = None if settings.fps is None else simplified(settings.fps)
    clip = Clip(open_arrays(frames, rate, settings.channel), settings, stopwatch)
    kind = OnePassSplitter if isinstance(clip.source, Stream) else Splitter
    return _separated(kind(clip, settings, solver, stopwatch, no_progress), clip)


def _separated(splitter: Splitter, clip: Clip) -> Iterator[SeparatedFrame]:
    told: set[str] = set()
    is_empty = True

    def warn(messages: list[str]) -> None:
        for message in messages:
            if message not in told:
                told.add(message)
                warnings.warn(message, stacklevel=3)

    with contextlib.closing(splitter.windows(Part())) as windows:
        while True:
            # Only for the fit: between frames the caller's own code runs, with its own threads.
            with one_thread_per_library():
                window = next(windows, None)
            warn([*clip.source.warnings, *splitter.faults.messages()])
            if window is None:
                break
            count = 0
            if window.shot is None:
                warn(list(warnings_of(window, window.sampled, splitter.settings)))
            for frame in window.frames:
                is_empty, count = False, count + 1
                yield _as_arrays(frame, clip.format)
            warn(list(warnings_of(window, count, splitter.settings)))
    if is_empty:
        raise InputError("There are no frames between start and end. Start earlier.")


def _as_arrays(frame: Separated, kind: FrameFormat) -> SeparatedFrame:
    def picture(pixels: Pixels) -> Pixels:
        planes = kind.planes(pixels)
        return cv2.merge(planes) if len(planes) > 1 else planes[0].copy()

    assert frame.background is not None
    mask, foreground = frame.mask > 0, picture(frame.pixels)
    foreground[~mask] = 0
    return SeparatedFrame(frame.timing.number, picture(frame.background), foreground, mask)
