"""What a photo says beside its pixels: its colour profile, and the EXIF that a still may keep."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.media.frames import BT709, HLG, PQ, SRGB_TRANSFER, Image, Photo

ORIENTATION, MAKE, MODEL, LENS_MODEL, EXIF_IFD = 0x0112, 0x010F, 0x0110, 0xA434, 0x8769
TIFF_PROFILE, DNG_VERSION = 0x8773, 0xC612
# Only what is listed is kept, so no position, serial number, maker's note or thumbnail is.
_MAIN_TAGS = ("Make", "Model", "DateTime", "Artist", "Copyright")
_EXIF_TAGS = (
    *("DateTimeOriginal", "DateTimeDigitized", "SubsecTimeOriginal"),
    *("OffsetTime", "OffsetTimeOriginal", "OffsetTimeDigitized"),
    *("LensMake", "LensModel", "LensSpecification", "FocalLength", "FocalLengthIn35mmFilm"),
    *("ExifVersion", "ExposureTime", "FNumber", "ISOSpeedRatings", "ExposureBiasValue"),
)
_DNG_CAMERA = 0xC614
_INTEROP_IFD, _INTEROP_INDEX, _COLOUR_SPACE, _UNCALIBRATED = 0xA005, 1, 0xA001, 0xFFFF
# The x and y of red, green and blue, by H.273 code: BT.709, BT.2020 and Display P3.
_PRIMARIES = {
    BT709: (0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    12: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_ADOBE_PRIMARIES, _ADOBE_GAMMA = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256
_D65 = (0.3127, 0.3290, 1.0)
_LINEAR_TRANSFER, _RELATIVE_COLORIMETRIC = 8, 1
_SIGNAL = np.linspace(0, 1, 1024)


def photo_of(profile: object, exif: Any, codes: tuple[int, int] | None = None) -> Photo:
    """From a file's ICC profile, its Pillow `Exif`, and its H.273 primaries and transfer."""
    kept, own = b"", profile if isinstance(profile, bytes) and _is_usable(profile) else None
    # Damaged tags fail with every kind of exception, and are no reason to refuse the picture.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        kept = _kept(exif)
        # A camera set to Adobe RGB embeds no profile, and says so in this way.
        is_uncalibrated = exif.get_ifd(EXIF_IFD).get(_COLOUR_SPACE) == _UNCALIBRATED
        if is_uncalibrated and exif.get_ifd(_INTEROP_IFD).get(_INTEROP_INDEX) == "R03":
            own = own or _built(_ADOBE_PRIMARIES, _SIGNAL**_ADOBE_GAMMA)
    if codes and (own is None or codes[1] in (PQ, HLG)):
        return Photo(profile_for(*codes), kept, codes if codes[1] in (PQ, HLG) else None)
    return Photo(own, kept)


def _kept(exif: Any) -> bytes:
    import PIL.Image
    from PIL import ExifTags

    # Some raw formats put the exposure's tags in the main directory.
    found, kept = {**exif, **exif.get_ifd(EXIF_IFD)}, PIL.Image.Exif()
    found.setdefault(MODEL, found.get(_DNG_CAMERA))
    for tag in (ExifTags.Base[name].value for name in _MAIN_TAGS):
        if isinstance(found.get(tag), str):
            # Pillow reads text as Latin-1, but would write it as ASCII.
            kept[tag] = found[tag].encode("latin-1", "replace")
    tags = (ExifTags.Base[name].value for name in _EXIF_TAGS)
    if inner := {tag: found[tag] for tag in tags if tag in found}:
        kept[EXIF_IFD] = inner
    if not kept:
        return b""
    kept[ORIENTATION] = 1
    return kept.tobytes().removeprefix(b"Exif\0\0")


def parsed_exif(data: bytes | None) -> Any:
    """Empty if it is damaged."""
    import PIL.Image

    exif = PIL.Image.Exif()
    try:
        with warnings.catch_warnings(action="ignore"):
            exif.load(data or b"")
    except Exception:
        return PIL.Image.Exif()
    return exif


@contextlib.contextmanager
def tiff_tags(path: Path) -> Iterator[Any]:
    """The first directory of a TIFF file, as a Pillow `Exif`. Empty if it is damaged."""
    import PIL.Image

    exif = PIL.Image.Exif()
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            exif.load_from_fp(file)
        except Exception:
            exif = PIL.Image.Exif()
        yield exif


