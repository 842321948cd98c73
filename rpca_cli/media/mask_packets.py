"""A mask's FFV1 packets: the very bytes that FFmpeg would write, in a fraction of its time."""

import itertools
import zlib
from collections.abc import Callable

import numpy as np

from rpca_cli.kernels.ffv1 import CONTEXTS, FIRST_STATE, code_slice
from rpca_cli.media.frames import Pixels

SLICES = 4
# A slice ends with three bytes of its size, one of its error status and four of its checksum.
_SIZE_BYTES, _FOOTER_BYTES = 3, 8
_MOST_BYTES_A_PIXEL = 4
_PATTERN_SIDE = 48
# Larger slices might not fit their size in its three bytes.
_MOST_PIXELS = 3840 * 2160 * 2
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class MaskPackets:
    """For FFV1 version 3 in two by two slices, with every frame a key frame."""

    def __init__(self, height: int, width: int) -> None:
        self._shape = height, width
        down, across = (itertools.pairwise((0, side // 2, side)) for side in self._shape)
        self._boxes = [
            (left, top, right, bottom)
            for (top, bottom), (left, right) in itertools.product(down, across)
        ]
        self._blank = np.zeros(width, np.uint8)
        self._out = np.empty(_MOST_BYTES_A_PIXEL * (height // 2 + 2) * (width // 2 + 2), np.uint8)
        self._headers: list[bytes] = []

    @classmethod
    def like(
        cls, encode: Callable[[Pixels], bytes], height: int, width: int
    ) -> "MaskPackets | None":
        """Takes the slices' headers from a packet of FFmpeg's. None unless the rest agrees too."""
        if height * width > _MOST_PIXELS:
            return None
        made, pattern = cls(height, width), np.zeros((height, width), np.uint8)
        patch = pattern[
            tuple(
                slice(max(0, n // 2 - _PATTERN_SIDE), n // 2 + _PATTERN_SIDE) for n in pattern.shape
            )
        ]
        patch[:] = 255 * (np.random.default_rng(0).random(patch.shape) < 0.2)
        rest = theirs = encode(pattern.ravel())
        for samples in reversed(made._coded(pattern)):
            body, size = rest[:-_FOOTER_BYTES], int.from_bytes(rest[-_FOOTER_BYTES:][:_SIZE_BYTES])
            rest, content = body[: len(body) - size], body[len(body) - size :]
            made._headers.insert(0, content.removesuffix(samples))
        return made if made(pattern) == theirs else None

    def __call__(self, mask: Pixels) -> bytes:
        slices = zip(self._headers, self._coded(mask), strict=True)
        return b"".join(_with_footer(header + samples) for header, samples in slices)

    def _coded(self, mask: Pixels) -> list[bytes]:
        mask, slices = np.require(mask, np.uint8, ("C", "W")).reshape(self._shape), []
        for box in self._boxes:
            states = np.full((CONTEXTS, len(FIRST_STATE)), FIRST_STATE)
            slices.append(
                self._out[: code_slice(mask, box, self._blank, states, self._out)].tobytes()
            )
        return slices


def _with_footer(content: bytes) -> bytes:
    content += len(content).to_bytes(_SIZE_BYTES) + b"\0"
    # FFV1's checksum is zlib's with the bits of each byte in the other order, and no inversions.
    checksum = zlib.crc32(content.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return content + checksum.to_bytes(4, "little").translate(_MIRRORED)
