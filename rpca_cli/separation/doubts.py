"""Checks results against their frames, and lists the runs that should not be trusted, by cause."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rpca_cli.media.frames import Image, Mask, Timing
from rpca_cli.separation.background.model import FitSummary
from rpca_cli.separation.background.plate import seam_votes
from rpca_cli.separation.foreground.prediction import PASSED_OVER, Prediction
from rpca_cli.separation.foreground.segmenter import Segmentation
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.occlusion import DIFFERENT, distance, objects_in

# For each cause: what happened in the frames, and what to try.
ADVICE = {
    "unregistered": (
        "The camera could not be followed well in {}, as happens with a blank wall or a whip pan. "
        "Do not trust their masks; leave them out with --start and --end."
    ),
    "parallax": (
        "The camera could not be followed well in {}: it moves forward, so near scenery passes for "
        "objects. Do not trust their masks; leave them out with --start and --end."
    ),
    "camera": (
        "Neither a fixed nor a moving camera explains {}, as with waves that fill the picture. "
        "Do not trust their masks; try --camera moving, or --roi on a part that holds still."
    ),
    "not_followed": "The moving camera was not followed in {}. Do not trust their masks.",
    "still_mask": (
        "A large mask stands still in {}. If no object is there, the background is wrong: give "
        "--background, or a shorter --window, or fit a saved model again."
    ),
    "misfit": (
        "The background fits badly in {}: they stray from it so far that objects are hidden. "
        "Try a higher --rank, a shorter --window, or --scale 0.5."
    ),
}
# For --plain, which takes neither --background nor a saved model.
_PLAIN_ADVICE = ADVICE | {
    "still_mask": (
        "A large mask stands still in {}. If no object is there, L holds one that has left. The "
        "default pipeline keeps such objects out of L: add --no-plain."
    )
}
_IGNORED = {
    "no_view": "The scene is not to be seen in {}, as with a lost signal or a covered lens.",
    "frozen": "The picture is frozen in {}.",
}
_RUNS_NAMED = 6
# In frames: runs of one cause that are closer than this are listed as one.
_RUN_GAP = 5
# In frames: a camera that is unsure of its way for fewer is still placed by the key frame.
_LEAST_UNSURE = 3
# Shares of the frame. A mask that stands still is suspect from the first on if it looks like a
# ghost or like light, and from the second on whatever it looks like.
_LARGE, _HUGE = 0.1, 0.3
# In seconds: how often a large mask is looked at, and how long it must stand.
_CHECK_EVERY, _STANDING = 0.5, 2.0
# An object is certain at five or six deviations, so noise of this share of its contrast hides it.
_HIDING_NOISE = 0.15
# In grey levels: less than this is no misfit, and no motion.
_SLIGHT = 2.0

FrameRun = dict[str, Any]


class Checker:
    """Is shown each frame of one window, in order.

    Attributes:
        doubtful: Runs of frames whose result should not be trusted, with a cause from `ADVICE`.
        ignored: Runs of frames that were given no foreground, since they are no live view.
    """

    def __init__(self, grids: Grids, summary: FitSummary, doubt: str | None) -> None:
        """`doubt` is a cause that holds for the whole window."""
        self._grids = grids
        hides = summary.contrast and summary.noise > max(_SLIGHT, _HIDING_NOISE * summary.contrast)
        self._doubt = doubt or ("misfit" if hides else None)
        self.doubtful: list[FrameRun] = []
        self.ignored: list[FrameRun] = []
        # The last frame that was looked at, on the coarse grid, and where it has stood since when.
        self._seen: tuple[Timing, Image] | None = None
        self._standing: tuple[Timing, Mask] | None = None
        self._stands = False
        self._unsure: list[Timing] = []

    def see(self, prediction: Prediction, found: Segmentation) -> None:
        timing = prediction.frame.timing
        self._unsure = [*self._unsure, timing][-_LEAST_UNSURE:] if prediction.doubt else []
        if prediction.ignored:
            _extend(self.ignored, timing, timing, prediction.ignored, 1)
        elif self._doubt:
            _extend(self.doubtful, timing, timing, self._doubt, _RUN_GAP)
        elif prediction.doubt:
            if len(self._unsure) == _LEAST_UNSURE:
                _extend(self.doubtful, self._unsure[0], timing, prediction.doubt, _RUN_GAP)
        elif prediction.view is None and (since := self._standing_since(prediction, found)):
            _extend(self.doubtful, since, timing, "still_mask", _RUN_GAP)

    def _standing_since(self, prediction: Prediction, found: Segmentation) -> Timing | None:
        grids, timing = self._grids, prediction.frame.timing
        if found.fraction < _LARGE:
            self._seen, self._standing, self._stands = None, None, False
        elif self._seen is None or timing.time - self._seen[0].time >= _CHECK_EVERY:
            frame = grids.to_coarse(grids.working_of(prediction.frame.studied))
            if self._seen is not None:
                still = distance(frame, self._seen[1]) < 2 * _SLIGHT
                still &= nearest(found.mask, grids.coarse_shape) > 0
                since, cells = self._standing or (self._seen[0], still)
                cells = cells & still
                self._standing = (since, cells) if cells.mean() >= _LARGE else None
                self._stands = (
                    self._standing is not None
                    and timing.time - since.time >= _STANDING
                    and (
                        cells.mean() > _HUGE
                        or not _is_object(frame, grids.to_coarse(prediction.background), cells)
                    )
                )
            self._seen = timing, frame
        return self._standing[0] if self._standing and self._stands else None


def _is_object(frame: Image, background: Image, cells: Mask) -> bool:
    """An object hides the scene's texture, and its outline is in the frame, not the background."""
    differs = (distance(frame, background) > DIFFERENT).view(np.uint8)
    owners, _, votes = seam_votes(frame, background, differs)
    outlined = (votes > 0).take(owners)
    return bool(
        (objects_in(frame, background, differs.view(bool)) & outlined)[cells].mean() > 1 / 2
    )


