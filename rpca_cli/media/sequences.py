"""Folders that hold one sequence of a benchmark: its footage beside its truth.

Two layouts are known. changedetection.net's has `input/`, `groundtruth/`, `ROI.bmp` and
`temporalROI.txt`. The other has `video.mp4`, `truth.mkv` and perhaps a true background.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rpca_cli.media.names import (
    IMAGE_SUFFIXES,
    OTHER_MEDIA_SUFFIXES,
    VIDEO_SUFFIXES,
    visible_files,
)

FRAMES_FOLDER = "input"
LABELS_FOLDER = "groundtruth"
SCORED_REGION_FILE = "ROI.bmp"
SCORED_FRAMES_FILE = "temporalROI.txt"
_VIDEO_STEM = "video"
_LABELS_FILE = "truth.mkv"
_BACKGROUND_FILES = ("background.png", "background.mkv", "background.mp4")
# Fewer numbered pictures than this, in a folder that nobody named, are more likely thumbnails.
LEAST_NUMBERED_FRAMES = 8


@dataclass(frozen=True)
class SequenceFolder:
    """The parts of one sequence.

    Attributes:
        folder: The folder that holds them.
        footage: The video, or the folder of frames. It is missing in a broken sequence.
        labels: The video or the folder of true masks, if there is one.
        background: A picture or a video of the true background, if there is one.
    """

    folder: Path
    footage: Path
    labels: Path | None
    background: Path | None

    def truth(self) -> list[Path]:
        """What serves to score a result, and so is never footage."""
        regions = filter(is_region_picture, self.folder.iterdir())
        backgrounds = (self.folder / name for name in _BACKGROUND_FILES)
        paths = [self.labels, *sorted(regions), *backgrounds]
        return [path for path in paths if path is not None and path.exists()]

    def other_media(self) -> list[Path]:
        """Pictures and videos in the folder that are neither its footage nor its truth."""
        known = {self.footage, *self.truth()}
        media = visible_files(self.folder.iterdir(), IMAGE_SUFFIXES | OTHER_MEDIA_SUFFIXES)
        return [path for path in media if path not in known]


def find_sequence(folder: Path) -> SequenceFolder | None:
    """The sequence that `folder` holds, or None if it is in neither layout."""
    if not folder.is_dir():
        return None
    entries = list(folder.iterdir())
    backgrounds = (folder / name for name in _BACKGROUND_FILES)
    background = next((path for path in backgrounds if path.is_file()), None)
    videos = [path for path in visible_files(entries, VIDEO_SUFFIXES) if path.stem == _VIDEO_STEM]
    if len(videos) == 1 and (folder / _LABELS_FILE).is_file():
        return SequenceFolder(folder, videos[0], folder / _LABELS_FILE, background)
    if not _is_changedetection_layout(folder, entries):
        return None
    labels = folder / LABELS_FOLDER
    frames = folder / FRAMES_FOLDER
    return SequenceFolder(folder, frames, labels if labels.is_dir() else None, background)


def _is_changedetection_layout(folder: Path, entries: Sequence[Path]) -> bool:
    """`input/` alone is too common a name to tell by, unless it is all that there is to read."""
    marks = (LABELS_FOLDER, SCORED_REGION_FILE, SCORED_FRAMES_FILE)
    is_marked = any((folder / mark).exists() for mark in marks)
    media = visible_files(entries, IMAGE_SUFFIXES | OTHER_MEDIA_SUFFIXES)
    has_own_media = not all(map(is_region_picture, media))
    frames = folder / FRAMES_FOLDER
    if not frames.is_dir():
        # A sequence that has lost its frames must not be read as two pictures of its region.
        return (folder / LABELS_FOLDER).is_dir() and bool(media) and not has_own_media
    if visible_files(frames.iterdir(), VIDEO_SUFFIXES):
        return False
    has_other_folders = any(path.is_dir() and path != frames for path in entries)
    return is_marked or not (has_own_media or has_other_folders)


def is_region_picture(path: Path) -> bool:
    """Whether it is named as changedetection.net's pictures of the scored region are."""
    return path.stem == "ROI" and path.suffix.lower() in IMAGE_SUFFIXES


def are_numbered_frames(pictures: Iterable[Path]) -> bool:
    """Whether enough of the pictures have names that differ only in their digits."""
    patterns = Counter(re.sub(r"[0-9]+", "0", picture.name) for picture in pictures)
    return max(patterns.values(), default=0) >= LEAST_NUMBERED_FRAMES