@functools.cache
def profile_for(primaries: int = BT709, transfer: int = SRGB_TRANSFER) -> bytes:
    """An ICC profile for H.273 codes. Screens show the usual video curves as they do sRGB's."""
    if transfer == PQ:
        power = _SIGNAL ** (32 / 2523)
        ratio = np.maximum(power - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * power)
        # BT.2408 puts white paper at 203 of PQ's 10,000 nits, and at 75% of HLG's signal.
        light = ratio ** (8192 / 1305) * 10000 / 203
    elif transfer == HLG:
        upper = (np.exp((_SIGNAL - 0.55991073) / 0.17883277) + 0.28466892) / 12
        light = np.where(_SIGNAL <= 0.5, _SIGNAL**2 / 3, upper)
        light = light / np.interp(0.75, _SIGNAL, light)
    elif transfer == _LINEAR_TRANSFER:
        light = _SIGNAL
    else:
        light = np.where(_SIGNAL <= 0.04045, _SIGNAL / 12.92, ((_SIGNAL + 0.055) / 1.055) ** 2.4)
    return _built(_PRIMARIES.get(primaries, _PRIMARIES[BT709]), light)


def _built(primaries: tuple[float, ...], light: Image) -> bytes:
    import imagecodecs

    corners = [v for x, y in zip(primaries[::2], primaries[1::2], strict=True) for v in (x, y, 1)]
    curve = np.rint(np.minimum(light, 1) * 65535).astype(np.uint16)
    made = imagecodecs.cms_profile(
        "rgb", whitepoint=_D65, primaries=corners, transferfunction=curve
    )
    # A fixed date of creation, so that the same photos give the same file.
    return bytes(made[:24] + np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes() + made[36:])


def channels_of(profile: bytes) -> int | None:
    return {b"GRAY": 1, b"RGB ": 3}.get(profile[16:20])


@functools.lru_cache(maxsize=16)
def _is_usable(profile: bytes) -> bool:
    try:
        differ(profile, None)
    except Exception:
        return False
    return channels_of(profile) is not None


@functools.lru_cache(maxsize=16)
def differ(source: bytes | None, target: bytes | None) -> bool:
    """Whether some colour moves by more than rounding. No profile means sRGB, as in viewers."""
    if source == target:
        return False
    steps = np.arange(0, 256, 17, dtype=np.uint8)
    probe = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(len(steps), -1, 3)
    if 1 in (channels_of(each) for each in (source, target) if each):
        probe = steps.reshape(1, -1, 1)
    return bool(np.abs(_transformed(probe, source, target).astype(int) - probe).max() > 1)


def recoloured(picture: Image, own: Photo | None, like: Photo | None) -> Image:
    """A picture in the profile of `like`, at its own depth."""
    if own is None or like is None or picture.dtype.name not in ("uint8", "uint16", "float32"):
        return picture
    if not differ(own.profile, like.profile):
        return picture
    return _transformed(np.atleast_3d(picture), own.profile, like.profile)


def _transformed(picture: Image, source: bytes | None, target: bytes | None) -> Image:
    import imagecodecs

    source, target = source or profile_for(), target or profile_for()
    spaces = ["gray" if channels_of(each) == 1 else "rgb" for each in (source, target)]
    is_grey = picture.shape[2] < 3
    if spaces[0] == "gray" and not is_grey:
        # A grey profile says nothing of colours.
        source, spaces[0] = profile_for(), "rgb"
    samples = picture[..., [0] if spaces[0] == "gray" else [0, 0, 0] if is_grey else [0, 1, 2]]
    converted = imagecodecs.cms_transform(
        np.ascontiguousarray(samples, picture.dtype.name),
        source,
        target,
        colorspace=spaces[0],
        outcolorspace=spaces[1],
        planar=False,
        intent=_RELATIVE_COLORIMETRIC,
    )
    return np.asarray(converted).reshape(*picture.shape[:2], -1)


# With these, tifffile would open the files beside this one.
_ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False, "_multifile": False}


def open_tiff(path: Path, **options: Any) -> Any:
    import tifffile

    return tifffile.TiffFile(path, **_ALONE, **options)
