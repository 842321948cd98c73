"""What every input offers, the limits on it, and where a recording's frames lie in its files."""

import abc
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from rpca_cli.errors import InputError, UsageError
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


class Piece(NamedTuple):
    """One file of a recording, with the recording's number and time for its first frame."""

    source: "Source"
    first_frame: int
    start: Fraction
    # The seconds that were not recorded before it: negative for an overlap, None if unknown.
    gap: float | None = 0.0


class Skimmed(NamedTuple):
    """What a frame's packet says of it."""

    timing: Timing
    # In bytes.
    size: int
    # For a key frame: decodes it alone, or gives None if it is damaged. Call it before the next.
    read: Callable[[], Pixels | None] | None = None


class Source(abc.ABC):
    """An input. All but a `Stream` can be read any number of times, also at once.

    Args:
        path: Its name in messages.
        files: Every file that is read, so that no output replaces one.
    """

    format: FrameFormat
    # From the header, which may be wrong; good for progress bars and plans.
    estimated_frames: int | None
    # The first frame's timestamp.
    start_time = Fraction(0)
    can_reread = True
    # Frames that a reader holds in memory. H.264 keeps up to 16 for reference, and the current one.
    buffered_frames = 17
    # Whether a thread of ours may read ahead.
    allows_prefetch = True
    # The video's index among its file's streams. None for pictures, which have no sound or tags.
    stream_index: int | None = None
    # Whether the frames keep the times that they have in that stream, and so match its sound.
    keeps_times = False

    def __init__(self, path: Path, files: list[Path]) -> None:
        self.path, self.files = path, files
        self._stamps = {file: _stamp(file) for file in files}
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

    def follows_gap(self, number: int) -> bool:
        """Whether a frame that has been read does not go on from the one before it."""
        return False

    @abc.abstractmethod
    def lazy_frames(self, faults: Faults, skippable: int = 0, threads: int = 1) -> Generator[Frame]:
        """Every frame that can be decoded, in order. Ask for pixels before the next frame.

        Args:
            faults: Gets the frames that are missing or damaged.
            skippable: Frames numbered under this are left out where that saves time.
            threads: How many may decode.
        """

    def match_colours(self, like: FrameFormat) -> None:  # noqa: B027
        """From now on, give photos in another clip's profile and white balance."""

    def seek_point_before(self, number: int) -> int:
        """The frame at which reading begins if those before `number` are skippable."""
        return 0

    def can_skim(self) -> bool:
        """Whether its packets are sure to say which frames they hold."""
        return False

    def skim(self) -> Generator[Skimmed]:
        """Every frame in order, with none decoded. Only if it `can_skim`."""
        raise NotImplementedError

    def frames(self) -> Generator[Frame]:
        yield from map(Frame.load, self.lazy_frames(Faults()))

    def lost_frame(self, number: int) -> InputError:
        """Why a frame that was read once did not come again."""
        if any(_stamp(file) != stamp for file, stamp in self._stamps.items()):
            return InputError(f"{self.path} changed while it was read. Run again.")
        return InputError(
            f"Frame {number} of {self.path} could be decoded once but not again, as happens "
            "in a damaged file. Try --threads 1, or have ffmpeg encode it anew."
        )

    def close(self) -> None:  # noqa: B027
        """End a stream here, even for a thread that is waiting for it."""


def _stamp(path: Path) -> tuple[int, int] | None:
    """A file's size and time, or None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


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


COLOURS = ("red", "green", "blue")
# ImageJ overlays at most this many channels. A longer lone axis is a mislabelled recording.
MOST_CHANNELS = 7


def checked_channel(path: Path, names: Sequence[str], channel: int | None) -> int:
    if channel is not None and channel < len(names):
        return channel
    if len(names) == 1:
        raise UsageError(
            f"{path} has one channel, 0, so no channel {channel}. Leave out --channel."
        )
    listed = [f"{n} ({' '.join(name.split())})" if name else str(n) for n, name in enumerate(names)]
    if len(listed) > MOST_CHANNELS + 1:
        listed[MOST_CHANNELS:-1] = ["..."]
    raise UsageError(
        f"{path} has {len(names)} channels: {', '.join(listed)}. "
        "Choose one of them with --channel, as in --channel 0."
    )


def check_colour(path: Path, is_colour: bool, channel: int) -> None:
    """The channels of an ordinary picture or video are its colours."""
    checked_channel(path, COLOURS if is_colour else [""], channel)


DEFAULT_RATE = Fraction(25)
ASSUMED_RATE = (
    f"states no frame rate, so times assume {DEFAULT_RATE} frames a second. "
    "Give the true rate with --fps."
)


def simplified(rate: Fraction | float) -> Fraction:
    """A near fraction of small numbers, such as 30000/1001, or 1/3600 for a frame an hour."""
    rate = Fraction(rate)
    return rate.limit_denominator(1001) if rate >= 1 else 1 / (1 / rate).limit_denominator(1001)


def clock_for(durations: Sequence[Fraction]) -> tuple[Fraction, Fraction]:
    """The mean rate, and a tick in seconds, for frames of these durations."""
    rate = simplified(len(durations) / sum(durations, Fraction(0)))
    if min(durations) == max(durations):
        return rate, 1 / rate
    # Animations count in milliseconds; instruments that run faster need more.
    return rate, Fraction(1, 1000) if min(durations) >= Fraction(1, 100) else FINEST_TICK


# In seconds. FFmpeg holds a tick and a frame's ticks in 32 bits.
FINEST_TICK = Fraction(1, 10**6)


class Stretch(NamedTuple):
    """Frames of one file, with their times in that file."""

    source: Source
    first_frame: int
    frames: int
    start: Fraction
    end: Fraction


def stretches_of(source: Source, frames: range, start: float, end: float) -> list[Stretch]:
    """Where those frames of a recording, which have been read, lie in its files."""
    found, pieces = [], source.pieces
    for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
        first = max(frames.start, piece.first_frame)
        stop = min(frames.stop, following.first_frame) if following else frames.stop
        if first < stop:
            begins = Fraction(start) if first == frames.start else piece.start
            ends = following.start if following and stop < frames.stop else Fraction(end)
            shift, tick = piece.source.start_time - piece.start, source.format.time_base
            times = (round((time + shift) / tick) * tick for time in (begins, ends))
            found.append(Stretch(piece.source, first - piece.first_frame, stop - first, *times))
    return found
