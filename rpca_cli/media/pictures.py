"""Single pictures: files and arrays in, PNG and JPEG out."""

import io
import zlib
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from rpca_cli.errors import InputError, UsageError
from rpca_cli.media.axes import COLOURS, Choice
from rpca_cli.media.colour import convert, to_picture
from rpca_cli.media.frames import BT601, BT709, HLG, PQ, SRGB_TRANSFER, FrameFormat, Photo, Pixels
from rpca_cli.media.photo_tags import channels_of, profile_for, recoloured
from rpca_cli.media.reels import Look, bits_for, unreadable
from rpca_cli.media.sniffing import open_reel


def read_picture(path: Path, channel: int | None = None, like: FrameFormat | None = None) -> Pixels:
    """A file's first picture, upright and at its own depth, as rows x columns x channels.

    `channel` counts only in a picture that has several. With `like`, it is in that clip's colours.
    """
    try:
        reel = open_reel(path, Choice(channel, is_among_others=True))
    except UsageError:
        raise InputError(f"{path} has several channels. Save the one to use on its own.") from None
    reel.like = photo_to_match(like, reel.photo) if like else None
    try:
        with reel.reader() as read:
            picture = np.atleast_3d(recoloured(read(0), reel.photo, reel.like))
    except Exception as error:
        raise unreadable(path, error) from None
    is_colour = picture.shape[2] >= len(COLOURS)
    if is_colour and channel is not None and channel < len(COLOURS) and not reel.picks_channel:
        return picture[..., channel : channel + 1]
    return picture[..., : len(COLOURS) if is_colour else 1]


def photo_to_match(like: FrameFormat, own: Photo | None) -> Photo | None:
    """Beside a video, a picture with no profile is taken for one of its frames, and left alone."""
    if like.photo is None and own and own.profile:
        return Photo(profile_for(like.primaries, like.transfer))
    return like.photo


def picture_format(look: Look) -> FrameFormat:
    kind = FrameFormat(look.width, look.height).as_rgb(look.bits)
    kind = replace(kind, primaries=BT709, transfer=SRGB_TRANSFER)
    return kind if look.is_colour else replace(kind, channels=1, matrix=BT601)


def as_frame(array: Pixels) -> tuple[Pixels, FrameFormat]:
    """A picture as a frame, in a new array. Alpha is dropped."""
    if array.dtype == bool:
        array = array * np.uint8(255)
    planes = np.moveaxis(np.atleast_3d(array), -1, 0)
    look = Look(array.shape[1], array.shape[0], len(planes) >= 3, bits_for(array.dtype))
    kind = picture_format(look)
    if len(planes) == 3 and array.dtype == kind.dtype and array.flags.c_contiguous:
        pixels = kind.empty()
        # Twice as fast as NumPy's strided copy.
        cv2.split(array, kind.planes(pixels))
        return pixels, kind
    with np.errstate(over="ignore"):
        return planes[: kind.channels].astype(kind.dtype, order="C").ravel(), kind


def from_array(array: Pixels) -> tuple[Pixels, FrameFormat]:
    """As `as_frame`, with zero for what is not a finite number."""
    pixels, kind = as_frame(array)
    if kind.bits == 32:
        np.nan_to_num(pixels, copy=False, posinf=0, neginf=0)
    return pixels, kind


def read_frame(path: Path, like: FrameFormat, channel: int | None = None) -> Pixels:
    """A picture of the scene in the clip's format. It may be another size, not another shape."""
    return fitted_to(like, *from_array(read_picture(path, channel, like)), path)


def fitted_to(like: FrameFormat, pixels: Pixels, kind: FrameFormat, path: Path) -> Pixels:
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
    """Photos keep their depth, unless they are measurements that were stretched for viewing."""
    if kind.photo and (kind.levels is None or kind.photo.profile):
        keep_depth = True
    target = kind.as_rgb(16 if keep_depth and kind.bits > 8 else 8)
    if keep_depth and kind.bits != 32:
        kind = replace(kind, levels=None)
    target = replace(target, channels=kind.channels)
    picture = cv2.merge(target.planes(convert(pixels, kind, target))[::-1])
    path.write_bytes(with_tags(cv2.imencode(".png", picture)[1].tobytes(), kind))


def with_tags(png: bytes, kind: FrameFormat) -> bytes:
    from PIL import PngImagePlugin

    chunks, after_header, photo = io.BytesIO(), 33, kind.photo or Photo()
    if kind.transfer in (PQ, HLG):
        PngImagePlugin.putchunk(chunks, b"cICP", bytes([kind.primaries, kind.transfer, 0, 1]))
    # PNG allows no colour profile on a grey picture.
    if photo.profile and channels_of(photo.profile) == kind.channels:
        PngImagePlugin.putchunk(chunks, b"iCCP", b"ICC profile\0\0" + zlib.compress(photo.profile))
    if photo.exif:
        PngImagePlugin.putchunk(chunks, b"eXIf", photo.exif)
    return png[:after_header] + chunks.getvalue() + png[after_header:]


def preview_jpeg(pixels: Pixels, kind: FrameFormat, longest_side: int) -> bytes:
    picture = recoloured(to_picture(pixels, kind, longest_side), kind.photo, Photo())
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()
