"""Readers of photos and animations: through Pillow, and HEIF and raw through the `photos` extra."""

import contextlib
import importlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rpca_cli.errors import InputError, MissingExtraError
from rpca_cli.media.frames import BT709, SRGB_TRANSFER, Image, Photo
from rpca_cli.media.images.readers import Look, ReadPicture, StackReader
from rpca_cli.media.images.tags import (
    DNG_VERSION,
    EXIF_IFD,
    LENS_MODEL,
    MODEL,
    ORIENTATION,
    open_tiff,
    parsed_exif,
    photo_of,
    profile_for,
    tiff_tags,
)
from rpca_cli.media.source import check_size

# In other formats, such as a phone's JPEG, further pictures are previews or depth maps.
_ANIMATED_FORMATS = ("AVIF", "GIF", "PNG", "WEBP")
_GREY_MODES = ("1", "L", "LA")
# The EXIF orientations that swap rows and columns.
SIDEWAYS = (5, 6, 7, 8)
# In bytes. An AVIF file describes its pictures within this of its start.
_AVIF_HEADER = 1 << 16
_TURNS = {1: None, 3: cv2.ROTATE_180, 6: cv2.ROTATE_90_CLOCKWISE, 8: cv2.ROTATE_90_COUNTERCLOCKWISE}


class ImageReader(StackReader):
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
    def reading(self) -> Iterator[ReadPicture]:
        if not self._is_deep:
            with open_image(self.path) as image:
                yield lambda index: read_image(image, self._first + index)
        elif self._avif_bits > 8:
            yield lambda _: upright(_read_deep_avif(self.path, self._avif_bits), self._turn)
        else:
            yield lambda _: _read_deep_colour(self.path)


def open_image(path: Path) -> Any:
    import PIL.Image

    try:
        with warnings.catch_warnings(action="ignore"):
            return PIL.Image.open(path)
    except PIL.Image.DecompressionBombError:
        raise InputError(f"{path} is beyond the limit on frame size. Shrink it first.") from None


def read_image(image: Any, index: int) -> Image:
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


def upright(picture: Image, orientation: int) -> Image:
    if orientation in SIDEWAYS:
        picture = picture.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return picture[::down, ::across]


def _photo(image: Any) -> Image | None:
    """A whole colour JPEG, decoded straight into an array: Pillow's copies take twice as long."""
    if image.format != "JPEG" or image.mode != "RGB":
        return None
    import imagecodecs

    data, turn = Path(image.filename).read_bytes(), image.getexif().get(ORIENTATION, 1)
    # libjpeg would fill the rest of a cut file with grey, where Pillow fails.
    if turn not in _TURNS or not data.endswith(b"\xff\xd9"):
        return None
    picture: Image = imagecodecs.jpeg8_decode(data, outcolorspace="RGB")
    return picture if (code := _TURNS[turn]) is None else cv2.rotate(picture, code)


def _exif(image: Any) -> Any:
    import PIL.Image

    with warnings.catch_warnings(action="ignore"):
        # The PNG reader's own method would decode the picture to look for tags after it.
        return PIL.Image.Image.getexif(image)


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


def _read_deep_colour(path: Path) -> Image:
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


def _read_deep_avif(path: Path, bits: int) -> Image:
    import imagecodecs

    picture: Image = imagecodecs.avif_decode(path.read_bytes())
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


# In bytes. Raw files that are not TIFF have their EXIF within this of their start.
_RAW_HEADER = 1 << 20
# The power and the slope near black.
_SRGB_CURVE = (2.4, 12.92)
# The bit of LibRaw's `flip` that swaps rows and columns.
_SIDEWAYS = 4


