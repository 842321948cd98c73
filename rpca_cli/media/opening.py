"""Finds the reader for an input."""

import contextlib
import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from rpca_cli.errors import InputError, MissingExtraError, UsageError
from rpca_cli.media.images.arrays import ArrayReader
from rpca_cli.media.images.pictures import is_for_ffmpeg, open_reader, photo_reader
from rpca_cli.media.images.readers import Choice, StackReader, Unreadable
from rpca_cli.media.images.stacks import Stack
from rpca_cli.media.names import (
    HEIF_SUFFIXES,
    IMAGE_SUFFIXES,
    OTHER_MEDIA_SUFFIXES,
    RAW_SUFFIXES,
    TIFF_SUFFIXES,
    first_and_count,
    is_pattern,
    is_pipe,
    matches,
    natural_order,
    visible_files,
)
from rpca_cli.media.recording import Recording
from rpca_cli.media.sequences import SequenceFolder, find_sequence, is_region_picture
from rpca_cli.media.source import Source, simplified
from rpca_cli.media.video.sources import PipeSource, VideoSource


def open_source(path: Path, fps: float | None = None, channel: int | None = None) -> Source:
    """A video, animation, image, TIFF stack or .npy file, or a folder or pattern of images.

    Args:
        path: The file, folder or pattern. Of a sequence's folder, only the footage is read.
        fps: Frames a second, in place of the input's own timing.
        channel: One of a stack's channels, or one colour, counting from 0.
    """
    try:
        return _open(path, None if fps is None else simplified(fps), channel)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def open_inputs(
    paths: Sequence[Path], fps: float | None, channel: int | None, strict: bool = False
) -> Source:
    """As `open_source`; or a pipe; or several files, in the order given, as one recording.

    Of several, those that cannot be read are left out with a warning, unless `strict` is set.
    """
    rate = None if fps is None else simplified(fps)
    if len(paths) == 1:
        if is_pipe(paths[0]):
            return PipeSource(paths[0], rate, channel)
        return open_source(paths[0], fps, channel)
    for path in paths:
        if is_pipe(path):
            raise UsageError(f"{path} is a stream, and cannot be joined to others. Give it alone.")
    if all(
        _is_photo(path) or visible_files([path], IMAGE_SUFFIXES - TIFF_SUFFIXES) for path in paths
    ):
        # As a shell hands over *.jpg.
        return _open_pictures(paths[0], paths, rate, channel)
    given: list[tuple[Path, Source | InputError]] = []
    for path in paths:
        try:
            given.append((path, open_source(path, fps, channel)))
        except InputError as error:
            # A name that is not there is a slip of typing, and no fault of the recorder's.
            if not os.path.lexists(path):
                raise
            if strict:
                raise InputError(f"{error} Or leave out --strict to use the rest.") from None
            given.append((path, error))
    if not any(isinstance(each, Source) for _, each in given):
        raise InputError(f"None of the {len(paths)} files can be read. {given[0][1]}")
    return Recording(given)


def _is_photo(path: Path) -> bool:
    """HEIF or raw, whatever its suffix."""
    with contextlib.suppress(OSError):
        return path.is_file() and not path.name.startswith(".") and bool(photo_reader(path))
    return False


def _open(path: Path, rate: Fraction | None, channel: int | None) -> Source:
    if sequence := find_sequence(path):
        return _open_sequence(sequence, rate, channel)
    if path.is_dir() or is_pattern(path):
        return _open_folder(path, rate, channel)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the path of a local file.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the video to a file first.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Give a video with frames in it.")
    if path.suffix.lower() == ".npy":
        return Stack(path, [ArrayReader(path, Choice(channel))], rate, channel)
    if is_for_ffmpeg(path):
        return VideoSource(path, rate, channel)
    return Stack(path, [open_reader(path, Choice(channel))], rate, channel)


def _open_sequence(sequence: SequenceFolder, rate: Fraction | None, channel: int | None) -> Source:
    if not sequence.footage.exists():
        raise InputError(
            f"{sequence.folder} has a sequence's truth, but no frames. "
            f"Put them in {sequence.footage}."
        )
    source = _open(sequence.footage, rate, channel)
    if others := [path.name for path in sequence.other_media()]:
        source.note(f"is {sequence.footage}. Beside it, and not read: {first_and_count(others)}.")
    return source


def _open_folder(path: Path, rate: Fraction | None, channel: int | None) -> Source:
    entries = list(path.iterdir() if path.is_dir() else matches(path))
    known = IMAGE_SUFFIXES | OTHER_MEDIA_SUFFIXES
    photos = [each for each in entries if each.suffix.lower() not in known and _is_photo(each)]
    files = natural_order([*visible_files(entries, IMAGE_SUFFIXES), *photos])
    regions = [file for file in files if is_region_picture(file)]
    files = [file for file in files if file not in regions]
    if not files:
        raise InputError(
            f"{path} has no images. For a folder of videos or of sequences, use rpca batch."
        )
    source = _open_pictures(path, files, rate, channel)
    if others := [file.name for file in (*visible_files(entries, OTHER_MEDIA_SUFFIXES), *regions)]:
        source.note(f"has media that are not read as its frames: {first_and_count(others)}.")
    return source


def _open_pictures(
    path: Path, files: Sequence[Path], rate: Fraction | None, channel: int | None
) -> Source:
    files, doubles = _without_doubles(files)
    opened: list[StackReader | InputError] = []
    for file in files:
        try:
            opened.append(open_reader(file, Choice(channel, is_among_others=len(files) > 1)))
        except InputError as error:
            opened.append(error)
    has_stacks = any(isinstance(reader, StackReader) and len(reader.looks) > 1 for reader in opened)
    readers = [
        reader if isinstance(reader, StackReader) else Unreadable(file, reader, has_stacks)
        for file, reader in zip(files, opened, strict=True)
    ]
    stack = Stack(path, readers, rate, channel)
    if doubles:
        stack.files += doubles
        left_out = first_and_count([file.name for file in doubles])
        stack.note(
            f"has photos in two formats. Each is read once, leaving out {left_out}. "
            "Raw and HEIF files come first if the photos extra is installed."
        )
    return stack


def _without_doubles(files: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """A camera may save each shot twice under one name: as raw, and as HEIF or JPEG."""
    shots: dict[Path, set[Path]] = {}
    for file in files:
        shots.setdefault(file.with_suffix(""), set()).add(file)
    doubles: set[Path] = set()
    for shot in shots.values():
        if len(shot) > 1 and any(f.suffix.lower() in RAW_SUFFIXES | HEIF_SUFFIXES for f in shot):
            doubles |= shot - {min(natural_order(shot), key=_preference)}
    return [file for file in files if file not in doubles], natural_order(doubles)


def _preference(file: Path) -> tuple[bool, bool, bool]:
    """A sort key: files that open come first, and among them raw, then HEIF."""
    try:
        opens = bool(open_reader(file, Choice(None, is_among_others=True)))
    except (InputError, MissingExtraError):
        opens = False
    suffix = file.suffix.lower()
    return not opens, suffix not in RAW_SUFFIXES, suffix not in HEIF_SUFFIXES
