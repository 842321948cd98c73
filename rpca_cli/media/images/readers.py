"""What a reader of one file's pictures offers, and which axes of a stack make one frame.

Axes have tifffile's letters: T time, Z depth, C channel, S the samples of a pixel, Y and X.
"""

import abc
import contextlib
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Image, Photo
from rpca_cli.media.source import MOST_CHANNELS, checked_channel

# Gives a picture by its number, upright, as rows x columns with any colours last.
ReadPicture = Callable[[int], Image]


class Look(NamedTuple):
    """The size, colour and depth of a picture."""

    width: int
    height: int
    is_colour: bool
    bits: int


def bits_for(dtype: np.dtype[Any]) -> int:
    """Numbers other than unsigned 8 or 16 bits become float32."""
    return 8 * dtype.itemsize if dtype.kind in "bu" and dtype.itemsize <= 2 else 32


class StackReader(abc.ABC):
    """Reads one file's pictures. Making one reads only the header, and leaves no file open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # One for each picture.
        self.looks: list[Look] = []
        # Seconds that each picture lasts, if the file says.
        self.durations: Sequence[Fraction] | None = None
        # What was assumed or left out: sentences that follow the input's name.
        self.notes: list[str] = []
        # More pictures were meant to follow, but nothing says how many.
        self.is_cut = False
        # The reader has already picked the channel that was asked for.
        self.picks_channel = False
        # What the file states of its colours and camera, and the photos that it is to match.
        self.photo: Photo | None = None
        self.like: Photo | None = None

    @abc.abstractmethod
    def reading(self) -> contextlib.AbstractContextManager[ReadPicture]:
        """Opens the file. Reading a damaged picture may raise any kind of exception."""


def unreadable(path: Path, error: Exception) -> InputError:
    """Image decoders fail on damaged files with every kind of exception."""
    if isinstance(error, InputError):
        return error
    cause = error.strerror if isinstance(error, OSError) and error.strerror else "not a whole image"
    return InputError(f"Cannot read {path}: {cause}. Check the file.")


class Unreadable(StackReader):
    """A folder's file that does not open. It keeps its place, as a frame that is missing."""

    def __init__(self, path: Path, error: InputError, may_hold_many: bool) -> None:
        super().__init__(path)
        self.looks, self._error, self.may_hold_many = [Look(0, 0, False, 8)], error, may_hold_many

    def reading(self) -> contextlib.AbstractContextManager[ReadPicture]:
        raise self._error


# Frames. A header that promises this many more than the file holds is not believed.
MOST_MISSING = 100_000


class RawPictures:
    """Reads rather than maps, since mapped pages would count towards memory."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._path, self._offset, self._shape, self._dtype = path, offset, shape, dtype

    @property
    def present(self) -> int:
        """How many whole pictures the file has room for."""
        length = math.prod(self._shape) * self._dtype.itemsize
        return max(0, self._path.stat().st_size - self._offset) // length

    def __call__(self, index: int) -> Image:
        if index >= self.present:
            raise InputError(f"{self._path} is cut short. Copy it again.")
        size = math.prod(self._shape)
        offset = self._offset + index * size * self._dtype.itemsize
        return np.fromfile(self._path, self._dtype, size, offset=offset).reshape(self._shape)


_UNLABELLED = "IQ"
_NOUNS = {"Z": "slices", "C": "channels", "R": "positions", "M": "tiles", "A": "angles"}


class Choice(NamedTuple):
    """What the user asked for, and where the file stands."""

    channel: int | None = None
    # One of a folder's files, which may well hold a single moment.
    is_among_others: bool = False


class Roles(NamedTuple):
    """Axes by their places. Those that are `fixed` keep one index, and `depth` is projected."""

    time: int | None
    depth: int | None
    fixed: dict[int, int]
    picks_channel: bool
    notes: list[str]

    def selection(self, moment: int, dimensions: int) -> tuple[slice, ...]:
        """One frame's part of the stack, with every axis kept."""
        chosen = self.fixed if self.time is None else self.fixed | {self.time: moment}
        return tuple(
            slice(chosen[axis], chosen[axis] + 1) if axis in chosen else slice(None)
            for axis in range(dimensions)
        )


def assign_roles(
    path: Path,
    choice: Choice,
    axes: str,
    shape: Sequence[int],
    is_rgb: bool,
    names: Sequence[str],
    slices_may_be_frames: bool,
) -> Roles:
    """With `is_rgb` the samples are colours; without, they are channels like any other."""
    free = [axis for axis, letter in enumerate(axes) if letter not in "YX" and shape[axis] > 1]
    notes = []

    def take(letters: str, least: int = 0) -> int | None:
        found = [axis for axis in free if axes[axis] in letters and shape[axis] > least]
        longest = max(found, key=shape.__getitem__, default=None)
        if longest is not None:
            free.remove(longest)
        return longest

    def described(axis: int) -> str:
        return f"{shape[axis]} {_NOUNS.get(axes[axis], f'entries on its axis {axes[axis]}')}"

    if is_rgb:
        take("S")
    time = take("T")
    if time is None:
        time = take(_UNLABELLED)
    if time is None:
        # Programs call the frames of a plain stack slices, or channels, unless told otherwise.
        if slices_may_be_frames or not choice.is_among_others:
            time = take("Z")
        if time is None and len(free) == 1 and choice.channel is None:
            time = take("C", MOST_CHANNELS if choice.is_among_others else 0)
        if time is not None:
            notes.append(f"states no time axis, so its {described(time)} are taken as frames.")
    depth = take("Z")
    if depth is not None:
        notes.append(
            f"has {described(depth)} at each time, and a frame is their maximum projection. "
            "To study one slice, save it on its own."
        )
    channels = next((a for kind in ("C", "S", _UNLABELLED) if (a := take(kind)) is not None), None)
    fixed = dict.fromkeys(free, 0)
    notes += [f"has {described(axis)}, and only the first is used." for axis in free]
    if channels is not None:
        labels = names if len(names) == shape[channels] else [""] * shape[channels]
        fixed[channels] = checked_channel(path, labels, choice.channel)
    return Roles(time, depth, fixed, channels is not None, notes)
