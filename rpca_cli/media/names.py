"""Which files are media, and their order. Imports nothing heavy."""

import contextlib
import glob
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

TIFF_SUFFIXES = frozenset([".btf", ".lsm", ".stk", ".tf2", ".tf8", ".tif", ".tiff"])
HEIF_SUFFIXES = frozenset([".heic", ".heif", ".hif"])
RAW_SUFFIXES = frozenset(
    f".{suffix}"
    for family in (
        "3fr arw cr2 cr3 crw dcr dng erf fff iiq k25 kdc mef mos mrw",
        "nef nrw orf ori pef raf rw2 rwl sr2 srf srw x3f",
    )
    for suffix in family.split()
)
IMAGE_SUFFIXES = frozenset(
    [".avif", ".bmp", ".jp2", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".webp"]
).union(TIFF_SUFFIXES, HEIF_SUFFIXES, RAW_SUFFIXES)
VIDEO_SUFFIXES = frozenset(
    f".{suffix}"
    for family in (
        "3gp m4v mov mp4",
        "m2ts mpeg mpg mts ts vob",
        "264 265 h264 h265 hevc mjpeg mjpg y4m",
        "apng asf avi dav dv flv gif mkv mxf ogv webm wmv",
    )
    for suffix in family.split()
)
# Among a folder's images these may be frames to their owner, so passing over them is reported.
OTHER_MEDIA_SUFFIXES = VIDEO_SUFFIXES | frozenset([".exr", ".fits", ".jxl", ".npy"])


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted with 2 before 10, whatever the case."""

    def key(path: Path) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", str(path.with_suffix("")).casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)

    return sorted(paths, key=key)


def visible_files(paths: Iterable[Path], suffixes: frozenset[str]) -> list[Path]:
    return natural_order(
        path
        for path in paths
        if path.suffix.lower() in suffixes and not path.name.startswith(".") and path.is_file()
    )


def first_and_count(names: Sequence[object]) -> str:
    """Names the first of a list and counts the rest, for a message: `a.png and 2 more`."""
    if len(names) == 1:
        return str(names[0])
    return f"{names[0]} and {len(names) - 1} more"


def is_pattern(path: Path) -> bool:
    """A name that exists is never a pattern, whatever it holds."""
    return any(sign in str(path) for sign in "*?[") and not path.exists()


def pattern_root(pattern: Path) -> Path:
    """The leading folders that exist, which are taken as they are."""
    return next(parent for parent in (*pattern.parents, Path()) if parent.is_dir())


def matches(pattern: Path) -> list[Path]:
    root = pattern_root(pattern)
    found = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return [root / name for name in found]


STANDARD_INPUT = Path("-")


def is_pipe(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path == STANDARD_INPUT or path.is_fifo()
    return False
