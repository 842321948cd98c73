"""A TIFF file as frames: its pages, its metadata, its series, and its reader."""

import contextlib
import functools
import json
import logging
import math
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.media.frames import Image, Indices
from rpca_cli.media.images.photos import SIDEWAYS, open_image, read_image, upright
from rpca_cli.media.images.readers import (
    MOST_MISSING,
    Choice,
    Look,
    RawPictures,
    ReadPicture,
    Roles,
    StackReader,
    assign_roles,
    bits_for,
)
from rpca_cli.media.images.tags import TIFF_PROFILE, open_tiff, photo_of, tiff_tags
from rpca_cli.media.source import MOST_CHANNELS, check_size

# Values of PhotometricInterpretation. Sensors' mosaics and linear raw data are read as they are.
_WHITE_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6
_AS_STORED = (_WHITE_IS_ZERO, 1, _RGB, _PALETTE, 32803, 34892)
# The JPEG compressions, whose decoder turns YCbCr into RGB.
_JPEG = (6, 7, 33007, 34892)
# Values of ExtraSamples.
_ALPHA = (1, 2)
_UNCOMPRESSED = 1


def decoded(page: Any) -> Image:
    """A page's samples. Recent tifffile pads a cut page with zeros, which would pass for motion."""
    size = page.parent.filehandle.size
    parts = zip(page.dataoffsets, page.databytecounts, strict=False)
    lost = sum(min(count, max(0, offset + count - size)) for offset, count in parts)
    # Some programs state a full last strip where the picture needs only part of one.
    is_plain = page.keyframe.compression == _UNCOMPRESSED
    if lost > (max(0, sum(page.databytecounts) - page.keyframe.nbytes) if is_plain else 0):
        raise EOFError
    return np.asarray(page.asarray(maxworkers=1))


class Style(NamedTuple):
    """All that is needed of a page's tags. Most pages of a stack have the same."""

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    bits: int
    photometric: int
    has_alpha: bool
    orientation: int

    @classmethod
    def of(cls, page: Any, is_imagej: bool) -> "Style":
        photometric, extra = int(page.photometric), page.extrasamples
        if photometric == _YCBCR and page.compression in _JPEG and page.planarconfig == 1:
            photometric = _RGB
        if photometric == _PALETTE and (is_imagej or page.samplesperpixel > 1):
            # ImageJ's palette only tints the measured values for display.
            photometric = 1
        return cls(
            page.axes,
            page.shape,
            np.dtype(page.dtype.char),
            int(np.max(page.bitspersample)),
            photometric,
            len(extra) == 1 and extra[0] in _ALPHA,
            int(page.tags.valueof("Orientation", 1)),
        )

    @property
    def needs_pillow(self) -> bool:
        """Colour spaces for print and the like, which tifffile does not convert."""
        return self.photometric not in _AS_STORED

    @property
    def has_palette(self) -> bool:
        return self.photometric == _PALETTE

    @property
    def has_colour_samples(self) -> bool:
        """Or grey and alpha: either way they are not channels to choose from."""
        return self.photometric == _RGB or self.needs_pillow or self.has_alpha

    def look(self, width: int, height: int) -> Look:
        if self.orientation in SIDEWAYS:
            width, height = height, width
        if self.needs_pillow or self.has_palette:
            return Look(width, height, True, 8)
        return Look(width, height, self.photometric == _RGB, bits_for(self.dtype))

    def values(self, samples: Image) -> Image:
        """Samples that rise with brightness, and fill 8 bits if they are stored in fewer."""
        if self.photometric == _WHITE_IS_ZERO:
            peak = 2**self.bits - 1 if self.dtype.kind == "u" else 1
            samples = peak - samples if self.dtype.kind in "uf" else ~samples
        if 1 < self.bits < 8 and not self.has_palette:
            samples = np.rint(samples * (255 / (2**self.bits - 1))).astype(np.uint8)
        return samples

    def shown(self, picture: Image, colormap: Image | None) -> Image:
        """Rows x columns x samples, upright and in the palette's colours."""
        if colormap is not None:
            # The standard says 16 bits, and some programs write 8.
            colours = colormap >> 8 if colormap.max() > 255 else colormap
            picture = colours.T.astype(np.uint8)[picture[..., 0].astype(np.intp)]
        return upright(picture, self.orientation)