def _library(name: str, path: Path, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingExtraError(
            f"{path} is {kind}, which needs the photos extra. In rpca's folder, run "
            "pipx install --force '.[photos]', or the same with uv tool or pip."
        ) from None


class HeifReader(StackReader):
    """The primary picture, whole and upright: libheif joins the tiles and applies the turns."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        file = self._opened()
        check_size(path, *file.size)
        info = file.info
        is_colour, bits = file.mode.startswith("RGB"), 16 if info["bit_depth"] > 8 else 8
        self.looks = [Look(file.size[0], file.size[1], is_colour, bits)]
        stated = info.get("nclx_profile", {})
        codes = (
            stated.get("color_primaries", BT709),
            stated.get("transfer_characteristics", SRGB_TRANSFER),
        )
        self.photo = photo_of(info.get("icc_profile"), parsed_exif(info["exif"]), codes)
        if len(file) > 1:
            self.notes.append("has several pictures in one HEIF file. Only the primary is used.")

    def _opened(self) -> Any:
        library = _library("pi_heif", self.path, "a HEIF photo")
        return library.open_heif(self.path, convert_hdr_to_8bit=False)

    @contextlib.contextmanager
    def reading(self) -> Iterator[ReadPicture]:
        yield lambda _: np.array(self._opened())


class RawReader(StackReader):
    """The sensor's data, developed to 16-bit sRGB with nothing fitted to the single picture."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._opened() as raw:
            sizes, is_colour = raw.sizes, raw.num_colors > 1
        # LibRaw makes pixels square by stretching.
        width = round(sizes.width * max(1, sizes.pixel_aspect))
        height = round(sizes.height / min(1, sizes.pixel_aspect))
        if sizes.flip & _SIDEWAYS:
            width, height = height, width
        check_size(path, width, height)
        self.looks = [Look(width, height, is_colour, 16)]
        with _raw_tags(path) as tags:
            # LibRaw would find this later, and print a line of its own.
            if DNG_VERSION in tags and _is_cut(path):
                raise EOFError
            exif = photo_of(None, tags).exif
        self.photo = Photo(profile_for(), exif)
        self.camera = str(parsed_exif(exif).get(MODEL, ""))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        rawpy = _library("rawpy", self.path, "a camera's raw file")
        try:
            # From memory, since LibRaw takes only names that are valid UTF-8.
            with self.path.open("rb") as file, rawpy.RawPy() as raw:
                raw.open_buffer(file)
                yield raw
        except rawpy.LibRawError:
            raise InputError(
                f"Cannot develop {self.path}: it is damaged, or LibRaw does not know its camera "
                "or compression. Check the file, or export it as a 16-bit TIFF."
            ) from None

    def as_shot(self) -> tuple[float, ...]:
        """The white balance. Learning it takes as long as decoding, and also finds the lens."""
        with self._opened() as raw:
            balance, lens = _balance(raw), raw.lens.model
        if lens and self.photo:
            # Many cameras name the lens only in their maker's notes.
            exif = parsed_exif(self.photo.exif)
            exif[EXIF_IFD] = {LENS_MODEL: lens, **exif.get_ifd(EXIF_IFD)}
            self.photo = self.photo._replace(exif=photo_of(None, parsed_exif(exif.tobytes())).exif)
        return balance

    @contextlib.contextmanager
    def reading(self) -> Iterator[ReadPicture]:
        yield lambda _: self._developed()

    def _developed(self) -> Image:
        shared = dict(self.like.white_balances if self.like else ())
        with self._opened() as raw:
            picture: Image = raw.postprocess(
                user_wb=list(shared.get(self.camera) or _balance(raw)),
                # Or each picture's white would be set by its own brightest pixels.
                no_auto_bright=True,
                adjust_maximum_thr=0,
                gamma=_SRGB_CURVE,
                output_bps=16,
            )
        return picture


def _is_cut(dng: Path) -> bool:
    # Where tifffile cannot tell, LibRaw decides.
    with contextlib.suppress(Exception), open_tiff(dng) as tiff:
        pages = [tiff.pages[0], *(tiff.pages[0].pages or ())]
        ends = (page.dataoffsets[-1] + page.databytecounts[-1] for page in pages)
        return bool(max(ends) > tiff.filehandle.size)
    return False


def _balance(raw: Any) -> tuple[float, ...]:
    stated = raw.camera_whitebalance
    return tuple(stated if min(stated[:3]) > 0 else raw.daylight_whitebalance)


@contextlib.contextmanager
def _raw_tags(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        head = file.read(_RAW_HEADER)
    if head.startswith((b"II*\0", b"MM\0*")):
        with tiff_tags(path) as tags:
            yield tags
    elif head.startswith((b"IIR", b"IIU", b"MMOR")):
        # Olympus and Panasonic write TIFF under a mark of their own.
        yield parsed_exif((b"II*\0" if head.startswith(b"II") else b"MM\0*") + head[4:])
    else:
        # Canon's CR3 has a box for each directory, Minolta one block, and the rest a JPEG's EXIF.
        blocks = re.finditer(rb"(CMT[12]|\0TTW....|Exif\0\0)(?=II\*\0|MM\0\*)", head, re.DOTALL)
        tags = parsed_exif(None)
        for number, block in enumerate(blocks):
            found = parsed_exif(head[block.end() :])
            if number == 0:
                tags = found
            elif block[1] == b"CMT2":
                with contextlib.suppress(Exception):
                    tags.update({tag: found[tag] for tag in found if tag != EXIF_IFD})
        yield tags


def shared_photo(readers: Sequence[StackReader]) -> Photo | None:
    """The commonest profile, the first EXIF, and each camera's first white balance."""
    balances: dict[str, tuple[float, ...]] = {}
    for reader in readers:
        if isinstance(reader, RawReader) and reader.camera not in balances:
            # A damaged file is reported when its frame is read.
            with contextlib.suppress(InputError):
                balances[reader.camera] = reader.as_shot()
    photos = [
        (reader.photo, reader.looks[0].is_colour)
        for reader in readers
        if reader.photo and reader.looks
    ]
    if not photos:
        return None
    # Grey has no room for colours, and HDR has no one place for the white of other photos.
    fitting = [each for each, is_colour in photos if is_colour] or [each for each, _ in photos]
    fitting = [each for each in fitting if each.hdr is None] or fitting
    profile, hdr = Counter((each.profile, each.hdr) for each in fitting).most_common(1)[0][0]
    exif = next((each.exif for each, _ in photos if each.exif), b"")
    return Photo(profile, exif, hdr, tuple(balances.items()))
