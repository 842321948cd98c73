"""Inputs made of pictures: image files in a row, TIFF stacks and NumPy arrays."""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import Pixels, Timing
from rpca_cli.media.pictures import from_array, read_picture, tiff_page
from rpca_cli.media.source import (
    DEFAULT_RATE,
    Fault,
    Faults,
    LazyFrame,
    Source,
    check_size,
    with_levels,
)

Reader = Callable[[int], Pixels]

_PICTURES_FOR_LEVELS = 32


class _Stack(Source):
    """Pictures at a steady rate. The first that can be read sets the size and depth."""

    estimated_frames: int
    _is_cut = False

    def __init__(self, path: Path, count: int, fps: Fraction | None) -> None:
        self.path, self.estimated_frames = path, count
        rate = fps or DEFAULT_RATE
        with self._reader() as read:
            first = next((a for i in range(count) if (a := _attempt(read, i)) is not None), None)
            if first is None and count == 0:
                raise InputError(f"{path} holds no frames. Give a stack with at least one.")
            kind = from_array(read(0) if first is None else first)[1]
            self.format = replace(kind, rate=rate, time_base=1 / rate)
            spread = range(0, count, -(-count // _PICTURES_FOR_LEVELS))
            others = (a for i in spread if (a := _attempt(read, i)) is not None)
            pictures = (
                picture for group in ([first], others) for picture in group if picture is not None
            )
            self.format = with_levels(self.format, map(self._pixels, pictures))

    @abc.abstractmethod
    def _reader(self) -> contextlib.AbstractContextManager[Reader]:
        """Gives a function that reads a picture by its number, or raises InputError."""

    def _label(self, index: int) -> str:
        return ""

    def _pixels(self, picture: Pixels) -> Pixels:
        pixels, kind = from_array(picture)
        return convert(pixels, kind, replace(self.format, levels=None))

    def lazy_frames(self, faults: Faults, skippable: int = 0) -> Generator[LazyFrame]:
        number, step = 0, self.format.time_base
        with self._reader() as read:
            for index in range(self.estimated_frames):
                if (picture := _attempt(read, index)) is None:
                    faults.add(Fault("missing", number, float(index * step), 1, self._label(index)))
                    continue
                yield Timing(number, index * step, step), functools.partial(self._pixels, picture)
                number += 1
        if self._is_cut:
            end = float(self.estimated_frames * step)
            faults.add(Fault("missing", number, end, None, "where the file is cut"))


def _attempt(read: Reader, index: int) -> Pixels | None:
    try:
        return read(index)
    except InputError:
        return None


class ImageFiles(_Stack):
    def __init__(self, path: Path, files: list[Path], fps: Fraction | None = None) -> None:
        self.files = files
        super().__init__(path, len(files), fps)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[Reader]:
        yield lambda index: read_picture(self.files[index])

    def _label(self, index: int) -> str:
        return self.files[index].name


class TiffStack(_Stack):
    def __init__(self, path: Path, fps: Fraction | None = None) -> None:
        import tifffile

        self.path, self.files = path, [path]
        self._raw: _RawFrames | None = None
        try:
            with tifffile.TiffFile(path) as file:
                count, first = len(file.pages), file.pages.first
                check_size(path, first.imagewidth, first.imagelength)
                stated = (file.imagej_metadata or {}).get("images", 0)
                if not stated and file.is_shaped:
                    stated = (
                        math.prod((file.shaped_metadata or [{}])[0].get("shape", [0])) // first.size
                    )
                if stated > count and first.is_contiguous and first.dtype is not None:
                    # Large stacks list one page and store the rest after it.
                    dtype = first.dtype.newbyteorder(file.byteorder)
                    self._raw, count = (
                        _RawFrames(path, first.dataoffsets[0], first.shape, dtype),
                        stated,
                    )
                else:
                    file.filehandle.seek(file.pages.next_page_offset or 0)
                    self._is_cut = any(file.filehandle.read(file.tiff.offsetsize) or b"\1")
        except InputError:
            raise
        except Exception:
            raise InputError(f"{path} is not a readable TIFF file. Check the file.") from None
        super().__init__(path, count, fps)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[Reader]:
        import tifffile

        with tifffile.TiffFile(self.path) as file:

            def read(index: int) -> Pixels:
                try:
                    picture = tiff_page(self.path, file.pages[index])
                except Exception:
                    picture = None
                return read_picture(self.path, index) if picture is None else picture

            yield self._raw or read


class ArrayStack(_Stack):
    """A .npy file of frames x height x width, with 1, 3 or 4 channels last if any."""

    def __init__(self, path: Path, fps: Fraction | None = None) -> None:
        self.files = [path]
        header = np.lib.format
        try:
            with path.open("rb") as file:
                old = header.read_magic(file) == (1, 0)
                read_header = header.read_array_header_1_0 if old else header.read_array_header_2_0
                shape, by_column, dtype = read_header(file)
                offset = file.tell()
            self._read: Reader = _RawFrames(path, offset, shape[1:], dtype)
            if by_column and dtype.kind in "buif":
                self._read = np.load(path, mmap_mode="r", allow_pickle=False).__getitem__
        except Exception:
            raise InputError(f"{path} is not a whole .npy file. Save it with numpy.save.") from None
        has_frames = len(shape) == 3 or (len(shape) == 4 and shape[3] in (1, 3, 4))
        if dtype.kind not in "buif" or not has_frames or 0 in shape:
            raise InputError(
                f"{path} holds {dtype} of shape {shape}. Give numbers as frames x height x width, "
                "with any colour channels last; for a matrix, use rpca decompose."
            )
        check_size(path, shape[2], shape[1])
        # A header may promise far more frames than the file holds.
        present = (path.stat().st_size - offset) // (math.prod(shape[1:]) * dtype.itemsize)
        self._is_cut = shape[0] > present + 100_000
        super().__init__(path, present if self._is_cut else shape[0], fps)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[Reader]:
        yield self._read


class _RawFrames:
    """Reads rather than maps, since mapped pages would count towards memory."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._path, self._offset, self._shape, self._dtype = path, offset, shape, dtype

    def __call__(self, index: int) -> Pixels:
        size = math.prod(self._shape)
        offset = self._offset + index * size * self._dtype.itemsize
        if offset + size * self._dtype.itemsize > self._path.stat().st_size:
            raise InputError(f"{self._path} is cut short. Copy it again.")
        return np.fromfile(self._path, self._dtype, size, offset=offset).reshape(self._shape)
