"""Reads a clip for the second time, without the frames that the survey kept or found quiet."""

import functools
from collections.abc import Collection, Generator

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, Pixels
from rpca_cli.media.source import Faults
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.windows import Window
from rpca_cli.separation.background.fitting import Fit
from rpca_cli.separation.background.model import background
from rpca_cli.separation.foreground.parameters import DEFAULTS
from rpca_cli.separation.foreground.quiet import excuse, harmless_changes
from rpca_cli.separation.grids import Grids
from rpca_cli.separation.rendering import Quiet, Shrunk
from rpca_cli.settings.video import Settings

# Opening the file again costs as much as decoding this many pixels does, and this many frames.
_JUMP_PIXELS, _JUMP_FRAMES = 10_000_000, 10


def quiet_frames(window: Window, fit: Fit, grids: Grids, settings: Settings) -> set[int]:
    model, kind = fit.model, grids.working
    typical = kind.planes(background(model.basis, model.typical, kind))[0]
    harmless = harmless_changes(model.noise, typical, grids, DEFAULTS) / settings.sensitivity
    for box in () if settings.keep_overlays else model.overlays:
        excuse(harmless, box)
    room = {number: harmless - changes for number, changes in fit.tile_changes.items()}
    return {
        number
        for number, (sample, changes) in window.calm.items()
        if sample in room and (changes < room[sample]).all()
    }


class Skipper:
    """Frames must be asked for in order."""

    def __init__(self, clip: Clip, threads: int) -> None:
        self._clip, self._threads = clip, threads
        self._reached = self._wanted = 0
        self._frames = self._opened(0)

    def _opened(self, first: int) -> Generator[Frame]:
        return self._clip.frames(
            Faults(), first, lambda timing: timing.number >= self._wanted, self._threads
        )

    def frames(self, window: Window, quiet: Collection[int]) -> Generator[Frame | Shrunk | Quiet]:
        for timing in window.timings:
            working = window.kept.pop(timing.number, None)
            if timing.number in quiet:
                yield Quiet(timing)
            elif working is not None:
                yield Shrunk(working, timing, functools.partial(self._pixels, timing.number))
            else:
                yield Frame(self._pixels(timing.number), timing)

    def _pixels(self, number: int) -> Pixels:
        self._wanted = number
        if self._should_jump():
            self._frames.close()
            self._frames = self._opened(number)
        frame = next(self._frames, None)
        if frame is None or frame.timing.number != number:
            raise InputError(f"{self._clip.source.path} changed while it was read. Run again.")
        self._reached = number
        return frame.pixels

    def _should_jump(self) -> bool:
        source = self._clip.source
        least = _JUMP_FRAMES + _JUMP_PIXELS // (source.format.width * source.format.height)
        return self._wanted > self._reached + least < source.entry_before(self._wanted)

    def close(self) -> None:
        self._frames.close()
