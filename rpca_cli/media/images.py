"""The files that Pillow reads: still pictures, and animated WebP and PNG."""

import contextlib
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Pixels
from rpca_cli.media.reels import Look, Reader, Reel
from rpca_cli.media.source import check_size

# In other formats, such as a phone's JPEG, further pictures are previews or depth maps.
_ANIMATED_FORMATS = ("AVIF", "GIF", "PNG", "WEBP")
_GREY_MODES = ("1", "L", "LA")
# EXIF's tag, and those of its values that swap rows and columns.
_ORIENTATION, SIDEWAYS = 0x0112, (5, 6, 7, 8)
_TURNS = {1: None, 3: cv2.ROTATE_180, 6: cv2.ROTATE_90_CLOCKWISE, 8: cv2.ROTATE_90_COUNTERCLOCKWISE}


class ImageReel(Reel):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with open_image(path) as image:
            check_size(path, *image.size)
            count = getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1
            # An animated PNG may begin with a still for viewers that cannot play it.
            self._first = int(count > 1 and bool(image.info.get("default_image")))
            self._is_deep_colour = count == 1 and _is_deep_colour(image)
            self.looks = [_look(image, self._is_deep_colour)] * (count - self._first)
            if count > 1:
                self.durations = _durations(image, range(self._first, count))

    @contextlib.contextmanager
    def reader(self) -> Iterator[Reader]:
        if self._is_deep_colour:
            yield lambda _: _read_deep_colour(self.path)
            return
        with open_image(self.path) as image:
            yield lambda index: read_image(image, self._first + index)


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
        if not picture.mode.startswith(("I", "F")):
            picture = picture.convert("L" if picture.mode in _GREY_MODES else "RGB")
        return np.asarray(picture)


def _photo(image: Any) -> Pixels | None:
    """A whole colour JPEG, decoded straight into an array: Pillow's copies take twice as long."""
    if image.format != "JPEG" or image.mode != "RGB":
        return None
    import imagecodecs

    data, turn = Path(image.filename).read_bytes(), image.getexif().get(_ORIENTATION, 1)
    # libjpeg would fill the rest of a cut file with grey, where Pillow fails.
    if turn not in _TURNS or not data.endswith(b"\xff\xd9"):
        return None
    picture: Pixels = imagecodecs.jpeg8_decode(data, outcolorspace="RGB")
    return picture if (code := _TURNS[turn]) is None else cv2.rotate(picture, code)


def _look(image: Any, is_deep_colour: bool) -> Look:
    from PIL import Image

    with warnings.catch_warnings(action="ignore"):
        # The PNG reader's own method would decode the picture to look for tags after it.
        sideways = Image.Image.getexif(image).get(_ORIENTATION) in SIDEWAYS
    width, height = image.size[:: -1 if sideways else 1]
    if image.mode.startswith(("I", "F")):
        return Look(width, height, False, 16 if image.mode.startswith("I;16") else 32)
    return Look(width, height, image.mode not in _GREY_MODES, 16 if is_deep_colour else 8)


def _is_deep_colour(image: Any) -> bool:
    """Pillow would cut 16-bit colour to 8."""
    if image.mode not in ("RGB", "RGBA") or not image.tile:
        return False
    decoder, _, _, arguments = image.tile[0]
    return bool(arguments[-1] > 255) if decoder == "ppm" else ";16" in str(arguments)


def _read_deep_colour(path: Path) -> Pixels:
    picture: Any = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
    return np.asarray(picture[..., ::-1])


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
