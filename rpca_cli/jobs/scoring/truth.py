"""Reads the truth: labels or backgrounds, from a video, pictures or a sequence's folder."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image

from rpca_cli.errors import InputError
from rpca_cli.files import decode_text
from rpca_cli.jobs.scoring.measures import BACKGROUND_LABEL, FOREGROUND_LABEL
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import Pixels
from rpca_cli.media.images.pictures import read_picture
from rpca_cli.media.opening import open_source
from rpca_cli.media.sequences import (
    LABELS_FOLDER,
    SCORED_FRAMES_FILE,
    SCORED_REGION_FILE,
    find_sequence,
)
from rpca_cli.media.source import Source

Kind = Literal["mask", "background"]

NOT_SCORED_LABEL = 128
# changedetection.net's own labels. Its scorer counts a shadow as background, and skips the others.
_SHADOW_LABEL = 50
_OUTSIDE_LABEL = 85
_UNKNOWN_LABEL = 170
_LABELS = (
    BACKGROUND_LABEL,
    _SHADOW_LABEL,
    _OUTSIDE_LABEL,
    NOT_SCORED_LABEL,
    _UNKNOWN_LABEL,
    FOREGROUND_LABEL,
)
# A picture is taken for labels if more than this share of its pixels have a label's value.
_LEAST_LABEL_SHARE = 0.9


class Truth:
    """What a result is scored against.

    Args:
        path: A video or images of labels or of the background, or a sequence's folder.
        kind: Which of the two to take from a sequence's folder. Default: the labels.
    """

    def __init__(self, path: Path, kind: Kind | None = None) -> None:
        if path.name == LABELS_FOLDER and (path.parent / SCORED_FRAMES_FILE).exists():
            path = path.parent
        frames = _frames_of_truth(path, kind)
        # A folder in changedetection.net's layout, which says what is scored.
        self._benchmark = path if frames == path / LABELS_FOLDER else None
        self.source = open_source(frames)
        self.is_still = len(list(itertools.islice(self.source.frames(), 2))) == 1

    @property
    def files(self) -> list[Path]:
        """Every file that a score depends on."""
        if self._benchmark is None:
            return self.source.files
        limits = (self._benchmark / name for name in (SCORED_REGION_FILE, SCORED_FRAMES_FILE))
        return [*self.source.files, *filter(Path.exists, limits)]

    def apparent_kind(self) -> Kind:
        """Whether it holds labels or a background, to judge by its first frame."""
        if self._benchmark is not None:
            return "mask"
        first = next(grey_frames(self.source, raw=True))
        return "mask" if np.isin(first, _LABELS).mean() > _LEAST_LABEL_SHARE else "background"

    def labels(self) -> Iterator[Pixels]:
        """Each frame's labels: 255 is foreground, 0 is background, and the rest is not scored."""
        if self._benchmark is None:
            yield from grey_frames(self.source, raw=True)
            return
        first, last = _scored_frames(self._benchmark / SCORED_FRAMES_FILE)
        outside = self._outside(self._benchmark / SCORED_REGION_FILE)
        for number, frame in enumerate(grey_frames(self.source, raw=True), 1):
            labels = np.where(frame == _SHADOW_LABEL, np.uint8(BACKGROUND_LABEL), frame)
            if first <= number <= last:
                labels[outside] = NOT_SCORED_LABEL
            else:
                labels[:] = NOT_SCORED_LABEL
            yield labels

    def backgrounds(self) -> Iterator[Pixels]:
        """Each frame's true background in grey levels. A single picture repeats for ever."""
        frames = grey_frames(self.source, raw=False)
        return itertools.repeat(next(frames)) if self.is_still else frames

    def known_pixels(self) -> Pixels | None:
        """False where a PNG of the background is transparent. None if every pixel is known."""
        path = self.source.path
        if not (self.is_still and path.suffix.lower() == ".png" and path.is_file()):
            return None
        with Image.open(path) as picture:
            if not picture.has_transparency_data:
                return None
            known: Pixels = np.asarray(picture.convert("RGBA").getchannel("A")).ravel() > 0
        if not known.any():
            raise InputError(f"{path} is wholly transparent. Give a picture of the background.")
        return known

    def _outside(self, path: Path) -> Pixels:
        layout = self.source.format
        if not path.exists():
            return np.zeros(layout.width * layout.height, bool)
        region = read_picture(path).max(axis=2)
        if region.shape != (layout.height, layout.width):
            raise InputError(f"{path} is not the size of the labels. Replace or remove it.")
        outside: Pixels = region.ravel() == 0
        return outside


def _frames_of_truth(path: Path, kind: Kind | None) -> Path:
    """`path` itself, unless it is a sequence's folder, whose footage must not pass for truth."""
    sequence = find_sequence(path)
    if sequence is None:
        return path / LABELS_FOLDER if (path / LABELS_FOLDER).is_dir() else path
    if kind == "background":
        if sequence.background is None:
            raise InputError(f"{path} has no background.png. Give a true background.")
        return sequence.background
    if sequence.labels is None:
        raise InputError(f"{path} has no {LABELS_FOLDER} folder. Give the labels.")
    return sequence.labels


def _scored_frames(path: Path) -> tuple[float, float]:
    """The first and the last frame that count, numbered from 1."""
    try:
        first, last = map(int, decode_text(path.read_bytes()).replace(",", " ").split())
    except FileNotFoundError:
        return 1, math.inf
    except (ValueError, OSError):
        raise InputError(f"{path} must hold two frame numbers, such as: 300 1099") from None
    return first, last


def grey_frames(source: Source, raw: bool) -> Iterator[Pixels]:
    """Full-range grey levels; with `raw`, 8-bit grey is taken as stored, whatever its tag says."""
    layout = source.format
    as_stored = raw and layout.channels == 1 and layout.bits == 8
    for frame in source.frames():
        yield frame.pixels if as_stored else convert(frame.pixels, layout, layout.as_mask())


def unequal_lengths(frames: int, shorter: Literal["result", "truth"]) -> InputError:
    """The error for a result and a truth of which the `shorter` ends after so many frames."""
    longer = "truth" if shorter == "result" else "result"
    return InputError(
        f"The {shorter} ends after {frames} frames and the {longer} goes on. "
        "Give the same frames of the same clip."
    )