_SECONDS = {
    name: Fraction(seconds)
    for seconds, names in {
        "1e-9": "ns nsec nanosecond",
        "1e-6": "us usec \u03bcs \u03bcsec \\u00b5s \\u00b5sec microsecond",
        "1e-3": "ms msec millisecond",
        "1": "s sec second",
        "60": "m min minute",
        "3600": "h hr hour",
        "86400": "d day",
    }.items()
    for name in names.split()
}


class Facts(NamedTuple):
    # Seconds from one time point to the next.
    interval: Fraction | None = None
    # Each time point's own time in seconds, by its index.
    times: dict[int, Fraction] | None = None
    channel_names: Sequence[str] = ()
    # ImageJ calls the frames of any plain stack slices; a stated spacing makes them depth.
    slices_may_be_frames: bool = False

    def durations(self, moments: Sequence[int]) -> list[Fraction] | None:
        if self.interval is not None and self.interval > 0:
            return [self.interval] * len(moments)
        times = self.times or {}
        # The last time point lasts as long as the one before.
        starts = [moment if moment + 1 in times else moment - 1 for moment in moments]
        if not all(start in times and start + 1 in times for start in starts):
            return None
        steps = [times[start + 1] - times[start] for start in starts]
        return steps if steps and min(steps) > 0 else None


def imagej_facts(metadata: dict[str, Any]) -> Facts:
    interval = _seconds(metadata.get("finterval"), metadata.get("tunit", "s"))
    if not interval and (rate := _seconds(metadata.get("fps"), "s")):
        interval = 1 / rate
    labels, channels = metadata.get("Labels", ()), metadata.get("channels", 1)
    # Every plane has a label; they name the channels only if each time point repeats them.
    repeats = isinstance(labels, list) and labels[channels:] == labels[: len(labels) - channels]
    names = labels[:channels] if repeats else ()
    return Facts(interval, None, names, bool(metadata) and "spacing" not in metadata)


def ome_facts(xml: str, image: int) -> Facts:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[image]
    times: dict[int, Fraction] = {}
    for plane in pixels.iterfind("{*}Plane"):
        if (time := _seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))) is not None:
            times.setdefault(int(plane.get("TheT", 0)), time)
    increment = _seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    measured = Facts(None, times, names)
    # The increment is what was planned, and the planes' times are what happened.
    is_timed = measured.durations(range(int(pixels.get("SizeT", 1)))) is not None
    return measured if is_timed else measured._replace(interval=increment)


def ome_of_one_file(xml: str, path: Path) -> tuple[str, bool]:
    """The description without the planes of other files, and whether there were any.

    tifffile would open those files, and no name inside a file may lead to another.
    """
    root = ElementTree.fromstring(xml)
    links = root.findall(".//{*}TiffData/{*}UUID")
    is_only_file = len({link.text for link in links}) <= 1
    has_others = False
    for image in root.findall("{*}Image"):
        for pixels in image.iterfind("{*}Pixels"):
            own = []
            for data in pixels.findall("{*}TiffData"):
                link = data.find("{*}UUID")
                if link is not None:
                    data.remove(link)
                is_own = link is None or is_only_file or link.text == root.get("UUID", "")
                if is_own or (link is not None and link.get("FileName") == path.name):
                    own.append(data)
                else:
                    has_others = True
            pixels[:] = [*(part for part in pixels if not part.tag.endswith("TiffData")), *own]
        if image.find(".//{*}TiffData") is None:
            root.remove(image)
    return ElementTree.tostring(root, "unicode"), has_others


def _seconds(value: Any, unit: Any) -> Fraction | None:
    name = str(unit).casefold()
    scale = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s"))
    with contextlib.suppress(TypeError, ValueError):
        if scale and math.isfinite(number := float(value)):
            # Intervals such as 1/30 are written with a few digits.
            return Fraction(number).limit_denominator(10**6) * scale
    return None


# The makers' formats whose axes tifffile knows.
_LABELLED = ("imagej", "ome", "lsm", "stk", "fluoview", "scanimage", "sis", "nih")

logging.getLogger("tifffile").addHandler(logging.NullHandler())
logging.getLogger("tifffile").propagate = False


