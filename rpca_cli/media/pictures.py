"""Single pictures: files and arrays in, PNG and JPEG out."""

import io
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.colour import convert, to_picture
from rpca_cli.media.frames import BT601, BT709, FrameFormat, Pixels
from rpca_cli.media.source import check_size

_SRGB_TRANSFER = 13
_HDR_TRANSFERS = (16, 18)

logging.getLogger("tifffile").addHandler(logging.NullHandler())
logging.getLogger("tifffile").propagate = False


def read_picture(path: Path, page: int = 0) -> Pixels:
    """An upright array at the file's own depth: rows x columns, or rows x columns x channels."""
    from PIL import Image, ImageOps

    try:
        if (
            path.suffix.lower() in (".tif", ".tiff")
            and (plain := _plain_tiff(path, page)) is not None
        ):
            return plain
        with warnings.catch_warnings(action="ignore"), Image.open(path) as opened:
            opened.seek(page)
            check_size(path, *opened.size)
            if any(";16" in str(tile[3]) for tile in opened.tile) and opened.mode in (
                "RGB",
                "RGBA",
            ):
                # Pillow would cut 16-bit colour to 8.
                deep: Any = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | 1)
                return np.asarray(deep[..., ::-1])
            picture = ImageOps.exif_transpose(opened)
            if not picture.mode.startswith(("I", "F")):
                picture = picture.convert("L" if picture.mode in ("1", "L", "LA") else "RGB")
            return np.asarray(picture)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{path} is beyond the limit on frame size. Shrink it first.") from None
    except Exception as error:
        # Image decoders fail on damaged files with every kind of exception.
        cause = (
            error.strerror if isinstance(error, OSError) and error.strerror else "not a whole image"
        )
        raise InputError(f"Cannot read {path}: {cause}. Check the file.") from None


def _plain_tiff(path: Path, index: int) -> Pixels | None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        return tiff_page(path, file.pages[index])


def tiff_page(path: Path, page: Any) -> Pixels | None:
    """The page's array, or None if it needs Pillow: a palette, a rotation or a missing codec."""
    check_size(path, page.imagewidth, page.imagelength)
    if page.photometric not in (1, 2) or page.tags.valueof("Orientation", 1) != 1:
        return None
    try:
        array: Pixels = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    except (ValueError, ImportError):
        return None
    return array[0] if len(array) == 1 else np.moveaxis(array[..., 0], 0, -1)


def from_array(array: Pixels) -> tuple[Pixels, FrameFormat]:
    """A picture as a frame. Alpha is dropped; numbers other than 8 or 16 bits become float32."""
    if array.dtype == bool:
        array = array * np.uint8(255)
    bits = 8 * array.itemsize if array.dtype.kind == "u" and array.itemsize <= 2 else 32
    planes = np.moveaxis(np.atleast_3d(array), -1, 0)
    kind = FrameFormat(array.shape[1], array.shape[0]).as_rgb(bits)
    kind = replace(kind, primaries=BT709, transfer=_SRGB_TRANSFER)
    if len(planes) < 3:
        kind = replace(kind, channels=1, matrix=BT601)
    pixels = planes[: kind.channels].astype(kind.dtype, order="C").ravel()
    if bits == 32:
        np.nan_to_num(pixels, copy=False, posinf=0, neginf=0)
    return pixels, kind


def read_frame(path: Path, like: FrameFormat) -> Pixels:
    """A picture of the scene in the clip's format. It may be another size, not another shape."""
    pixels, kind = from_array(read_picture(path))
    shape = kind.width / kind.height
    shapes = (like.width / like.height, like.width * float(like.pixel_aspect) / like.height)
    if all(abs(shape / wanted - 1) > 0.03 for wanted in shapes):
        raise InputError(
            f"{path} is {kind.width}x{kind.height}, another shape than the video's "
            f"{like.width}x{like.height}. Use a picture of the same view."
        )
    return convert(
        pixels, replace(kind, levels=like.levels) if kind.bits == like.bits else kind, like
    )


def write_png(path: Path, pixels: Pixels, kind: FrameFormat, keep_depth: bool = False) -> None:
    target = kind.as_rgb(16 if keep_depth and kind.bits > 8 else 8)
    if keep_depth and kind.bits != 32:
        kind = replace(kind, levels=None)
    target = replace(target, channels=kind.channels)
    picture = cv2.merge(target.planes(convert(pixels, kind, target))[::-1])
    data = cv2.imencode(".png", picture)[1].tobytes()
    if kind.transfer in _HDR_TRANSFERS:
        data = _with_colour_tags(data, kind)
    path.write_bytes(data)


def _with_colour_tags(png: bytes, kind: FrameFormat) -> bytes:
    from PIL import PngImagePlugin

    chunk, after_header = io.BytesIO(), 33
    PngImagePlugin.putchunk(chunk, b"cICP", bytes([kind.primaries, kind.transfer, 0, 1]))
    return png[:after_header] + chunk.getvalue() + png[after_header:]


def preview_jpeg(pixels: Pixels, kind: FrameFormat, longest_side: int) -> bytes:
    picture = to_picture(pixels, kind, longest_side)
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()
