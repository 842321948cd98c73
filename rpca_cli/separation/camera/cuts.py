"""Hard cuts: a lasting change of what is where, which a change of light is not."""

from collections import deque
from collections.abc import Iterable, Iterator

import cv2
import numpy as np

from rpca_cli.media.frames import Frame, FrameFormat, Pixels

_THUMBNAIL = (40, 30)
_LASTING_FRAMES = 5
_LEAST_CHANGE = 4.0
_UNRELATED, _RELATED = 0.25, 0.5


def mark_cuts(frames: Iterable[Frame], kind: FrameFormat) -> Iterator[tuple[Frame, bool]]:
    """Each frame, and whether it opens a new view."""
    before: deque[Pixels] = deque(maxlen=_LASTING_FRAMES)
    ahead: deque[tuple[Frame, Pixels]] = deque()

    def release() -> tuple[Frame, bool]:
        lasting = len(ahead) == _LASTING_FRAMES
        cut = bool(before) and lasting and _is_cut(before, [view for _, view in ahead])
        frame, view = ahead.popleft()
        if cut:
            before.clear()
        before.append(view)
        return frame, cut

    for frame in frames:
        ahead.append((frame, _thumbnail(frame.pixels, kind)))
        if len(ahead) == _LASTING_FRAMES:
            yield release()
    while ahead:
        yield release()


def _thumbnail(pixels: Pixels, kind: FrameFormat) -> Pixels:
    luma = kind.planes(pixels)[1 if kind.is_rgb else 0]
    picked = cv2.resize(
        luma, (4 * _THUMBNAIL[0], 4 * _THUMBNAIL[1]), interpolation=cv2.INTER_NEAREST
    )
    small = cv2.resize(picked, _THUMBNAIL, interpolation=cv2.INTER_AREA).astype(np.float32)
    return (small - np.float32(kind.black)) * np.float32(255 / (kind.white - kind.black))


def _is_cut(before: deque[Pixels], after: list[Pixels]) -> bool:
    changed = np.count_nonzero(np.abs(after[0] - before[-1]) > _LEAST_CHANGE)
    if changed < after[0].size / 2:
        return False
    old, new = ([_structure(view) for view in views] for views in (before, after))
    settled = float(new[0] @ new[-1]) > _RELATED or float(old[0] @ old[-1]) > _RELATED
    return settled and all(float(a @ b) < _UNRELATED for a in old for b in new)


def _structure(view: Pixels) -> Pixels:
    """Which way each pixel differs from its surroundings, as a unit vector."""
    logs = np.log(view.clip(0) + 4)
    detail = np.tanh(10 * (logs - cv2.blur(logs, (3, 3)))).ravel()
    unit: Pixels = detail / (np.linalg.norm(detail) + 1e-6)
    return unit