class Series(NamedTuple):
    axes: str
    shape: tuple[int, ...]
    style: Style
    # Where each page is in the file's list; None for one that the file does not hold.
    pages: Sequence[int | None]
    # Where the data lie end to end, this reads them without the list, which may be left out.
    raw: RawPictures | None = None
    is_thumbnail: bool = False


class Contents(NamedTuple):
    series: list[Series]
    facts: list[Facts]
    # The series are different scenes, and not pieces of one recording.
    are_scenes: bool = False
    has_other_files: bool = False
    lost_its_axes: bool = False
    is_cut: bool = False
    # Every page is known to be stored just as the first is.
    pages_are_alike: bool = False


def read_contents(path: Path) -> Contents:
    ome, has_others = None, False
    with open_tiff(path) as file:
        is_labelled = any(getattr(file, f"is_{kind}") for kind in _LABELLED)
        if not is_labelled and not (file.is_shaped and any(map(_begins_array, file.pages))):
            return _plain(file)
        with contextlib.suppress(SyntaxError):
            if file.is_ome:
                ome, has_others = ome_of_one_file(file.ome_metadata, path)
    # Damaged or foreign metadata fail in every way; the pages may still be good.
    with contextlib.suppress(Exception), open_tiff(path, omexml=ome) as file:
        if (contents := _labelled(path, file, ome)) is not None:
            return contents._replace(has_other_files=has_others)
    with open_tiff(path) as file:
        contents = _plain(file)
        return contents._replace(lost_its_axes=len(contents.series) > 1)


def _begins_array(page: Any) -> bool:
    """tifffile's own description, of more than this page."""
    description = page.shaped_description or ""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return bool(math.prod(json.loads(description)["shape"]) > page.size)
    return description.startswith("shape=")


def _plain(file: Any) -> Contents:
    """Each page in the file's order. tifffile's series would group them by size or compression."""
    series: list[Series] = []
    styles: dict[Style, Style] = {}
    storages = set()
    for index in range(len(file.pages)):
        try:
            page = file.pages[index].aspage()
            style = Style.of(page, file.is_imagej)
            storages.add((page.hash, page.jpegtables, style.has_palette and index))
        except Exception:
            if not series:
                raise
            series.append(series[-1]._replace(pages=[index], is_thumbnail=False))
            continue
        style = styles.setdefault(style, style)
        is_extra = bool(page.is_reduced or page.is_mask)
        series.append(Series(style.axes, style.shape, style, [index], None, is_extra))
    is_cut = _goes_on(file)
    return Contents(
        series,
        [Facts()] * len(series),
        lost_its_axes=is_cut and _lost_tags(file),
        is_cut=is_cut,
        pages_are_alike=len(storages) == 1,
    )


def _lost_tags(file: Any) -> bool:
    """OME's description is written last, so a cut takes it, and tifffile drops its tag."""
    file.filehandle.seek(file.pages.first.offset)
    (listed,) = struct.unpack(file.tiff.tagnoformat, file.filehandle.read(file.tiff.tagnosize))
    return bool(listed > len(file.pages.first.tags))


def _goes_on(file: Any) -> bool:
    file.filehandle.seek(file.pages.next_page_offset or 0)
    return any(file.filehandle.read(file.tiff.offsetsize) or b"\1")


def _labelled(path: Path, file: Any, ome: str | None) -> Contents | None:
    found = list(file.series)
    kind = found[0].kind
    if kind in ("generic", "uniform"):
        series = [_cut_imagej(path, file)] if file.is_imagej else []
    else:
        # A page in a sub-directory is a smaller copy of its parent.
        found = [each for each in found if not each.keyframe.is_subifd]
        series = [_series(path, file, each) for each in found]
    if not series or any(len(each.pages) > path.stat().st_size + MOST_MISSING for each in series):
        return None
    facts = [
        ome_facts(ome, index) if ome and kind == "ome" else imagej_facts(file.imagej_metadata or {})
        for index in range(len(series))
    ]
    if kind in ("shaped", "imagej"):
        # Programs append pages and leave the first one's description as it was.
        described = sum(len(each.pages) for each in series)
        if len(file.pages) > described and len(series) == 1:
            rest = _plain(file).series[described:]
            series, facts = series + rest, facts + facts[:1] * len(rest)
    return Contents(series, facts, are_scenes=kind not in ("shaped", "imagej"))


