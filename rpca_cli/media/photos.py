"""HEIF and cameras' raw files, through the `photos` extra, and what a burst's photos share."""

import contextlib
import importlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError, MissingExtraError
from rpca_cli.media import photo_tags
from rpca_cli.media.frames import BT709, SRGB_TRANSFER, Photo, Pixels
from rpca_cli.media.photo_tags import (
    DNG_VERSION,
    EXIF_IFD,
    LENS_MODEL,
    MODEL,
    parsed_exif,
    photo_of,
)
from rpca_cli.media.reels import Look, Reader, Reel
from rpca_cli.media.source import check_size
from rpca_cli.media.tiff_series import open_tiff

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


class HeifReel(Reel):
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
    def reader(self) -> Iterator[Reader]:
        yield lambda _: np.array(self._opened())


class RawReel(Reel):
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
        self.photo = Photo(photo_tags.profile_for(), exif)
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
    def reader(self) -> Iterator[Reader]:
        yield lambda _: self._developed()

    def _developed(self) -> Pixels:
        shared = dict(self.like.white_balances if self.like else ())
        with self._opened() as raw:
            picture: Pixels = raw.postprocess(
                user_wb=list(shared.get(self.camera) or _balance(raw)),
                # Either would set each picture's white by its own brightest pixels.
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
        with photo_tags.tiff_tags(path) as tags:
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


def shared_photo(reels: Sequence[Reel]) -> Photo | None:
    """The commonest profile, the first EXIF, and each camera's first white balance."""
    balances: dict[str, tuple[float, ...]] = {}
    for reel in reels:
        if isinstance(reel, RawReel) and reel.camera not in balances:
            # A damaged file is reported when its frame is read.
            with contextlib.suppress(InputError):
                balances[reel.camera] = reel.as_shot()
    photos = [(reel.photo, reel.looks[0].is_colour) for reel in reels if reel.photo and reel.looks]
    if not photos:
        return None
    # Grey has no room for colours, and HDR has no one place for the white of other photos.
    fitting = [each for each, is_colour in photos if is_colour] or [each for each, _ in photos]
    fitting = [each for each in fitting if each.hdr is None] or fitting
    profile, hdr = Counter((each.profile, each.hdr) for each in fitting).most_common(1)[0][0]
    exif = next((each.exif for each, _ in photos if each.exif), b"")
    return Photo(profile, exif, hdr, tuple(balances.items()))
