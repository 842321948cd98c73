"""--quick: windows that are fitted on key frames, and decoded only near a change."""

import bisect
import contextlib
import itertools
import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

import numpy as np

from rpca_cli.media.frames import Frame, Mask, Pixels, Timing
from rpca_cli.media.source import Skimmed
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.pipeline.sources import FileWindows
from rpca_cli.pipeline.windows import Window, first_pass
from rpca_cli.separation.background.model import SceneModel
from rpca_cli.separation.foreground.key_frames import costly, differing
from rpca_cli.separation.foreground.overlays import without_overlays
from rpca_cli.separation.grids import nearest

# In seconds. Key frames that come sooner after another are not looked at.
_CLOSEST_KEYS = 0.9
# A background and its noise need this many samples.
_LEAST_KEYS = 16


def why_not_quick(clip: Clip, needs: Needs) -> str | None:
    """As the end of a sentence."""
    if needs.pictures:
        return "an output shows every frame's background. Use --outputs events,clips,html"
    if not clip.source.can_skim():
        return "it needs an undamaged, progressive MP4, MOV or MKV file, without --fps"
    with contextlib.closing(clip.skim()) as skimmed:
        keys = (each for each, is_due in _with_turns(skimmed) if is_due)
        if len(list(itertools.islice(keys, _LEAST_KEYS))) < _LEAST_KEYS:
            return f"it needs {_LEAST_KEYS} key frames that are a second or more apart"
    return None


def _with_turns(skimmed: Iterator[Skimmed]) -> Iterator[tuple[Skimmed, bool]]:
    """Each frame, and whether it is a key frame that is looked at."""
    due = -math.inf
    for each in skimmed:
        if is_due := each.read is not None and each.timing.time >= due:
            due = each.timing.time + _CLOSEST_KEYS
        yield each, is_due


@dataclass
class _Stretch:
    """From a key frame up to the next."""

    # The key frame's number, and its pixels on the working grid.
    number: int
    key: Pixels
    timings: list[Timing] = field(default_factory=list)
    # In bytes, of the packets that are no key frames.
    sizes: list[int] = field(default_factory=list)
    # Set if it has frames before its key frame, or a key frame that is damaged.
    is_unsure: bool = False


class QuickWindows(FileWindows):
    """A window has as many key frames as the solver has samples, or --window if that is fewer."""

    _decodes_all = False

    def _sampled(self) -> Generator[Window]:
        plan = self.plan
        self._stretches: deque[_Stretch] = deque()
        self._length = length = min(plan.window, plan.samples.working)

        def sample(keys: Iterator[Frame]) -> Generator[Window]:
            return first_pass(keys, self._grids, plan.samples, length, 0, None)

        with contextlib.closing(self._sampling_ahead(self._keys(), sample)) as windows:
            yield from map(self._renumbered, windows)

    def _keys(self) -> Generator[Frame]:
        """Numbered anew, from 0."""
        clip, count, current = self._clip, 0, _Stretch(0, np.empty(0))
        with contextlib.closing(clip.skim()) as skimmed:
            for each, is_due in _with_turns(skimmed):
                if is_due and (pixels := clip.key_frame(each)) is not None:
                    frame = Frame.of(each.timing._replace(number=count), clip.format, pixels)
                    key = self._grids.working_of(frame)
                    opening, current = current.timings, _Stretch(each.timing.number, key)
                    if opening and not count:
                        current.timings, current.is_unsure = opening, True
                    current.timings.append(each.timing)
                    self._stretches.append(current)
                    count += 1
                    if not self.count:
                        self._progress("surveying", min(count, self._length), self._length)
                    yield frame
                else:
                    current.timings.append(each.timing)
                    current.sizes += [each.size] * (each.read is None)
                    current.is_unsure |= is_due
        if not count:
            raise clip.source.lost_frame(current.timings[0].number)

    def _renumbered(self, window: Window) -> Window:
        """In frames, from key frames."""
        own = [self._stretches.popleft() for _ in range(window.frames)]
        following = [self._stretches[0]] if window.following else []
        # The samples that are carried from earlier windows keep their lower numbers.
        window.samples[-window.own_samples :] = [
            each._replace(number=own[each.number - window.first].number)
            for each in window.samples[-window.own_samples :]
        ]
        window.timings = [timing for each in own for timing in each.timings]
        window.first, window.frames = window.timings[0].number, len(window.timings)
        window.following, window.frozen = following[0].timings[0] if following else None, set()
        self._own, self._keys_around = own, [each.key for each in own + following]
        return window

    def _is_quiet(self, window: Window) -> bool:
        """Of key frames, those that are steady are thinned in any window."""
        return True

    def _frames(self, window: Window, scene: SceneModel | None, shown: bool) -> Generator[Frame]:
        passed = set() if scene is None else self._passed_over(window, scene)
        with contextlib.closing(self._read(window, passed)) as frames:
            for frame in frames:
                if frame.timing.number in passed:
                    frame.is_passed_over, frame.renewed = True, 0.0
                yield frame

    def observe(self, result: FrameResult) -> None:
        if result.prediction.ignored == "no_view":
            self._clip.source.note(
                "may be from a camera that turns, which --quick can miss. If so, leave it out."
            )

    def _passed_over(self, window: Window, scene: SceneModel) -> set[int]:
        """The window may be a part of the latest, if the camera moved in the rest."""
        firsts = [each.timings[0].number for each in self._own]
        start = bisect.bisect(firsts, window.first) - 1
        stop = bisect.bisect_left(firsts, window.first + window.frames)
        own, keys = self._own[start:stop], self._keys_around[start : stop + 1]
        noise, watched = scene.noise.deviations, self._watched(scene)
        differs = differing(keys, self._grids, noise, watched, self._settings.sensitivity)
        is_costly = costly([each.sizes for each in own], float(self._clip.format.rate))
        # The last stretch of all has no key frame after it, and so is examined.
        return {
            timing.number
            for each, *signs in zip(own, differs, is_costly, strict=False)
            if not (each.is_unsure or any(signs))
            for timing in each.timings
        }

    def _watched(self, scene: SceneModel) -> Mask:
        clip, shape = self._clip, self._grids.shape
        allowed = allowed_area(self._settings, clip.source.format, clip.format)
        cells = np.ones(shape, np.uint8) if allowed is None else nearest(allowed, shape)
        clocks = () if self._settings.keep_overlays else scene.overlays
        return without_overlays(cells, clocks)[::2, ::2].copy()