def _series(path: Path, file: Any, found: Any) -> Series:
    first, shape, axes = found.keyframe, tuple(found.shape), found.axes
    count, raw = math.prod(shape) // first.size, None
    pages: Sequence[int | None] = range(first.index, first.index + count)
    # In a cut file the list ends before the series does.
    with contextlib.suppress(IndexError, ValueError, RuntimeError):
        if found.dataoffset is not None:
            raw = _raw(path, file, first, found.dataoffset)
        elif found.kind not in ("shaped", "imagej"):
            pages = [None if page is None else page.index for page in found]
    if axes == "QQYX" and shape[3] <= MOST_CHANNELS < shape[1]:
        # An array with its channels last, which tifffile stores as pages of single rows.
        axes = "QYXC"
    style = Style.of(first, file.is_imagej)
    return Series(axes, shape, style, pages, raw, bool(first.is_reduced))


def _cut_imagej(path: Path, file: Any) -> Series:
    """tifffile gives up on a stack that is shorter than it says; the frames in it are good."""
    first, metadata = file.pages.first, file.imagej_metadata
    shape = tuple(int(metadata.get(name, 1)) for name in ("frames", "slices", "channels"))
    if math.prod(shape) == 1:
        shape = (int(metadata["images"]), 1, 1)
    start, style = first.dataoffsets[0], Style.of(first, True)
    end_to_end = len(file.pages) == 1 or file.pages[1].dataoffsets[0] == start + first.nbytes
    raw = _raw(path, file, first, start) if first.is_final and end_to_end else None
    return Series("TZC" + style.axes, shape + style.shape, style, range(math.prod(shape)), raw)


def _raw(path: Path, file: Any, first: Any, offset: int) -> RawPictures:
    return RawPictures(path, offset, first.shape, first.dtype.newbyteorder(file.byteorder))


