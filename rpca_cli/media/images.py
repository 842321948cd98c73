"""The files that Pillow reads: still pictures, and animated WebP and PNG."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Pixels
from rpca_cli.media.photo_tags import ORIENTATION, photo_of, profile_for
from rpca_cli.media.reels import Look, Reader, Reel
from rpca_cli.media.source import check_size

# In other formats, such as a phone's JPEG, further pictures are previews or depth maps.
_ANIMATED_FORMATS = ("AVIF", "GIF", "PNG", "WEBP")
_GREY_MODES = ("1", "L", "LA")
# The EXIF orientations that swap rows and columns.
SIDEWAYS = (5, 6, 7, 8)
# In bytes. An AVIF file describes its pictures within this of its start.
_AVIF_HEADER = 1 << 16
_TURNS = {1: None, 3: cv2.ROTATE_180, 6: cv2.ROTATE_90_CLOCKWISE, 8: cv2.ROTATE_90_COUNTERCLOCKWISE}


class ImageReel(Reel):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with open_image(path) as image:
            check_size(path, *image.size)
            count = getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1
            # An animated PNG may begin with a still for viewers that cannot play it.
            self._first = int(count > 1 and bool(image.info.get("default_image")))
            self._avif_bits, codes = _avif_facts(path) if image.format == "AVIF" else (8, None)
            self._is_deep = count == 1 and (self._avif_bits > 8 or _is_deep_colour(image))
            exif = _exif(image)
            self._turn = exif.get(ORIENTATION, 1)
            self.looks = [_look(image, self._is_deep, self._turn)] * (count - self._first)
            self.photo = photo_of(image.info.get("icc_profile"), exif, codes)
            if count > 1:
                self.durations = _durations(image, range(self._first, count))

    @contextlib.contextmanager
    def reader(self) -> Iterator[Reader]:
        if not self._is_deep:
            with open_image(self.path) as image:
                yield lambda index: read_image(image, self._first + index)
        elif self._avif_bits > 8:
            yield lambda _: upright(_read_deep_avif(self.path, self._avif_bits), self._turn)
        else:
            yield lambda _: _read_deep_colour(self.path)


def open_image(path: Path) -> Any:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):
            return Image.open(path)
    except Image.DecompressionBombError:
        raise InputError(f"{path} is beyond the limit on frame size. Shrink it first.") from None


def read_image(image: Any, index: int) -> Pixels:
    from PIL import ImageOps

    with warnings.catch_warnings(action="ignore"):
        if index == 0 and (photo := _photo(image)) is not None:
            return photo
        image.seek(index)
        picture = ImageOps.exif_transpose(image)
        if picture.mode == "CMYK" and (profile := image.info.get("icc_profile")):
            picture = _from_inks(picture, profile)
        if not picture.mode.startswith(("I", "F")):
            picture = picture.convert("L" if picture.mode in _GREY_MODES else "RGB")
        return np.asarray(picture)


def _from_inks(picture: Any, profile: bytes) -> Any:
    """In sRGB; as it is if the profile is damaged."""
    from PIL import ImageCms

    profiles = io.BytesIO(profile), io.BytesIO(profile_for())
    try:
        return ImageCms.profileToProfile(picture, *profiles, outputMode="RGB")
    except ImageCms.PyCMSError:
        return picture


def upright(picture: Pixels, orientation: int) -> Pixels:
    if orientation in SIDEWAYS:
        picture = picture.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return picture[::down, ::across]


def _photo(image: Any) -> Pixels | None:
    """A whole colour JPEG, decoded straight into an array: Pillow's copies take twice as long."""
    if image.format != "JPEG" or image.mode != "RGB":
        return None
    import imagecodecs

    data, turn = Path(image.filename).read_bytes(), image.getexif().get(ORIENTATION, 1)
    # libjpeg would fill the rest of a cut file with grey, where Pillow fails.
    if turn not in _TURNS or not data.endswith(b"\xff\xd9"):
        return None
    picture: Pixels = imagecodecs.jpeg8_decode(data, outcolorspace="RGB")
    return picture if (code := _TURNS[turn]) is None else cv2.rotate(picture, code)


def _exif(image: Any) -> Any:
    from PIL import Image

    with warnings.catch_warnings(action="ignore"):
        # The PNG reader's own method would decode the picture to look for tags after it.
        return Image.Image.getexif(image)


def _look(image: Any, is_deep: bool, orientation: int) -> Look:
    width, height = image.size[:: -1 if orientation in SIDEWAYS else 1]
    if image.mode.startswith(("I", "F")):
        return Look(width, height, False, 16 if image.mode.startswith("I;16") else 32)
    return Look(width, height, image.mode not in _GREY_MODES, 16 if is_deep else 8)


def _is_deep_colour(image: Any) -> bool:
    """Pillow would cut 16-bit colour to 8."""
    if image.mode not in ("RGB", "RGBA") or not image.tile:
        return False
    decoder, _, _, arguments = image.tile[0]
    return bool(arguments[-1] > 255) if decoder == "ppm" else ";16" in str(arguments)


def _read_deep_colour(path: Path) -> Pixels:
    picture: Any = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
    return np.asarray(picture[..., ::-1])


def _avif_facts(path: Path) -> tuple[int, tuple[int, int] | None]:
    """The depth, and the codes of primaries and transfer, none of which Pillow tells."""
    with path.open("rb") as file:
        head = file.read(_AVIF_HEADER).partition(b"mdat")[0]
    flags = found[1][0] if (found := re.search(rb"av1C..(.)", head, re.DOTALL)) else 0
    codes = re.search(rb"colrnclx\0(.)\0(.)", head, re.DOTALL)
    bits = {0x40: 10, 0x60: 12}.get(flags & 0x60, 8)
    return bits, (codes[1][0], codes[2][0]) if codes else None


def _read_deep_avif(path: Path, bits: int) -> Pixels:
    import imagecodecs

    picture: Pixels = imagecodecs.avif_decode(path.read_bytes())
    # The depth may have been that of a gain map.
    return picture if picture.dtype == np.uint8 else picture << (16 - bits)


def _durations(image: Any, frames: range) -> list[Fraction] | None:
    """Pillow learns a frame's duration by decoding it. One without any lasts as the one before."""
    stated = []
    with contextlib.suppress(Exception):
        for index in frames:
            image.seek(index)
            image.load()
            stated.append(Fraction(image.info["duration"]).limit_denominator(1000) / 1000)
    last = next(filter(None, stated), None)
    if last is None:
        return None
    stated += [Fraction(0)] * (len(frames) - len(stated))
    return [last := duration or last for duration in stated]
