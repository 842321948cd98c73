"""Finds the videos and bursts that a batch names, and gives each its own folder in the output."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.files import folded
from rpca_cli.media.names import (
    HEIF_SUFFIXES,
    RAW_SUFFIXES,
    TIFF_SUFFIXES,
    VIDEO_SUFFIXES,
    is_pattern,
    matches,
    natural_order,
    pattern_root,
    visible_files,
)
from rpca_cli.outputs.store.ownership import CLIPS, read_record

# A folder's .tif files are more likely thumbnails, so stacks must be named or matched.
_NAMED_SUFFIXES = VIDEO_SUFFIXES | TIFF_SUFFIXES | {".npy"}
_MAY_BE_ANIMATED = frozenset({".avif", ".png", ".webp"})
# Unlike JPEG files, these are never thumbnails, so a folder of them is a burst.
_PHOTO_SUFFIXES = HEIF_SUFFIXES | RAW_SUFFIXES
_RESULT_MARKS = ("report.json", ".rpca-partial", ".rpca-parts")


class Item(NamedTuple):
    path: Path
    # The folder for its results, relative to the batch's.
    name: Path


def discover(paths: Sequence[Path], output: Path, recursive: bool) -> list[Item]:
    found: dict[Path, Item] = {}
    results = _real(output)
    for given in paths:
        if given.is_dir():
            root, files = given, list(_walk(given, results, recursive))
        elif is_pattern(given):
            root = pattern_root(given)
            files = _clips_among(matches(given), _NAMED_SUFFIXES)
            files = [
                f for f in files if results not in _real(f).parents and not _holds_results(f.parent)
            ]
        else:
            is_note = len(paths) > 1 and given.is_file() and _is_known_as_other(given)
            root, files = given.parent, [] if is_note else [given]
        for file in files:
            if file == root:
                found.setdefault(_real(file), Item(_real(file), Path(_real(file).name)))
            else:
                found.setdefault(_real(file), Item(_absolute(file), file.relative_to(root)))
    if not found:
        hint = "Check the path" if recursive else "Check the path, or add --recursive"
        if any(path.suffix.lower() in _PHOTO_SUFFIXES for path in paths):
            hint = "For a burst of photos, give their folder"
        raise InputError(f"No videos were found in {', '.join(map(str, paths))}. {hint}.")
    return _distinct(list(found.values()), output)


def _real(path: Path) -> Path:
    """Before Python 3.13, `Path.resolve` raises for a loop of links."""
    return Path(os.path.realpath(path))


def _absolute(path: Path) -> Path:
    return _real(path.parent) / path.name


def _is_known_as_other(path: Path) -> bool:
    """A shell's `*` brings notes and thumbnails along."""
    import mimetypes

    if path.suffix.lower() in _PHOTO_SUFFIXES:
        return True
    kind = mimetypes.guess_type(path.name)[0] or (
        "text/" if path.suffix in (".db", ".md", ".ini") else "video/"
    )
    return not (kind.startswith("video/") or _clips_among([path], _NAMED_SUFFIXES))


def _clips_among(paths: list[Path], suffixes: frozenset[str]) -> list[Path]:
    files = visible_files(paths, suffixes | _MAY_BE_ANIMATED)
    return [path for path in files if path.suffix.lower() in suffixes or _is_animated(path)]


def _is_animated(path: Path) -> bool:
    from PIL import Image

    try:
        with Image.open(path) as picture:
            return bool(getattr(picture, "is_animated", False))
    except Exception:
        # Pillow fails on a damaged thumbnail with every kind of exception.
        return False


def _holds_results(folder: Path) -> bool:
    if folder.name == CLIPS and _holds_results(folder.parent):
        return True
    named_as_result = folder.suffix.lower() in _NAMED_SUFFIXES | _MAY_BE_ANIMATED
    named_as_result |= folder.name.endswith("_rpca")
    # A burst's results are named as its folder is.
    if not named_as_result and "batch" in (read_record(folder / _RESULT_MARKS[0]) or {}):
        return True
    return named_as_result and any((folder / mark).exists() for mark in _RESULT_MARKS)


def _walk(folder: Path, results: Path, recursive: bool) -> Iterator[Path]:
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from None
    if clips := _clips_among(entries, VIDEO_SUFFIXES):
        yield from clips
    elif len(visible_files(entries, _PHOTO_SUFFIXES)) > 1:
        yield folder
    if recursive:
        for inner in natural_order(e for e in entries if e.is_dir() and not e.is_symlink()):
            if not (inner.name.startswith(".") or _real(inner) == results or _holds_results(inner)):
                yield from _walk(inner, results, recursive)


def _distinct(items: list[Item], output: Path) -> list[Item]:
    """Where names clash, all are taken from the inputs' common folder, and then numbered."""
    if not _clash([item.name for item in items], output):
        return items
    names = [Path(name) for name in from_common_folder([item.path for item in items])]
    if _clash(names, output):
        names = _numbered(names)
    return [Item(item.path, name) for item, name in zip(items, names, strict=True)]


def _clash(names: Sequence[Path], output: Path) -> bool:
    """Whether some disk would take two for one. Folders that already lie apart are kept so."""
    alike = defaultdict(list)
    for name in names:
        alike[folded(name)].append(output / name)
    try:
        return any(
            len({folder.stat().st_ino for folder in folders}) < len(folders)
            for folders in alike.values()
            if len(folders) > 1
        )
    except OSError:
        return True


def from_common_folder(paths: Sequence[PurePath]) -> list[PurePath]:
    """Paths on several drives have no common folder, so each drive becomes a folder."""
    for common in paths[0].parents:
        if all(path.is_relative_to(common) for path in paths):
            return [path.relative_to(common) for path in paths]
    return [PurePath(*re.findall(r"[^\\/:?]+", path.drive), *path.parts[1:]) for path in paths]


def _numbered(names: Sequence[Path]) -> list[Path]:
    given = {folded(name) for name in names}
    chosen: dict[str, Path] = {}
    for name in names:
        free, number = name, 1
        while folded(free) in chosen or (number > 1 and folded(free) in given):
            number += 1
            free = name.with_stem(f"{name.stem} ({number})")
        chosen[folded(free)] = free
    return list(chosen.values())
