"""Finds the series of a TIFF file: runs of pages that together make one array."""

import contextlib
import json
import logging
import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rpca_cli.media.arrays import MOST_MISSING, RawPictures
from rpca_cli.media.axes import MOST_CHANNELS
from rpca_cli.media.tiff_metadata import Facts, imagej_facts, ome_facts, ome_of_one_file
from rpca_cli.media.tiff_pages import Style

# The makers' formats whose axes tifffile knows.
_LABELLED = ("imagej", "ome", "lsm", "stk", "fluoview", "scanimage", "sis", "nih")
# With these, tifffile would open the files beside this one.
_ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False, "_multifile": False}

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


def open_tiff(path: Path, **options: Any) -> Any:
    import tifffile

    return tifffile.TiffFile(path, **_ALONE, **options)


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
