"""low_rank.npy and sparse.npy: L and S as float32, written one frame at a time."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rpca_cli.media.colour import convert
from rpca_cli.media.frames import FrameFormat
from rpca_cli.outputs.sink import Findings, PartResult, Sink
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.solvers.base import Array

LOW_RANK = "low_rank.npy"
SPARSE = "sparse.npy"
_DTYPE = np.dtype("<f4")
# In bytes a pixel: a colour frame and its two parts as floats, and one of them interleaved.
_SCRATCH_BYTES = 48


class ArraysSink(Sink):
    """The two arrays add up to the frames, in grey or RGB and in the frames' own units.

    With --plain, L is the solver's own. Otherwise it is the background as the video shows it.
    """

    needs = Needs(pictures=True, scratch=_SCRATCH_BYTES)
    can_join = True

    def files(self, frame_format: FrameFormat) -> list[str]:
        return [LOW_RANK, SPARSE]

    def open(self) -> None:
        self._layout = self.run.format.as_grey_or_rgb()
        self._stacks = {name: self._new_stack(name) for name in (LOW_RANK, SPARSE)}

    def open_join(self, parts: Sequence[PartResult]) -> None:
        self.open()

    def _new_stack(self, name: str) -> "_GrowingStack":
        layout = self._layout
        shape: tuple[int, ...] = (layout.height, layout.width)
        if layout.channels > 1:
            shape += (layout.channels,)
        file = self.run.cleanup.enter_context((self.run.folder / name).open("wb"))
        return _GrowingStack(file, shape)

    def on_frame(self, result: FrameResult) -> None:
        frame_layout = self.run.format
        layout = self._layout
        with self.run.stopwatch.stage("encode"):
            low_rank = result.low_rank
            if frame_layout != layout:
                low_rank = convert(result.background, frame_layout, layout).astype(np.float32)
            sparse = convert(result.frame.pixels, frame_layout, layout) - low_rank
            self._stacks[LOW_RANK].add_frame(np.dstack(layout.planes(low_rank)))
            self._stacks[SPARSE].add_frame(np.dstack(layout.planes(sparse)))

    def close(self, findings: Findings) -> None:
        for stack in self._stacks.values():
            stack.finish()

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        for name, stack in self._stacks.items():
            for part in parts:
                stack.add_file(part.folder / name)
            stack.finish()


class _GrowingStack:
    """A .npy file whose number of frames is written last. NumPy's header leaves room for that."""

    def __init__(self, file: BinaryIO, frame_shape: tuple[int, ...]) -> None:
        self._file = file
        self._frame_shape = frame_shape
        self._frames = 0
        self._write_header()

    def add_frame(self, frame: Array) -> None:
        self._file.write(np.ascontiguousarray(frame, _DTYPE).data)
        self._frames += 1

    def add_file(self, path: Path) -> None:
        """Appends the frames of another such file."""
        with path.open("rb") as other:
            np.lib.format.read_magic(other)
            shape = np.lib.format.read_array_header_1_0(other)[0]
            shutil.copyfileobj(other, self._file)
        self._frames += shape[0]

    def finish(self) -> None:
        self._file.seek(0)
        self._write_header()
        self._file.close()

    def _write_header(self) -> None:
        shape = (self._frames, *self._frame_shape)
        header = {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(self._file, header)
