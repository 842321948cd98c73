"""Finds the reader for an input."""

from fractions import Fraction
from pathlib import Path

from rpca_cli.errors import InputError
from rpca_cli.media.names import IMAGE_SUFFIXES, is_pattern, matches, visible_files
from rpca_cli.media.source import Source
from rpca_cli.media.stacks import ArrayStack, ImageFiles, TiffStack
from rpca_cli.media.video import VideoSource


def open_source(path: Path, fps: float | None = None) -> Source:
    """A video, GIF, image, TIFF stack or .npy file, or a folder or pattern of images."""
    rate = None if fps is None else Fraction(fps).limit_denominator(1001)
    try:
        return _open(path, rate)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _open(path: Path, rate: Fraction | None) -> Source:
    if path.is_dir() or is_pattern(path):
        files = visible_files(path.iterdir() if path.is_dir() else matches(path), IMAGE_SUFFIXES)
        if not files:
            raise InputError(f"{path} has no images. For a folder of videos, use rpca batch.")
        return ImageFiles(path, files, rate)
    if not path.exists():
        raise InputError(f"{path} does not exist. Give the path of a local file.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Save the video to a file first.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Give a video with frames in it.")
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        return TiffStack(path, rate)
    if suffix == ".npy":
        return ArrayStack(path, rate)
    if suffix in IMAGE_SUFFIXES:
        return ImageFiles(path, [path], rate)
    return VideoSource(path, rate)