def _extend(runs: list[FrameRun], first: Timing, last: Timing, cause: str, gap: int) -> None:
    if not runs or runs[-1]["cause"] != cause or first.number - runs[-1]["last_frame"] > gap:
        runs.append({"first_frame": first.number, "start": float(first.time), "cause": cause})
    runs[-1] |= {"last_frame": last.number, "end": float(last.time + last.duration)}


def joined_runs(runs: Iterable[FrameRun]) -> list[FrameRun]:
    """Those of several windows, with each run that goes on in the next window as one."""
    joined: list[FrameRun] = []
    for run in runs:
        last = joined[-1] if joined else {}
        if (last.get("cause"), last.get("last_frame")) == (run["cause"], run["first_frame"] - 1):
            last |= {key: run[key] for key in ("last_frame", "end")}
        else:
            joined.append(dict(run))
    return joined


def warnings_about(
    doubtful: Sequence[FrameRun], ignored: Sequence[FrameRun], plain: bool
) -> Iterator[str]:
    """One for the doubtful frames, by the cause that most have, and one for the ignored."""
    if doubtful:
        counts: Counter[str] = Counter()
        for run in doubtful:
            counts[run["cause"]] += run["last_frame"] + 1 - run["first_frame"]
        cause, count = counts.most_common(1)[0]
        others = counts.total() - count
        more = f" {others} more are doubtful for other causes, which the report lists." * bool(
            others
        )
        advice = _PLAIN_ADVICE if plain else ADVICE
        yield advice[cause].format(_named(doubtful, cause)) + more
    # What --quick passes over is what was asked for.
    if causes := dict.fromkeys(run["cause"] for run in ignored if run["cause"] != PASSED_OVER):
        told = " ".join(_IGNORED[cause].format(_named(ignored, cause)) for cause in causes)
        yield f"{told} Their masks are empty."


def _named(runs: Sequence[FrameRun], cause: str) -> str:
    spans = [(run["first_frame"], run["last_frame"]) for run in runs if run["cause"] == cause]
    named = ", ".join(f"{a}" if a == b else f"{a} to {b}" for a, b in spans[:_RUNS_NAMED])
    more = f" and {len(spans) - _RUNS_NAMED} more runs" if len(spans) > _RUNS_NAMED else ""
    return f"frames {named}{more}"
