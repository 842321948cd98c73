"""What a stream's fits remember: an even sample of its latest frames, of a fixed size."""

from collections.abc import Sequence

import numpy as np

from rpca_cli.pipeline.windows import SamplePlan
from rpca_cli.separation.background.samples import Sample
from rpca_cli.separation.camera.cuts import Watched
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.order import spread_out

# The least share of a matrix that the lead-in gets, so that a change just ahead is learnt.
_LEAD_IN_SHARE = 0.25


class History:
    """Of one view, and of its last `span` frames."""

    def __init__(self, grids: Grids, plan: SamplePlan, span: int) -> None:
        self._grids, self._plan, self._span = grids, plan, span
        self._samples: list[Sample] = []
        # The frames seen.
        self.age = 0

    def see(self, watched: Watched) -> None:
        self.age += 1
        gap = watched.frame.timing.number - self._samples[-1].number
        if gap >= min(self.age, self._span) / self._plan.working:
            self._samples.append(self._sample(watched))
            self._thin(self._plan.working)

    def samples_with(self, lead_in: Sequence[Watched]) -> list[Sample]:
        """For a fit. The lead-in follows the frames seen, and then counts among them."""
        self.age += len(lead_in)
        share = max(_LEAD_IN_SHARE, len(lead_in) / min(self.age, self._span))
        rows = spread_out(len(lead_in), max(1, round(min(share, 1) * self._plan.working)))
        self._thin(self._plan.working - len(rows))
        self._samples += [self._sample(lead_in[row]) for row in rows]
        self._thin(self._plan.working)
        return list(self._samples)

    def _sample(self, watched: Watched) -> Sample:
        pixels, timing = watched.frame.whole()
        full = pixels if self._plan.full else None
        return Sample(
            timing.number,
            self._grids.to_working(pixels),
            full,
            watched.motion,
            watched.is_sweeping(),
        )

    def _thin(self, most: int) -> None:
        recent = [s for s in self._samples if self._samples[-1].number - s.number < self._span]
        kept = _evenly([sample.number for sample in recent], most)
        full = _evenly(
            [s.number for s in recent if s.number in kept and s.full is not None], self._plan.full
        )
        self._samples = [
            s if s.number in full else s._replace(full=None) for s in recent if s.number in kept
        ]


def _evenly(numbers: list[int], most: int) -> set[int]:
    """At most that many of the rising `numbers`: the one missed least goes, again and again."""
    while len(numbers) > max(most, 2):
        del numbers[1 + int(np.subtract(numbers[2:], numbers[:-2]).argmin())]
    return set(numbers[max(0, len(numbers) - most) :])
