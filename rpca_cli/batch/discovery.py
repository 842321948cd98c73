"""Finds the inputs that a batch names, and gives each its own folder in the output."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.files import folded
from rpca_cli.media.names import (
    HEIF_SUFFIXES,
    IMAGE_SUFFIXES,
    RAW_SUFFIXES,
    TIFF_SUFFIXES,
    VIDEO_SUFFIXES,
    first_and_count,
    is_pattern,
    matches,
    natural_order,
    pattern_root,
    visible_files,
)
from rpca_cli.media.sequences import SequenceFolder, are_numbered_frames, find_sequence
from rpca_cli.outputs.store.ownership import CLIPS, MASKS, REPORT, read_record

# A folder's .tif files are more likely thumbnails, so stacks must be named or matched.
_STACK_SUFFIXES = TIFF_SUFFIXES | {".npy"}
_NAMED_SUFFIXES = VIDEO_SUFFIXES | _STACK_SUFFIXES
_MAY_BE_ANIMATED = frozenset({".avif", ".png", ".webp"})
# Unlike JPEG files, these are never thumbnails, so a folder of them is a burst.
_PHOTO_SUFFIXES = HEIF_SUFFIXES | RAW_SUFFIXES
_RESULT_MARKS = ("report.json", ".rpca-partial", ".rpca-parts")


class Item(NamedTuple):
    path: Path
    # The folder for its results, relative to the batch's.
    name: Path


class PassedOver(NamedTuple):
    """Something that might be footage, and is not separated. `cause` is a key of `CAUSES`."""

    path: Path
    cause: str


# For each cause of passing something over: what such things are, and how to have them read.
CAUSES = {
    "truth": ("a sequence's truth", "Give one alone to separate it."),
    "stack": ("TIFF or .npy stacks", "Name them, or match them with a pattern."),
    "picture": ("loose pictures", "If they are frames, give a folder that holds them alone."),
    "subfolder": ("subfolders", "Add --recursive to look in them."),
    "unsearched": ("folders that are links, or only match a pattern", "Name them."),
}


def discover(
    paths: Sequence[Path],
    output: Path,
    recursive: bool,
    passed_over: list[PassedOver] | None = None,
) -> list[Item]:
    """The inputs of a batch: videos, sequences and folders of frames.

    Args:
        paths: Folders, patterns and files.
        output: The batch's folder, which is never searched.
        recursive: Whether to look in subfolders.
        passed_over: Gets the media and the folders that were met and are no inputs.
    """
    search = _Search(_real(output), recursive)
    for given in paths:
        if given.is_dir():
            search.add_folder(given, given)
        elif is_pattern(given):
            search.add_pattern(given)
        elif len(paths) > 1 and given.is_file() and _is_known_as_other(given):
            search.pass_over_media([given])
        else:
            search.add(given, given.parent)
    search.drop_truth()
    if not search.found:
        hint = "Check the path" if recursive else "Check the path, or add --recursive"
        if any(path.suffix.lower() in _PHOTO_SUFFIXES for path in paths):
            hint = "For a burst of photos, give their folder"
        elif search.passed_over:
            hint = warnings_about(search.passed_over)[0].removesuffix(".")
        raise InputError(f"No videos were found in {', '.join(map(str, paths))}. {hint}.")
    if passed_over is not None:
        passed_over += search.left_out()
    return _distinct(list(search.found.values()), output)


def warnings_about(passed_over: Sequence[PassedOver]) -> list[str]:
    """A line for each cause, which names the first thing that was passed over."""
    lines = []
    for cause, (what, remedy) in CAUSES.items():
        if paths := [entry.path for entry in passed_over if entry.cause == cause]:
            lines.append(f"Passed over as {what}: {first_and_count(paths)}. {remedy}")
    return lines


class _Search:
    """Collects inputs, by their real paths, and what is passed over on the way.

    Args:
        results: The real path of the batch's own folder.
        recursive: Whether to look in subfolders.
    """

    def __init__(self, results: Path, recursive: bool) -> None:
        self.found: dict[Path, Item] = {}
        self.passed_over: list[PassedOver] = []
        self._results = results
        self._recursive = recursive

    def add(self, path: Path, root: Path, named_after: Path | None = None) -> None:
        """Take `path` as an input. Its results are named by its place under `root`."""
        named_after = named_after or path
        name = Path(_real(root).name) if named_after == root else named_after.relative_to(root)
        absolute = _real(path) if path == root else _absolute(path)
        self.found.setdefault(_real(path), Item(absolute, name))

    def add_folder(self, folder: Path, root: Path) -> None:
        """Take what `folder` holds. It is `root` if the user named it."""
        entries = _entries(folder)
        subfolders = [path for path in natural_order(entries) if self._may_hold_inputs(path)]
        if sequence := find_sequence(folder):
            self._add_sequence(sequence, root)
            own = {sequence.footage, sequence.labels}
            subfolders = [path for path in subfolders if path not in own]
        elif clips := _clips_among(entries, VIDEO_SUFFIXES):
            for clip in clips:
                self.add(clip, root)
            self.pass_over_media(entries)
        elif _are_frames(entries, is_named=folder == root and not subfolders):
            self.add(folder, root)
        else:
            self.pass_over_media(entries)
        for subfolder in subfolders:
            if not self._recursive:
                self.passed_over.append(PassedOver(subfolder, "subfolder"))
            elif subfolder.is_symlink():
                self.passed_over.append(PassedOver(subfolder, "unsearched"))
            else:
                self.add_folder(subfolder, root)

    def add_pattern(self, pattern: Path) -> None:
        """Take the clips, the sequences and the folders of frames that `pattern` matches."""
        root = pattern_root(pattern)
        matched = [
            path
            for path in natural_order(matches(pattern))
            if self._results not in _real(path).parents and not _holds_results(path.parent)
        ]
        for clip in _clips_among(matched, _NAMED_SUFFIXES):
            self.add(clip, root)
        self.pass_over_media(matched)
        for folder in filter(self._may_hold_inputs, matched):
            entries = _entries(folder)
            has_clips = bool(visible_files(entries, VIDEO_SUFFIXES))
            if sequence := find_sequence(folder):
                self._add_sequence(sequence, root)
            elif not has_clips and _are_frames(entries, is_named=False):
                self.add(folder, root)
            else:
                self.passed_over.append(PassedOver(folder, "unsearched"))

    def _add_sequence(self, sequence: SequenceFolder, root: Path) -> None:
        if sequence.footage.is_file():
            self.add(sequence.footage, root)
        else:
            # Every such sequence calls its frames `input`, so its folder gives the name.
            self.add(sequence.footage, root, named_after=sequence.folder)
        self.passed_over += [PassedOver(path, "truth") for path in sequence.truth()]
        others = sequence.other_media()
        for clip in _clips_among(others, VIDEO_SUFFIXES):
            self.add(clip, root)
        self.pass_over_media(others)

    def pass_over_media(self, paths: Sequence[Path]) -> None:
        """List the pictures and stacks among `paths`, in case they do not become inputs."""
        for path in visible_files(paths, IMAGE_SUFFIXES | _STACK_SUFFIXES):
            cause = "stack" if path.suffix.lower() in _STACK_SUFFIXES else "picture"
            self.passed_over.append(PassedOver(path, cause))

    def drop_truth(self) -> None:
        """A shell's `*` brings a sequence's truth along with its footage."""
        for folder in dict.fromkeys(item.path.parent for item in self.found.values()):
            # A folder that cannot be listed may still hold a file that can be read.
            with contextlib.suppress(OSError):
                sequence = find_sequence(folder)
                if sequence is None or _real(sequence.footage) not in self.found:
                    continue
                for path in sequence.truth():
                    if self.found.pop(_real(path), None):
                        self.passed_over.append(PassedOver(path, "truth"))

    def left_out(self) -> list[PassedOver]:
        """Each thing that was passed over, once, unless it was taken by another way."""
        taken = {folder for path in self.found for folder in (path, *path.parents)}
        entries: dict[Path, PassedOver] = {}
        for entry in self.passed_over:
            real = _real(entry.path)
            is_frame = entry.cause in ("picture", "stack") and real.parent in self.found
            if real not in taken and not is_frame:
                entries.setdefault(real, entry)
        return list(entries.values())

    def _may_hold_inputs(self, path: Path) -> bool:
        if path.name.startswith(".") or not path.is_dir():
            return False
        return _real(path) != self._results and not _holds_results(path)


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from None


def _are_frames(entries: Sequence[Path], is_named: bool) -> bool:
    """Whether a folder's pictures are one input. A folder that was only met needs more evidence."""
    if len(visible_files(entries, _PHOTO_SUFFIXES)) > 1:
        return True
    pictures = visible_files(entries, IMAGE_SUFFIXES)
    if len(pictures) < 2:
        return False
    # Stacks in one folder may be parts of one recording, or recordings of their own.
    tiffs = visible_files(pictures, TIFF_SUFFIXES)
    if tiffs and _is_animated(tiffs[0]):
        return False
    return is_named or are_numbered_frames(pictures)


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
    if folder.name == MASKS and read_record(folder.parent / REPORT):
        return True
    named_as_result = folder.suffix.lower() in _NAMED_SUFFIXES | _MAY_BE_ANIMATED
    named_as_result |= folder.name.endswith("_rpca")
    # A burst's results are named as its folder is, and a comparison's may have any name.
    if not named_as_result:
        record = read_record(folder / REPORT) or {}
        return "batch" in record or "comparison_version" in record
    return any((folder / mark).exists() for mark in _RESULT_MARKS)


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
