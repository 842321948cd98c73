"""Pictures stored end to end without compression: .npy files, and large TIFF stacks."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.axes import MOST_CHANNELS, Choice, checked_channel
from rpca_cli.media.frames import Pixels
from rpca_cli.media.reels import Look, Reader, Reel, bits_for
from rpca_cli.media.source import check_size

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

    def __call__(self, index: int) -> Pixels:
        if index >= self.present:
            raise InputError(f"{self._path} is cut short. Copy it again.")
        size = math.prod(self._shape)
        offset = self._offset + index * size * self._dtype.itemsize
        return np.fromfile(self._path, self._dtype, size, offset=offset).reshape(self._shape)


class ArrayReel(Reel):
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
            self._read: Reader = raw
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
    def reader(self) -> Iterator[Reader]:
        def read(index: int) -> Pixels:
            picture = np.atleast_3d(self._read(index))
            return (np.moveaxis(picture, 0, -1) if self._channels_first else picture)[
                ..., self._kept
            ]

        yield read
