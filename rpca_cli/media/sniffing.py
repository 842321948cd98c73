"""Tells picture files apart by their first bytes, since labs give TIFF files many suffixes."""

from pathlib import Path

from rpca_cli.errors import UsageError
from rpca_cli.media.axes import Choice
from rpca_cli.media.images import ImageReel
from rpca_cli.media.names import IMAGE_SUFFIXES, TIFF_SUFFIXES
from rpca_cli.media.reels import Reel, unreadable
from rpca_cli.media.structure import png_chunks
from rpca_cli.media.tiff import TiffReel

# Classic and BigTIFF, in either byte order.
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_reel(path: Path, choice: Choice) -> Reel:
    try:
        is_tiff = _head(path).startswith(_TIFF_MARKS)
        return TiffReel(path, choice) if is_tiff else ImageReel(path)
    except UsageError:
        raise
    except Exception as error:
        raise unreadable(path, error) from None


def is_for_ffmpeg(path: Path) -> bool:
    """FFmpeg sees one page of a TIFF or WebP. Unlike Pillow, it keeps an APNG's depth."""
    head, suffix = _head(path), path.suffix.lower()
    if head.startswith(_TIFF_MARKS) or head[8:12] == b"WEBP" or suffix in TIFF_SUFFIXES:
        return False
    if head.startswith(b"\x89PNG"):
        return _is_animated_png(path)
    return head[4:12] == b"ftypavis" or suffix not in IMAGE_SUFFIXES


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(12)


def _is_animated_png(path: Path) -> bool:
    """The chunk that says so comes before the first picture's data."""
    with path.open("rb") as file:
        return next((k for k in png_chunks(file) if k in (b"acTL", b"IDAT")), None) == b"acTL"
