"""The pictures that one file holds, as its header describes them."""

import abc
import contextlib
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Photo, Pixels

# Gives a picture by its number, upright, as rows x columns with any colours last.
Reader = Callable[[int], Pixels]


class Look(NamedTuple):
    width: int
    height: int
    is_colour: bool
    bits: int


def bits_for(dtype: np.dtype[Any]) -> int:
    """Numbers other than unsigned 8 or 16 bits become float32."""
    return 8 * dtype.itemsize if dtype.kind in "bu" and dtype.itemsize <= 2 else 32


class Reel(abc.ABC):
    """Making one reads no pixels where that can be helped, and leaves no file open."""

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
    def reader(self) -> contextlib.AbstractContextManager[Reader]:
        """The function raises for a picture that cannot be read, with any kind of exception."""


def unreadable(path: Path, error: Exception) -> InputError:
    """Image decoders fail on damaged files with every kind of exception."""
    if isinstance(error, InputError):
        return error
    cause = error.strerror if isinstance(error, OSError) and error.strerror else "not a whole image"
    return InputError(f"Cannot read {path}: {cause}. Check the file.")


class Unreadable(Reel):
    """A folder's file that does not open. It keeps its place, as a frame that is missing."""

    def __init__(self, path: Path, error: InputError, may_hold_many: bool) -> None:
        super().__init__(path)
        self.looks, self._error, self.may_hold_many = [Look(0, 0, False, 8)], error, may_hold_many

    def reader(self) -> contextlib.AbstractContextManager[Reader]:
        raise self._error
