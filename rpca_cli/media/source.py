"""What every kind of input offers, and the stated limits on it."""

import abc
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Frame, FrameFormat, Pixels, Timing

MAX_SIDE = 16384
MAX_PIXELS = 8192 * 8192
_PLACES_NAMED = 5


@dataclass
class Fault:
    """Frames that are `missing`, or decoded but `damaged`, from output frame number `frame` on."""

    kind: str
    frame: int
    time: float
    # None where the file is cut and nothing says how long it was.
    count: int | None
    detail: str = ""


@dataclass
class Faults:
    found: list[Fault] = field(default_factory=list)

    def add(self, fault: Fault) -> None:
        last = self.found[-1] if self.found else None
        if last and last.count and fault.count and last.kind == fault.kind:
            follows = last.frame + (last.count if last.kind == "damaged" else 0)
            if fault.frame == follows:
                last.count += fault.count
                last.detail = fault.detail or last.detail
                return
        self.found.append(fault)

    def between(self, first: int, stop: int | None) -> "Faults":
        """Reading starts before the frames that are used, and runs ahead of them."""
        return Faults(
            [f for f in self.found if first <= f.frame and (stop is None or f.frame < stop)]
        )

    def messages(self) -> list[str]:
        lines = []
        for kind in ("missing", "damaged"):
            faults = [fault for fault in self.found if fault.kind == kind]
            if not faults:
                continue
            known = sum(fault.count or 0 for fault in faults)
            if all(fault.count for fault in faults):
                amount = "1 frame is" if known == 1 else f"{known} frames are"
            else:
                amount = (
                    f"at least {known} frames are" if known else "an unknown number of frames are"
                )
            places = [
                f"{f'{fault.count} ' if fault.count else ''}at frame {fault.frame} "
                f"({fault.time:.2f} s{fault.detail and ', ' + fault.detail})"
                for fault in faults[:_PLACES_NAMED]
            ]
            if len(faults) > _PLACES_NAMED:
                places.append(f"and in {len(faults) - _PLACES_NAMED} more places")
            lines.append(f"The input is damaged: {amount} {kind}: {', '.join(places)}.")
        return lines


# A frame's timing, and a function that makes its pixels: skipped frames need no conversion.
LazyFrame = tuple[Timing, Callable[[], Pixels]]


@dataclass(frozen=True)
class Borrowed:
    """Such a function, which can also lend the decoder's own planes without copying them."""

    pixels: Callable[[], Pixels]
    planes: Callable[[], list[Pixels]]

    def __call__(self) -> Pixels:
        return self.pixels()


class Piece(NamedTuple):
    """One file of a recording, with the recording's number and time for its first frame."""

    source: "Source"
    first_frame: int
    start: Fraction


class Source(abc.ABC):
    """An input. All but a `Stream` can be read any number of times, also at once."""

    format: FrameFormat
    # From the header, which may be wrong; good for progress bars and plans.
    estimated_frames: int | None
    # The first frame's timestamp.
    start_time = Fraction(0)
    can_reread = True
    # How many frames' worth of memory a reader holds. This is what a video decoder refers back to.
    buffered_frames = 17
    # Whether a thread of ours may read ahead.
    allows_prefetch = True

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path = path
        # Every file that is read, so that no output replaces one.
        self.files = files
        self._notes: dict[str, None] = {}

    def note(self, remark: str) -> None:
        """Keep what was assumed or left out, as the rest of a sentence about the input."""
        self._notes[remark] = None

    @property
    def warnings(self) -> list[str]:
        """Reading the frames may add to them."""
        return [f"The input {remark}" for remark in list(self._notes)]

    @property
    def pieces(self) -> list[Piece]:
        """Of a recording in several files, those that reading has reached."""
        return [Piece(self, 0, self.start_time)]

    @abc.abstractmethod
    def lazy_frames(
        self, faults: Faults, skippable: int = 0, threads: int = 1
    ) -> Generator[LazyFrame]:
        """Every frame that can be decoded, in order. What cannot is added to `faults`.

        Frames numbered under `skippable` are left out where that saves time. Up to `threads`
        may decode them.
        """

    def match_colours(self, like: FrameFormat) -> None:  # noqa: B027
        """From now on, give photos in another clip's profile and white balance."""

    def entry_before(self, number: int) -> int:
        """The frame at which reading begins if those before `number` are skippable."""
        return 0

    def frames(self) -> Generator[Frame]:
        for timing, pixels in self.lazy_frames(Faults()):
            yield Frame.of(timing, self.format, pixels())

    def close(self) -> None:  # noqa: B027
        """End a stream here, even for a thread that is waiting for it."""


class Stream(Source):
    """An input that can be read only once, and may never end."""

    estimated_frames = None
    can_reread = False


def check_size(path: Path, width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(
            f"{path} has frames of {width}x{height}; the limit is {MAX_SIDE} on a side and "
            f"{MAX_PIXELS // 10**6} megapixels. Shrink or crop it first."
        )
