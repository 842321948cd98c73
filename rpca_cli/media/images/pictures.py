"""Single pictures: files, told apart by their first bytes, and arrays in; PNG and JPEG out."""

import contextlib
import io
import zlib
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.errors import InputError, MissingExtraError, UsageError
from rpca_cli.media.colour import convert, to_picture
from rpca_cli.media.frames import (
    BT601,
    BT709,
    HLG,
    PQ,
    SRGB_TRANSFER,
    FrameFormat,
    Image,
    Photo,
    Pixels,
)
from rpca_cli.media.images.photos import HeifReader, ImageReader, RawReader
from rpca_cli.media.images.readers import Choice, Look, StackReader, bits_for, unreadable
from rpca_cli.media.images.tags import (
    DNG_VERSION,
    MAKE,
    channels_of,
    open_tiff,
    profile_for,
    recoloured,
    tiff_tags,
)
from rpca_cli.media.images.tiff import TiffReader
from rpca_cli.media.names import IMAGE_SUFFIXES, RAW_SUFFIXES, TIFF_SUFFIXES
from rpca_cli.media.source import COLOURS
from rpca_cli.media.video.damage import png_chunks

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


def open_reader(path: Path, choice: Choice) -> StackReader:
    try:
        if reader := photo_reader(path):
            return reader(path)
        is_tiff = _head(path).startswith(_TIFF_MARKS)
        return TiffReader(path, choice) if is_tiff else ImageReader(path)
    except (UsageError, MissingExtraError):
        raise
    except Exception as error:
        raise unreadable(path, error) from None


def photo_reader(path: Path) -> type[HeifReader | RawReader] | None:
    """For files in which FFmpeg or a TIFF reader would find only a tile or a preview."""
    head = _head(path)
    if _brand(head) in _HEIF_BRANDS:
        return HeifReader
    # Phones hand over a JPEG under its raw file's name.
    is_raw = path.suffix.lower() in RAW_SUFFIXES and not head.startswith(b"\xff\xd8")
    is_raw = is_raw or head.startswith(_RAW_MARKS) or _brand(head) == b"crx "
    if not is_raw and head.startswith(_TIFF_MARKS):
        is_raw = head[8:].startswith(_RAW_TIFF_MARKS) or _has_sensor_data(path)
    return RawReader if is_raw else None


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


def read_picture(path: Path, channel: int | None = None, like: FrameFormat | None = None) -> Image:
    """A file's first picture, upright and at its own depth, as rows x columns x channels.

    `channel` counts only in a picture that has several. With `like`, it is in that clip's colours.
    """
    try:
        reader = open_reader(path, Choice(channel, is_among_others=True))
    except UsageError:
        raise InputError(f"{path} has several channels. Save the one to use on its own.") from None
    reader.like = photo_to_match(like, reader.photo) if like else None
    try:
        with reader.reading() as read:
            picture = np.atleast_3d(recoloured(read(0), reader.photo, reader.like))
    except Exception as error:
        raise unreadable(path, error) from None
    is_colour = picture.shape[2] >= len(COLOURS)
    if is_colour and channel is not None and channel < len(COLOURS) and not reader.picks_channel:
        return picture[..., channel : channel + 1]
    return picture[..., : len(COLOURS) if is_colour else 1]


def photo_to_match(like: FrameFormat, own: Photo | None) -> Photo | None:
    """Beside a video, a picture with no profile is taken for one of its frames, and left alone."""
    if like.photo is None and own and own.profile:
        return Photo(profile_for(like.primaries, like.transfer))
    return like.photo


def picture_format(look: Look) -> FrameFormat:
    layout = FrameFormat(look.width, look.height).as_rgb(look.bits)
    layout = replace(layout, primaries=BT709, transfer=SRGB_TRANSFER)
    return layout if look.is_colour else replace(layout, channels=1, matrix=BT601)


def as_frame(array: Image) -> tuple[Pixels, FrameFormat]:
    """A picture as a frame, in a new array. Alpha is dropped."""
    if array.dtype == bool:
        array = array * np.uint8(255)
    planes = np.moveaxis(np.atleast_3d(array), -1, 0)
    look = Look(array.shape[1], array.shape[0], len(planes) >= 3, bits_for(array.dtype))
    layout = picture_format(look)
    if len(planes) == 3 and array.dtype == layout.dtype and array.flags.c_contiguous:
        pixels = layout.empty()
        # Twice as fast as NumPy's strided copy.
        cv2.split(array, layout.planes(pixels))
        return pixels, layout
    with np.errstate(over="ignore"):
        return planes[: layout.channels].astype(layout.dtype, order="C").ravel(), layout


def from_array(array: Image) -> tuple[Pixels, FrameFormat]:
    """As `as_frame`, with zero for what is not a finite number."""
    pixels, layout = as_frame(array)
    if layout.bits == 32:
        np.nan_to_num(pixels, copy=False, posinf=0, neginf=0)
    return pixels, layout


def read_frame(path: Path, like: FrameFormat, channel: int | None = None) -> Pixels:
    """A picture of the scene in the clip's format. It may be another size, not another shape."""
    return fitted_to(like, *from_array(read_picture(path, channel, like)), path)


def fitted_to(like: FrameFormat, pixels: Pixels, layout: FrameFormat, path: Path) -> Pixels:
    shape = layout.width / layout.height
    shapes = (like.width / like.height, like.width * float(like.pixel_aspect) / like.height)
    if all(abs(shape / wanted - 1) > 0.03 for wanted in shapes):
        raise InputError(
            f"{path} is {layout.width}x{layout.height}, another shape than the video's "
            f"{like.width}x{like.height}. Use a picture of the same view."
        )
    return convert(
        pixels, replace(layout, levels=like.levels) if layout.bits == like.bits else layout, like
    )


def write_png(path: Path, pixels: Pixels, layout: FrameFormat, keep_depth: bool = False) -> None:
    """Photos keep their depth, unless they are measurements that were stretched for viewing."""
    if layout.photo and (layout.levels is None or layout.photo.profile):
        keep_depth = True
    target = layout.as_rgb(16 if keep_depth and layout.bits > 8 else 8)
    if keep_depth and layout.bits != 32:
        layout = replace(layout, levels=None)
    target = replace(target, channels=layout.channels)
    picture = cv2.merge(target.planes(convert(pixels, layout, target))[::-1])
    path.write_bytes(with_tags(cv2.imencode(".png", picture)[1].tobytes(), layout))


def with_tags(png: bytes, layout: FrameFormat) -> bytes:
    from PIL import PngImagePlugin

    chunks, after_header, photo = io.BytesIO(), 33, layout.photo or Photo()
    if layout.transfer in (PQ, HLG):
        PngImagePlugin.putchunk(chunks, b"cICP", bytes([layout.primaries, layout.transfer, 0, 1]))
    # PNG allows no colour profile on a grey picture.
    if photo.profile and channels_of(photo.profile) == layout.channels:
        PngImagePlugin.putchunk(chunks, b"iCCP", b"ICC profile\0\0" + zlib.compress(photo.profile))
    if photo.exif:
        PngImagePlugin.putchunk(chunks, b"eXIf", photo.exif)
    return png[:after_header] + chunks.getvalue() + png[after_header:]


def preview_jpeg(pixels: Pixels, layout: FrameFormat, longest_side: int) -> bytes:
    picture = recoloured(to_picture(pixels, layout, longest_side), layout.photo, Photo())
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()
