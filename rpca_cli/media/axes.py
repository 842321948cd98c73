"""Decides what the axes of a many-dimensional stack mean, and so what one frame of it is.

Axes have tifffile's letters: T time, Z depth, C channel, S the samples of a pixel, Y and X.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rpca_cli.errors import UsageError

COLOURS = ("red", "green", "blue")
# ImageJ overlays at most this many channels. A longer lone axis is a mislabelled recording.
MOST_CHANNELS = 7
_UNLABELLED = "IQ"
_NOUNS = {"Z": "slices", "C": "channels", "R": "positions", "M": "tiles", "A": "angles"}


class Choice(NamedTuple):
    """What the user asked for, and where the file stands."""

    channel: int | None = None
    # One of a folder's files, which may well hold a single moment.
    is_among_others: bool = False


class Roles(NamedTuple):
    """Axes by their places. Those that are `fixed` keep one index, and `depth` is projected."""

    time: int | None
    depth: int | None
    fixed: dict[int, int]
    picks_channel: bool
    notes: list[str]

    def selection(self, moment: int, dimensions: int) -> tuple[slice, ...]:
        """One frame's part of the stack, with every axis kept."""
        chosen = self.fixed if self.time is None else self.fixed | {self.time: moment}
        return tuple(
            slice(chosen[axis], chosen[axis] + 1) if axis in chosen else slice(None)
            for axis in range(dimensions)
        )


def assign_roles(
    path: Path,
    choice: Choice,
    axes: str,
    shape: Sequence[int],
    is_rgb: bool,
    names: Sequence[str],
    slices_may_be_frames: bool,
) -> Roles:
    """With `is_rgb` the samples are colours; without, they are channels like any other."""
    free = [axis for axis, letter in enumerate(axes) if letter not in "YX" and shape[axis] > 1]
    notes = []

    def take(letters: str, least: int = 0) -> int | None:
        found = [axis for axis in free if axes[axis] in letters and shape[axis] > least]
        longest = max(found, key=shape.__getitem__, default=None)
        if longest is not None:
            free.remove(longest)
        return longest

    def described(axis: int) -> str:
        return f"{shape[axis]} {_NOUNS.get(axes[axis], f'entries on its axis {axes[axis]}')}"

    if is_rgb:
        take("S")
    time = take("T")
    if time is None:
        time = take(_UNLABELLED)
    if time is None:
        # Programs call the frames of a plain stack slices, or channels, unless told otherwise.
        if slices_may_be_frames or not choice.is_among_others:
            time = take("Z")
        if time is None and len(free) == 1 and choice.channel is None:
            time = take("C", MOST_CHANNELS if choice.is_among_others else 0)
        if time is not None:
            notes.append(f"states no time axis, so its {described(time)} are taken as frames.")
    depth = take("Z")
    if depth is not None:
        notes.append(
            f"has {described(depth)} at each time, and a frame is their maximum projection. "
            "To study one slice, save it on its own."
        )
    channels = next((a for kind in ("C", "S", _UNLABELLED) if (a := take(kind)) is not None), None)
    fixed = dict.fromkeys(free, 0)
    notes += [f"has {described(axis)}, and only the first is used." for axis in free]
    if channels is not None:
        labels = names if len(names) == shape[channels] else [""] * shape[channels]
        fixed[channels] = checked_channel(path, labels, choice.channel)
    return Roles(time, depth, fixed, channels is not None, notes)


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
