"""Keeps on disk what --animals needs of each frame, until the whole recording has been seen."""

import contextlib
import pickle
import zlib
from collections.abc import Generator, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, Mask, Timing
from rpca_cli.media.source import Faults
from rpca_cli.objects.animals import FrameBlobs
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.progress import Progress
from rpca_cli.signals import stop_if_told

_FASTEST_COMPRESSION = 1


class _Record(NamedTuple):
    """One frame. Its mask and its pixels are compressed, or empty if they are not kept."""

    timing: Timing
    blobs: FrameBlobs
    mask: bytes
    pixels: bytes


class Spool:
    """Is given every frame once, and gives them back any number of times.

    Args:
        file: An empty file that nothing else reads or writes.
        clip: The input.
        keeps_pictures: Whether frames and masks will be asked for. A file's frames are then
            decoded again, and a stream's are kept.
        progress: Is told how far each reading has come.
    """

    def __init__(
        self, file: BinaryIO, clip: Clip, keeps_pictures: bool, progress: Progress
    ) -> None:
        self.frames = 0
        self._file = file
        self._clip = clip
        self._keeps_pictures = keeps_pictures
        self._progress = progress

    def add(self, result: FrameResult, blobs: FrameBlobs) -> None:
        mask = b""
        pixels = b""
        if self._keeps_pictures:
            mask = zlib.compress(np.packbits(result.mask).tobytes(), _FASTEST_COMPRESSION)
            if not self._clip.source.can_reread:
                pixels = zlib.compress(result.frame.pixels.tobytes(), _FASTEST_COMPRESSION)
        pickle.dump(_Record(result.timing, blobs, mask, pixels), self._file)
        self.frames += 1

    def blobs(self, step: str) -> Iterator[FrameBlobs]:
        """`step` names the reading in the progress."""
        return (record.blobs for record in self._records(step))

    def pictures(self) -> Generator[tuple[Timing, Frame | None, Mask | None]]:
        """Each frame's timing, with the frame and its mask if pictures are kept."""
        layout = self._clip.format
        with contextlib.ExitStack() as cleanup:
            decoded = None
            for timing, _, packed_mask, packed_pixels in self._records("writing"):
                if not self._keeps_pictures:
                    yield timing, None, None
                    continue
                if packed_pixels:
                    pixels = np.frombuffer(zlib.decompress(packed_pixels), layout.dtype)
                    frame: Frame | None = Frame.of(timing, layout, pixels)
                else:
                    if decoded is None:
                        decoded = self._clip.frames(Faults(), timing.number)
                        cleanup.callback(decoded.close)
                    frame = next(decoded, None)
                if frame is None or frame.timing.number != timing.number:
                    raise InputError(
                        f"{self._clip.source.path} changed while it was read. Run again once it "
                        "is complete."
                    )
                bits = np.frombuffer(zlib.decompress(packed_mask), np.uint8)
                mask = np.unpackbits(bits, count=layout.height * layout.width) * np.uint8(255)
                yield timing, frame, mask.reshape(layout.height, layout.width)

    def _records(self, step: str) -> Iterator[_Record]:
        self._file.seek(0)
        for done in range(1, self.frames + 1):
            stop_if_told()
            self._progress(step, done, self.frames)
            yield pickle.load(self._file)
