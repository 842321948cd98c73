"""Watches thumbnails for motion, for a frozen picture, and for hard cuts to another view."""

import functools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import means_of_picks
from rpca_cli.media.frames import Frame, FrameFormat, Image
from rpca_cli.separation.images import log_luma, structure

_THUMBNAIL = (40, 30)
# Along each side of a thumbnail's pixel.
_PICKS = 4
LASTING_FRAMES = 5
# In log luma: about 4% of the brightness.
_LEAST_CHANGE = 0.04
# Correlations of two views' structure.
_UNRELATED, _RELATED = 0.25, 0.5
# A view lives on while this share of its structure is untouched: something has only come near.
_LEAST_SURVIVING = 0.1
# A sweep changes this share of each half of the view; a lone object or a river does not.
_LEAST_SWEPT = 0.1
# In pixels of a thumbnail.
_MOST_SHIFT = 5
# In log luma, about a fifth of a grey level: a sensor's noise changes a thumbnail's pixel by more.
_FLICKER = 0.002
# The least share of a thumbnail that noise changes between live frames, and the share of that
# which a codec still changes in a repeat.
_LIVE, _REPEAT = 0.25, 1 / 3
# In seconds. Shorter runs of repeats are a low frame rate.
_LONGEST_REPEAT = 1.0
# As a share of the range of luma: no pixel of a repeat changes by more, so nothing tiny moves.
_LARGEST_REPEAT_CHANGE = 0.1


class Watched(NamedTuple):
    frame: Frame
    opens_view: bool
    # A thumbnail of the largest change of log luma to the frames just before and after.
    motion: Image
    thumbnail: Image
    is_sweeping: bool


def watch(frames: Iterable[Frame], layout: FrameFormat) -> Iterator[Watched]:
    """Each frame with what its neighbours say of it, a few frames late. Sets `Frame.is_frozen`."""
    before: deque[Image] = deque(maxlen=LASTING_FRAMES)
    after: deque[tuple[Frame, Image]] = deque()
    freezes = _Freezes(layout)

    def release() -> Watched:
        views = [view for _, view in after]
        cut = len(before) == len(views) == LASTING_FRAMES and _is_cut(before, views)
        frame, view = after.popleft()
        motion = np.zeros_like(view)
        # A blank, a test card or noise only interrupts a view, which may go on afterwards.
        is_gap = np.ptp(view) < _LEAST_CHANGE or (cut and not _is_live(view, views[1]))
        if cut and not is_gap:
            before.clear()
        # Two frames each way, since some cameras repeat every frame.
        for other in (*list(before)[-2:], *views[1:3]):
            np.maximum(motion, cv2.absdiff(view, other), out=motion)
        if not is_gap:
            before.append(view)
        return Watched(frame, cut and not is_gap, motion, view, _is_sweeping(view, views[-1]))

    for frame in frames:
        luma = frame.planes[1 if layout.is_rgb else 0]
        after.append((frame, _thumbnail(luma, layout)))
        frame.is_frozen = freezes.see(luma, after[-1][1])
        if len(after) == LASTING_FRAMES:
            yield release()
    while after:
        yield release()


class _Freezes:
    """Tells a frozen picture from a still scene: the sensor's noise stops all at once."""

    def __init__(self, layout: FrameFormat) -> None:
        self._longest = max(LASTING_FRAMES, _LONGEST_REPEAT * layout.rate)
        self._largest = _LARGEST_REPEAT_CHANGE * (layout.white - layout.black)
        self._last: Image | None = None
        # The last live frame's luma, and the shares that changed in it and in those before it.
        self._held: Image = np.empty(0)
        self._live: deque[float] = deque([0.0], LASTING_FRAMES)
        self._repeats, self._was_renewed = 0, False

    def see(self, luma: Image, thumbnail: Image) -> bool:
        last, self._last = self._last, thumbnail
        changed = 0.0 if last is None else _changed_share(last, thumbnail)
        is_renewed = changed > _REPEAT * min(self._live)
        # In a freeze, a lone key frame may renew every pixel a little.
        is_repeat = not is_renewed or (self._repeats > 0 and not self._was_renewed)
        self._was_renewed = is_renewed
        if (
            is_repeat
            and min(self._live) > _LIVE
            and cv2.norm(luma, self._held, cv2.NORM_INF) < self._largest
        ):
            self._repeats += 1
        else:
            self._live.append(changed)
            self._held, self._repeats = luma, 0
        return self._repeats > self._longest


def _changed_share(first: Image, second: Image) -> float:
    return np.count_nonzero(cv2.absdiff(first, second) > _FLICKER) / first.size


def _is_live(view: Image, following: Image) -> bool:
    """Whether a camera made them: they show one scene, and are not the very same picture."""
    related = _unit(structure(view)) @ _unit(structure(following)) > _UNRELATED
    return bool(related) and _changed_share(view, following) > _LIVE * _REPEAT**2


def _thumbnail(luma: Image, layout: FrameFormat) -> Image:
    small = np.empty(_THUMBNAIL[::-1], np.float32)
    rows, columns = map(_picks, luma.shape, small.shape)
    means_of_picks(luma, rows, columns, small)
    return log_luma(
        (small - np.float32(layout.black)) * np.float32(255 / (layout.white - layout.black))
    )


@functools.lru_cache(8)
def _picks(length: int, cells: int) -> Image:
    places = np.arange(cells * _PICKS) * length // (cells * _PICKS)
    return places.astype(np.uint32).reshape(cells, _PICKS)


def _is_cut(before: deque[Image], after: list[Image]) -> bool:
    changed = cv2.absdiff(after[0], before[-1]) > _LEAST_CHANGE
    if np.count_nonzero(changed) < changed.size / 2:
        return False
    old, new = ([_unit(structure(view)) for view in views] for views in (before, after))
    untouched = cv2.dilate(changed.view(np.uint8), np.ones((3, 3), np.uint8)).ravel() == 0
    if old[-1][untouched] @ new[0][untouched] > _LEAST_SURVIVING:
        return False
    settled = float(new[0] @ new[-1]) > _RELATED or float(old[0] @ old[-1]) > _RELATED
    unrelated = all(float(a @ b) < _UNRELATED for a in old for b in new)
    return settled and unrelated and not _is_shifted(structure(before[-1]), structure(after[0]))


def _is_shifted(old: Image, new: Image) -> bool:
    """A knock, or a quick pan, shows the same view a little way off."""
    return bool(_likeness_by_shift(old, new).max() > _RELATED)


def _likeness_by_shift(old: Image, new: Image) -> Image:
    inside = new[_MOST_SHIFT:-_MOST_SHIFT, _MOST_SHIFT:-_MOST_SHIFT]
    return cv2.matchTemplate(old, inside, cv2.TM_CCOEFF_NORMED)


def _unit(picture: Image) -> Image:
    unit: Image = picture.ravel() / (np.linalg.norm(picture) + 1e-6)
    return unit


def _is_sweeping(view: Image, later: Image) -> bool:
    """Whether the whole view is sliding by, perhaps too quickly to follow between samples."""
    change = cv2.absdiff(view, later)
    swept = change > max(_LEAST_CHANGE, change.max() / 10)
    halves = (half for view in (swept, swept.T) for half in view.reshape(2, -1))
    if any(np.count_nonzero(half) < _LEAST_SWEPT * half.size for half in halves):
        return False
    likeness = _likeness_by_shift(structure(view), structure(later))
    return bool(likeness.max() > max(_RELATED, likeness[_MOST_SHIFT, _MOST_SHIFT] + _UNRELATED))
