"""Tells picture files apart by their first bytes, since suffixes vary and may be wrong."""

import contextlib
from pathlib import Path

from rpca_cli.errors import MissingExtraError, UsageError
from rpca_cli.media.axes import Choice
from rpca_cli.media.images import ImageReel
from rpca_cli.media.names import IMAGE_SUFFIXES, RAW_SUFFIXES, TIFF_SUFFIXES
from rpca_cli.media.photo_tags import DNG_VERSION, MAKE, tiff_tags
from rpca_cli.media.photos import HeifReel, RawReel
from rpca_cli.media.reels import Reel, unreadable
from rpca_cli.media.structure import png_chunks
from rpca_cli.media.tiff import TiffReel
from rpca_cli.media.tiff_series import open_tiff

# Classic and BigTIFF, in either byte order.
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# Fujifilm, Olympus (three), Panasonic, Canon's CRW, Minolta and Sigma.
_RAW_MARKS = (
    *(b"FUJIFILM", b"IIRO", b"IIRS", b"MMOR", b"IIU\0"),
    *(b"II\x1a\0\0\0HEAP", b"\0MRM", b"FOVb"),
)
# After a TIFF's header: Canon's CR2, and Phase One.
_RAW_TIFF_MARKS = (b"CR\x02", b"IIII", b"MMMM")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1", b"mif2")
_SEQUENCE_BRANDS = (b"avis", b"hevc", b"hevx", b"msf1")
_SUB_IFDS, _COMPRESSION = 330, 259
# Values of PhotometricInterpretation; and Sony's, Samsung's, Nikon's and Pentax's compressions.
_SENSOR_DATA, _RAW_COMPRESSIONS = (32803, 34892), (32767, 32770, 34713, 65535)


def open_reel(path: Path, choice: Choice) -> Reel:
    try:
        if reader := photo_reader(path):
            return reader(path)
        is_tiff = _head(path).startswith(_TIFF_MARKS)
        return TiffReel(path, choice) if is_tiff else ImageReel(path)
    except (UsageError, MissingExtraError):
        raise
    except Exception as error:
        raise unreadable(path, error) from None


def photo_reader(path: Path) -> type[HeifReel | RawReel] | None:
    """For files in which FFmpeg or a TIFF reader would find only a tile or a preview."""
    head = _head(path)
    if _brand(head) in _HEIF_BRANDS:
        return HeifReel
    # Phones hand over a JPEG under its raw file's name.
    is_raw = path.suffix.lower() in RAW_SUFFIXES and not head.startswith(b"\xff\xd8")
    is_raw = is_raw or head.startswith(_RAW_MARKS) or _brand(head) == b"crx "
    if not is_raw and head.startswith(_TIFF_MARKS):
        is_raw = head[8:].startswith(_RAW_TIFF_MARKS) or _has_sensor_data(path)
    return RawReel if is_raw else None


def _has_sensor_data(path: Path) -> bool:
    # A damaged TIFF is left to the TIFF reader to report.
    with contextlib.suppress(Exception), tiff_tags(path) as tags:
        if DNG_VERSION in tags or tags.get(_COMPRESSION) in _RAW_COMPRESSIONS:
            return True
        if MAKE in tags and _SUB_IFDS in tags:
            with open_tiff(path) as tiff:
                return any(page.photometric in _SENSOR_DATA for page in tiff.pages[0].pages)
    return False


def is_for_ffmpeg(path: Path) -> bool:
    """FFmpeg sees one page of a TIFF or WebP. Unlike Pillow, it keeps an APNG's depth."""
    head, suffix = _head(path), path.suffix.lower()
    if head.startswith(_TIFF_MARKS) or head[8:12] == b"WEBP" or suffix in TIFF_SUFFIXES:
        return False
    if head.startswith(b"\x89PNG"):
        return _is_animated_png(path)
    if _brand(head) == b"avif" or photo_reader(path):
        return False
    return _brand(head) in _SEQUENCE_BRANDS or suffix not in IMAGE_SUFFIXES


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _brand(head: bytes) -> bytes:
    """Of a file in MP4's boxes. An AVIF may name the general brand first, and its own later."""
    if head[4:8] != b"ftyp":
        return b""
    is_avif = head[8:12] == b"mif1" and b"avif" in head[: int.from_bytes(head[:4])]
    return b"avif" if is_avif else head[8:12]


def _is_animated_png(path: Path) -> bool:
    """The chunk that says so comes before the first picture's data."""
    with path.open("rb") as file:
        return next((k for k in png_chunks(file) if k in (b"acTL", b"IDAT")), None) == b"acTL"
