"""A cheap test that a frame holds no object: it is like a sample in which the network found none.

A frame is compared with that sample as it would be with its background: it is quiet if no patch
and no lone block differs by enough to be looked at. Changes are kept for each tile, in quarters of
a grey level, since the noise is known only once the window has been read.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import cv2
import numpy as np

from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Box, Frame, Image, Pixels
from rpca_cli.separation.foreground.network import LONE, noticed_from
from rpca_cli.separation.foreground.noise import Noise
from rpca_cli.separation.foreground.residual import exposure_of
from rpca_cli.separation.grids import Grids, Sample

# In blocks of 2 x 2 pixels.
_TILE = 4
_STEPS_A_LEVEL = 4
# For each frame's number: that of the sample before it, and its changes of luma and of colour.
ChangeLog = dict[int, tuple[int, Image]]


class ChangeLogger:
    """Is shown each frame of a window, with the latest sample, which may be that frame."""

    def __init__(self, grids: Grids) -> None:
        self._grids = grids
        self.log: ChangeLog = {}
        self._sample: tuple[int, list[Image]] | None = None

    def see(self, frame: Frame, sample: Sample) -> None:
        is_first = self._sample is None
        if self._sample is None or self._sample[0] != sample.number:
            self._sample = sample.number, self._blocks(sample.working)
        # The first frame is never passed over: the reports draw at least one.
        if not is_first:
            pairs = zip(self._blocks(self._grids.working_of(frame)), self._sample[1], strict=True)
            luma, *chroma = (cv2.absdiff(*pair) for pair in pairs)
            changes = [luma, cv2.max(*chroma)] if chroma else [luma]
            self.log[frame.timing.number] = sample.number, np.stack(list(map(_by_tile, changes)))

    def _blocks(self, working: Pixels) -> list[Image]:
        luma, *chroma = self._grids.working.planes(working)
        return [resize(luma, (len(luma) // 2, luma.shape[1] // 2)), *chroma]


def _by_tile(sizes: Image) -> Image:
    patches = cv2.blur(cv2.convertScaleAbs(sizes, alpha=_STEPS_A_LEVEL), (3, 3))
    return _largest(cv2.max(patches, cv2.convertScaleAbs(sizes, alpha=_STEPS_A_LEVEL / LONE)))


def _largest(blocks: Image) -> Image:
    return cv2.dilate(blocks, np.ones((_TILE, _TILE), np.uint8), anchor=(0, 0))[::_TILE, ::_TILE]


def like_their_samples(
    log: ChangeLog, noise: Noise, typical: Image, sensitivity: float, ignored: Iterable[Box]
) -> Mapping[int, list[int]]:
    """For each sample's number, the frames that are like it. `typical` is the usual luma."""
    rising, falling, colour = noticed_from(noise.deviations, exposure_of(typical)[0])
    least = np.stack([-_largest(-each) for each in (np.minimum(rising, falling), colour)])
    limits = np.minimum(least * (_STEPS_A_LEVEL / sensitivity), 255)
    for x, y, width, height in ignored:
        left, top, right, bottom = (round(at / 2 / _TILE) for at in (x, y, x + width, y + height))
        limits[:, top:bottom, left:right] = np.inf
    alike = defaultdict(list)
    for number, (sample, changes) in log.items():
        if (changes < limits[: len(changes)]).all():
            alike[sample].append(number)
    return alike
