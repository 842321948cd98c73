"""Frames as NumPy arrays: in a .npy file, all in memory, or handed over one at a time."""

import contextlib
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, Image, Timing
from rpca_cli.media.images.readers import (
    MOST_MISSING,
    Choice,
    Look,
    RawPictures,
    ReadPicture,
    StackReader,
    bits_for,
)
from rpca_cli.media.images.stacks import Stack
from rpca_cli.media.source import (
    DEFAULT_RATE,
    MOST_CHANNELS,
    Faults,
    Source,
    Stream,
    check_size,
    checked_channel,
)


class ArrayReader(StackReader):
    """A .npy file of frames x height x width, with any channels last or second."""

    def __init__(self, path: Path, choice: Choice) -> None:
        super().__init__(path)
        header = np.lib.format
        try:
            with path.open("rb") as file:
                old = header.read_magic(file) == (1, 0)
                read_header = header.read_array_header_1_0 if old else header.read_array_header_2_0
                shape, by_column, dtype = read_header(file)
                raw = RawPictures(path, file.tell(), shape[1:], dtype)
            self._read: ReadPicture = raw
            if by_column and dtype.kind in "buif":
                self._read = np.load(path, mmap_mode="r", allow_pickle=False).__getitem__
        except Exception:
            raise InputError(f"{path} is not a whole .npy file. Save it with numpy.save.") from None
        has_frames = len(shape) == 3 or (len(shape) == 4 and min(shape[1::2]) <= MOST_CHANNELS)
        if dtype.kind not in "buif" or not has_frames or 0 in shape:
            raise InputError(
                f"{path} holds {dtype} of shape {shape}. Give numbers as frames x height x width, "
                "with any colour channels last; for a matrix, use rpca decompose."
            )
        self._channels_first = len(shape) == 4 and shape[3] > MOST_CHANNELS
        height, width, channels = (
            (*shape[2:], shape[1]) if self._channels_first else (*shape[1:], 1)[:3]
        )
        check_size(path, width, height)
        self._kept = slice(None)
        if channels not in (1, 3, 4) or (channels > 1 and choice.channel is not None):
            channel = checked_channel(path, [""] * channels, choice.channel)
            self._kept, self.picks_channel, channels = slice(channel, channel + 1), True, 1
        elif channels == 4:
            self.notes.append("has 4 channels, taken as RGB and alpha. For one, give --channel.")
        self.is_cut = shape[0] > raw.present + MOST_MISSING
        look = Look(width, height, channels > 1, bits_for(dtype))
        self.looks = [look] * (raw.present if self.is_cut else shape[0])

    @contextlib.contextmanager
    def reading(self) -> Iterator[ReadPicture]:
        def read(index: int) -> Image:
            picture = np.atleast_3d(self._read(index))
            return (np.moveaxis(picture, 0, -1) if self._channels_first else picture)[
                ..., self._kept
            ]

        yield read


_NAME = Path("frames")
# Frames of a stream from which the range of deep samples is judged.
_OPENING_FRAMES = 8
# A "frame" this narrow is a row of one colour picture.
_MOST_CHANNELS = 4


def open_arrays(frames: Any, rate: Fraction | None, channel: int | None) -> Source:
    """What has a length and can be indexed is read like a file, and anything else only once."""
    if isinstance(frames, str | bytes | Path) or not np.iterable(frames):
        raise InputError(
            f"The frames are a {type(frames).__name__}. Give an array or an iterable of arrays; "
            "for a file, use separate()."
        )
    is_indexed = isinstance(frames, Sequence) or hasattr(frames, "shape")
    if is_indexed:
        return Stack(_NAME, [_ArraysReader(frames)], rate or DEFAULT_RATE, channel)
    return _ArrayStream(frames, rate or DEFAULT_RATE, channel)


def _checked(frame: Any, number: int, first: Image | None) -> Image:
    try:
        array = np.asarray(frame)
    except (TypeError, ValueError):
        array = np.array(None)
    is_grey = array.ndim == 2 and array.shape[1] > _MOST_CHANNELS
    if not (is_grey or (array.ndim == 3 and array.shape[2] in (1, 3))) or not array.size:
        raise InputError(
            f"Frame {number} has shape {array.shape}. Give frames of height x width for grey, or "
            "height x width x 3 for RGB; in one array, the frames come first."
        )
    if array.dtype.kind not in "buif":
        raise InputError(f"Frame {number} holds {array.dtype}. Give uint8, uint16 or floats.")
    if first is not None and (array.shape, array.dtype) != (first.shape, first.dtype):
        raise InputError(
            f"Frame {number} is {array.dtype} of shape {array.shape}, and frame 0 is "
            f"{first.dtype} of shape {first.shape}. Give frames that are all alike."
        )
    return array


class _ArraysReader(StackReader):
    def __init__(self, frames: Any) -> None:
        super().__init__(_NAME)
        if len(frames) == 0:
            raise InputError("There are no frames. Give at least one.")
        self._frames, first = frames, _checked(frames[0], 0, None)
        for number in range(1, 0 if hasattr(frames, "shape") else len(frames)):
            _checked(frames[number], number, first)
        height, width, channels = np.atleast_3d(first).shape
        check_size(_NAME, width, height)
        self.looks = [Look(width, height, channels == 3, bits_for(first.dtype))] * len(frames)

    @contextlib.contextmanager
    def reading(self) -> Iterator[ReadPicture]:
        yield lambda index: np.asarray(self._frames[index])


class _ArrayStream(Stream):
    # The caller's generator may hold a camera or a window that belongs to the caller's thread.
    allows_prefetch = False

    def __init__(self, frames: Iterable[Any], rate: Fraction, channel: int | None) -> None:
        super().__init__(_NAME, [])
        self._rest = iter(frames)
        # Copied, since a reader may fill one array again and again.
        self._opening = [
            _checked(frame, number, None).copy()
            for number, frame in enumerate(itertools.islice(self._rest, _OPENING_FRAMES))
        ]
        self._stack = Stack(_NAME, [_ArraysReader(self._opening)], rate, channel)
        self.format = self._stack.format

    @property
    def warnings(self) -> list[str]:
        return self._stack.warnings

    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        step = 1 / self.format.rate
        for number, frame in enumerate(itertools.chain(self._opening, self._rest)):
            picture = _checked(frame, number, self._opening[0])
            yield self._stack.frame(Timing(number, number * step, step), picture)
