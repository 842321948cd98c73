"""Finds the videos that a batch names, and gives each its own folder in the output."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.media.names import (
    VIDEO_SUFFIXES,
    is_pattern,
    matches,
    natural_order,
    pattern_root,
    visible_files,
)

# A folder's .tif files are more likely thumbnails, so stacks must be named or matched.
_NAMED_SUFFIXES = VIDEO_SUFFIXES | {".npy", ".tif", ".tiff"}
_RESULT_MARKS = ("report.json", ".rpca-partial", ".rpca-parts")


class Item(NamedTuple):
    path: Path
    # The folder for its results, relative to the batch's.
    name: Path


def discover(paths: Sequence[Path], output: Path, recursive: bool) -> list[Item]:
    found: dict[Path, Item] = {}
    results = output.resolve()
    for given in paths:
        if given.is_dir():
            root, files = given, list(_walk(given, results, recursive))
        elif is_pattern(given):
            root = pattern_root(given)
            files = visible_files(matches(given), _NAMED_SUFFIXES)
            files = [
                f
                for f in files
                if results not in f.resolve().parents and not _holds_results(f.parent)
            ]
        else:
            is_note = len(paths) > 1 and given.is_file() and _is_known_as_other(given)
            root, files = given.parent, [] if is_note else [given]
        for file in files:
            found.setdefault(file.resolve(), Item(_absolute(file), file.relative_to(root)))
    if not found:
        hint = "Check the path" if recursive else "Check the path, or add --recursive"
        raise InputError(f"No videos were found in {', '.join(map(str, paths))}. {hint}.")
    return _distinct(list(found.values()))


def _absolute(path: Path) -> Path:
    return path.parent.resolve() / path.name


def _is_known_as_other(path: Path) -> bool:
    """A shell's `*` brings notes and thumbnails along."""
    import mimetypes

    kind = mimetypes.guess_type(path.name)[0] or (
        "text/" if path.suffix in (".db", ".md", ".ini") else "video/"
    )
    return path.suffix.lower() not in _NAMED_SUFFIXES and not kind.startswith("video/")


def _holds_results(folder: Path) -> bool:
    named_as_result = folder.suffix.lower() in _NAMED_SUFFIXES or folder.name.endswith("_rpca")
    return named_as_result and any((folder / mark).exists() for mark in _RESULT_MARKS)


def _walk(folder: Path, results: Path, recursive: bool) -> Iterator[Path]:
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from None
    yield from visible_files(entries, VIDEO_SUFFIXES)
    if recursive:
        for inner in natural_order(
            entry for entry in entries if entry.is_dir() and not entry.is_symlink()
        ):
            if (
                not inner.name.startswith(".")
                and inner.resolve() != results
                and not _holds_results(inner)
            ):
                yield from _walk(inner, results, recursive)


def _distinct(items: list[Item]) -> list[Item]:
    """Where names clash, all are taken from the inputs' common folder instead."""
    if max(Counter(item.name for item in items).values()) == 1:
        return items
    common = os.path.commonpath([item.path for item in items])
    return [Item(item.path, item.path.relative_to(common)) for item in items]
