"""What the survey notes of a window's frames, so that few of them are decoded again."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from rpca_cli.media.colour import quantise, resize
from rpca_cli.media.frames import Pixels
from rpca_cli.separation.background.samples import Sample
from rpca_cli.separation.foreground.evidence import dimness
from rpca_cli.separation.foreground.parameters import DEFAULTS
from rpca_cli.separation.foreground.quiet import SLIGHT, tile_changes
from rpca_cli.separation.grids import Grids

# In frames: how long one waits to be compared with the next sample.
_MOST_WAITING = 32
_USUAL_SAMPLES = 8
# Of the kept frames. Few of the calm ones will turn out not to be quiet.
_CALM_SHARE = 0.2


class FrameNotes:
    def __init__(self, grids: Grids, most_kept: int) -> None:
        self._black = grids.zeros[0]
        self._kind, self._most_calm = grids.working, int(_CALM_SHARE * most_kept)
        self._most_restless = most_kept - self._most_calm
        # For each calm frame: the sample that it is most like, and each tile's change from that.
        self.calm: dict[int, tuple[int, Pixels]] = {}
        # The frames that are least likely to be quiet, on the working grid.
        self.kept: dict[int, Pixels] = {}
        self._calmest: list[tuple[float, int]] = []
        self._waiting: dict[int, Pixels] = {}
        self._sample: Sample | None = None
        # A running mean of the calm samples stands in for the background.
        self._usual: Pixels | None = None
        self._strays: dict[int, Pixels] = {}
        # For each tile: a change counts for more in the dark.
        self._weights: Pixels | float = 1.0

    def see(self, sample: Sample, number: int, is_calm: bool, frame: Callable[[], Pixels]) -> None:
        """`sample` is the latest, and may be this frame."""
        before, self._sample = self._sample, sample
        if before is None or before.number != sample.number:
            if is_calm and self._most_calm:
                self._strays[sample.number] = self._from_usual(sample.working)
            self._settle(sample if is_calm else None)
        # The first frame is never passed over: the reports draw at least one.
        if not is_calm or before is None:
            if len(self.kept) - len(self._calmest) < self._most_restless:
                self.kept[number] = frame()
            return
        self.calm[number] = sample.number, self._changes(frame(), sample)
        self._waiting[number] = frame()
        if len(self._waiting) == _MOST_WAITING:
            self._settle(None)

    def close(self) -> None:
        self._settle(None)
        self._sample = self._usual = None
        self._strays.clear()

    def _from_usual(self, frame: Pixels) -> Pixels:
        usual = frame.astype(np.float32) if self._usual is None else self._usual
        changes = tile_changes(frame, quantise(usual, self._kind), self._kind)
        luma = resize(self._kind.planes(usual)[0], changes.shape[1:])
        self._weights = 1 / (1 + dimness(luma, luma, self._black, DEFAULTS))
        share = 1 / min(len(self._strays) + 1, _USUAL_SAMPLES)
        self._usual = usual + np.float32(share) * (frame - usual)
        return changes.astype(np.float32)

    def _changes(self, frame: Pixels, sample: Sample) -> Pixels:
        return tile_changes(frame, sample.working, self._kind)

    def _settle(self, following: Sample | None) -> None:
        """A key frame renews a codec's noise, so the frames after it are like the next sample."""
        for number, frame in self._waiting.items():
            like, changes = self.calm[number]
            if following is not None and changes.max() > SLIGHT:
                others = self._changes(frame, following)
                if others.max() < changes.max():
                    self.calm[number] = like, changes = following.number, others
            if self._most_calm:
                strays = changes + self._strays.get(like, math.inf)
                self._keep_calm(number, float((strays * self._weights).max()), frame)
        self._waiting.clear()

    def _keep_calm(self, number: int, unrest: float, frame: Pixels) -> None:
        self.kept[number] = frame
        heapq.heappush(self._calmest, (unrest, number))
        if len(self._calmest) > self._most_calm:
            del self.kept[heapq.heappop(self._calmest)[1]]
