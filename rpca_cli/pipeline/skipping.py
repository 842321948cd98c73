"""Reads a clip for the second time, without the frames that the survey found quiet."""

from collections.abc import Collection, Generator

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, Timing
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.windows import Window
from rpca_cli.separation.background.fitting import Fit
from rpca_cli.separation.foreground.parameters import DEFAULTS
from rpca_cli.separation.foreground.quiet import excuse, harmless_changes
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.video import Settings

_UNREAD = np.empty(0, np.uint8)
# Seeking walks the file's packets. Each costs as much as decoding this many pixels does.
_PIXELS_A_PACKET = 60_000
_LEAST_JUMP = 60


def quiet_frames(window: Window, fit: Fit, grids: Grids, settings: Settings) -> set[int]:
    """The window's first frame is never among them: the reports draw at least one."""
    harmless = harmless_changes(fit.model.noise, grids.shrink, DEFAULTS) / settings.sensitivity
    for box in () if settings.keep_overlays else fit.model.overlays:
        excuse(harmless, box)
    room = {number: harmless - changes for number, changes in fit.tile_changes.items()}
    return {
        number
        for number, (sample, changes) in window.calm.items()
        if number != window.first and sample in room and (changes < room[sample]).all()
    }


class Skipper:
    def __init__(self, clip: Clip) -> None:
        self._clip, self._reached = clip, 0
        self._wanted = 0
        self._frames = self._opened(0)

    def _opened(self, first: int) -> Generator[Frame]:
        return self._clip.frames(Faults(), first, lambda timing: timing.number >= self._wanted)

    def frames(self, timings: list[Timing], quiet: Collection[int]) -> Generator[Frame]:
        """A quiet frame comes without its pixels."""
        for timing in timings:
            if timing.number in quiet:
                yield Frame(_UNREAD, timing)
                continue
            self._wanted = timing.number
            if self._should_jump():
                self._frames.close()
                self._frames = self._opened(timing.number)
            frame = next(self._frames, None)
            if frame is None or frame.timing.number != timing.number:
                raise InputError(f"{self._clip.source.path} changed while it was read. Run again.")
            self._reached = timing.number
            yield Frame(frame.pixels, timing)

    def _should_jump(self) -> bool:
        kind, gap = self._clip.source.format, self._wanted - self._reached
        pays = gap * kind.width * kind.height > _PIXELS_A_PACKET * self._wanted
        return (
            gap > _LEAST_JUMP
            and pays
            and self._clip.source.entry_before(self._wanted) > self._reached + _LEAST_JUMP
        )

    def close(self) -> None:
        self._frames.close()
