"""Watches thumbnails for motion, and for hard cuts: a lasting change of what is where."""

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


class Watched(NamedTuple):
    frame: Frame
    opens_view: bool
    # A thumbnail of the largest change of log luma to the frames just before and after.
    motion: Image
    # Thumbnails of this frame and of one a little later.
    views: tuple[Image, Image]

    def is_sweeping(self) -> bool:
        """Whether the whole view is sliding by, too quickly to follow between samples."""
        change = cv2.absdiff(*self.views)
        swept = change > max(_LEAST_CHANGE, change.max() / 10)
        halves = (half for view in (swept, swept.T) for half in view.reshape(2, -1))
        if any(np.count_nonzero(half) < _LEAST_SWEPT * half.size for half in halves):
            return False
        likeness = _likeness_by_shift(*map(structure, self.views))
        return bool(likeness.max() > max(_RELATED, likeness[_MOST_SHIFT, _MOST_SHIFT] + _UNRELATED))


def watch(frames: Iterable[Frame], layout: FrameFormat) -> Iterator[Watched]:
    before: deque[Image] = deque(maxlen=LASTING_FRAMES)
    after: deque[tuple[Frame, Image]] = deque()

    def release() -> Watched:
        views = [view for _, view in after]
        cut = bool(before) and len(views) == LASTING_FRAMES and _is_cut(before, views)
        frame, view = after.popleft()
        if cut:
            before.clear()
        motion = np.zeros_like(view)
        # Two frames each way, since some cameras repeat every frame.
        for other in (*list(before)[-2:], *views[1:3]):
            np.maximum(motion, cv2.absdiff(view, other), out=motion)
        before.append(view)
        return Watched(frame, cut, motion, (view, views[-1]))

    for frame in frames:
        after.append((frame, _thumbnail(frame.planes[1 if layout.is_rgb else 0], layout)))
        if len(after) == LASTING_FRAMES:
            yield release()
    while after:
        yield release()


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