class TiffReader(StackReader):
    def __init__(self, path: Path, choice: Choice) -> None:
        super().__init__(path)
        try:
            contents = read_contents(path)
            chosen = self._chosen_series(contents)
        except Exception as error:
            if isinstance(error, OSError) and error.strerror:
                raise
            raise InputError(f"{path} is not a readable TIFF file. Check the file.") from None
        self.is_cut, self._pages_are_alike = contents.is_cut, contents.pages_are_alike
        self._frames: list[tuple[Series, Roles, int]] = []
        durations: list[Fraction] = []
        own_choice = choice._replace(is_among_others=choice.is_among_others or len(chosen) > 1)
        roles_of = functools.cache(functools.partial(assign_roles, path, own_choice))
        for index in chosen:
            series, facts = contents.series[index], contents.facts[index]
            check_size(path, *_size(series))
            if series.style.dtype.kind == "c":
                raise InputError(f"{path} holds complex numbers. Save their magnitude or phase.")
            is_rgb = series.style.has_colour_samples
            roles = roles_of(
                series.axes,
                series.shape,
                is_rgb,
                tuple(facts.channel_names),
                facts.slices_may_be_frames,
            )
            moments = _moments(series, roles, contents.has_other_files)
            self._frames += [(series, roles, moment) for moment in moments]
            self.looks += [series.style.look(*_size(series))] * len(moments)
            self.notes += roles.notes
            self.picks_channel |= roles.picks_channel
            durations += facts.durations(moments) or []
        self.durations = durations if len(durations) == len(self.looks) else None
        if len(self.looks) == 1 and not self.picks_channel:
            with tiff_tags(path) as tags:
                self.photo = photo_of(tags.get(TIFF_PROFILE), tags)
        if contents.has_other_files and not choice.is_among_others:
            self.notes.append(
                "is one file of a set, and the others are left out. To read all, give their folder."
            )
        if contents.lost_its_axes:
            self.notes.append(
                "has no description of its axes that can be read, so each page is taken as a "
                "frame. If it holds channels or slices, save it again as one hyperstack."
            )

    def _chosen_series(self, contents: Contents) -> list[int]:
        every = contents.series
        kept = [index for index, each in enumerate(every) if not each.is_thumbnail]
        kept = kept or list(range(len(every)))
        pages: Counter[tuple[int, int]] = Counter()
        for index in kept:
            pages[_size(every[index])] += len(every[index].pages)
        # Every frame may have a thumbnail, so the most common size need not be the frames'.
        common = [size for size, count in pages.items() if 2 * count >= max(pages.values())]
        width = max(common, key=math.prod)[0]
        # The levels of a pyramid are at least a factor of two apart, give or take a pixel.
        kept = [i for i in kept if (width + 1) // 2 < _size(every[i])[0] < 2 * width] or kept
        if left_out := len(every) - len(kept):
            self.notes.append(
                f"holds {left_out} {'image' if left_out == 1 else 'images'} besides its frames, "
                "such as a thumbnail, mask or overview. Only the frames are used."
            )
        recordings = [index for index in kept if _is_recording(every[index])]
        if contents.are_scenes and recordings and len(kept) > 1:
            longest = max(recordings, key=lambda index: len(every[index].pages))
            self.notes.append(
                f"holds {len(kept)} series, and only number {longest}, from 0, is used. "
                "To study another, save it on its own."
            )
            return [longest]
        if len(recordings) > 1:
            self.notes.append(f"holds {len(kept)} series, which are read one after another.")
        return kept

    @contextlib.contextmanager
    def reading(self) -> Iterator[ReadPicture]:
        with contextlib.ExitStack() as files:
            tiff = functools.cache(lambda: files.enter_context(open_tiff(self.path)))
            image = functools.cache(lambda: files.enter_context(open_image(self.path)))

            # One page may hold many frames.
            @functools.lru_cache(maxsize=1)
            def decode(index: int | None) -> Image:
                if index is None:
                    raise InputError(
                        f"{self.path} lacks some planes of a frame. Save the stack as one file."
                    )
                pages = tiff().pages
                # Then only the tags that say where the data are need parsing, in half the time.
                pages.useframes = self._pages_are_alike
                return decoded(pages[index])

            def read(index: int) -> Image:
                series, roles, moment = self._frames[index]
                numbers = _page_numbers(series, roles, moment)
                first: Any = series.pages[numbers.item(0)]
                if series.style.needs_pillow:
                    return read_image(image(), first)
                picture = _picture(series, roles, moment, numbers, decode)
                if not series.style.has_palette:
                    return series.style.shown(picture, None)
                described = tiff().pages[series.pages[0] if series.raw else first]
                return series.style.shown(picture, described.keyframe.colormap)

            yield read


def _size(series: Series) -> tuple[int, int]:
    return series.shape[series.axes.rindex("X")], series.shape[series.axes.rindex("Y")]


def _is_recording(series: Series) -> bool:
    sides = zip(series.axes, series.shape, strict=True)
    return any(letter not in "CSYX" and side > 1 for letter, side in sides)


def _moments(series: Series, roles: Roles, has_other_files: bool) -> Sequence[int]:
    moments = range(1 if roles.time is None else series.shape[roles.time])
    if not has_other_files:
        return moments
    return [
        moment
        for moment in moments
        if any(
            series.pages[n] is not None for n in map(int, _page_numbers(series, roles, moment).flat)
        )
    ]


def _page_numbers(series: Series, roles: Roles, moment: int) -> Indices:
    """The pages of one frame, laid out along the axes that run across pages."""
    numbers, spanned = np.zeros((), np.intp), 1
    for side, part in zip(series.shape, roles.selection(moment, len(series.shape)), strict=True):
        if spanned >= len(series.pages):
            break
        numbers = side * numbers[..., None] + np.arange(*part.indices(side))
        spanned *= side
    return numbers


def _picture(
    series: Series, roles: Roles, moment: int, numbers: Indices, decode: Callable[[Any], Image]
) -> Image:
    """Rows x columns x samples."""
    pages = [
        series.raw(n) if series.raw else decode(series.pages[n]) for n in map(int, numbers.flat)
    ]
    block = np.stack(pages) if len(pages) > 1 else pages[0]
    block = block.reshape(numbers.shape + series.shape[numbers.ndim :])
    within: Any = roles.selection(moment, len(series.shape))[numbers.ndim :]
    block = series.style.values(block[(..., *within)])
    if roles.depth is not None:
        block = np.fmax.reduce(block, axis=roles.depth, keepdims=True)
    image_axes = [series.axes.rindex("Y"), series.axes.rindex("X")]
    width, height = _size(series)
    return np.moveaxis(block, image_axes, [0, 1]).reshape(height, width, -1)
