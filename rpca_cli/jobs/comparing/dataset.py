"""The sequences of a comparison: one clip, or all those under a benchmark's folder."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from rpca_cli.errors import InputError, UsageError
from rpca_cli.jobs.scoring.truth import Truth
from rpca_cli.media.names import (
    IMAGE_SUFFIXES,
    OTHER_MEDIA_SUFFIXES,
    first_and_count,
    is_pipe,
    natural_order,
    visible_files,
)
from rpca_cli.media.sequences import SequenceFolder, are_numbered_frames, find_sequence
from rpca_cli.outputs.store.ownership import REPORT, read_record


@dataclass(frozen=True)
class Footage:
    """One sequence, and what it is scored by.

    Attributes:
        name: Its place under the benchmark's folder, such as `baseline/highway`, or a clip's name.
        category: The folder that holds it, in a benchmark.
        path: What `open_source` reads its frames from.
        labels: What `Truth` reads its true masks from, if they are known.
        background: Its true background, if that is known.
    """

    name: str
    category: str | None
    path: Path
    labels: Path | None = None
    background: Path | None = None


@dataclass
class Dataset:
    """What a comparison runs on.

    Attributes:
        sequences: In natural order.
        is_folder: Whether a folder of sequences was given, and not one clip.
        passed_over: The media and folders in it that belong to no sequence.
    """

    sequences: list[Footage] = field(default_factory=list)
    is_folder: bool = False
    passed_over: list[Path] = field(default_factory=list)

    def warnings(self) -> list[str]:
        if not self.passed_over:
            return []
        return [
            f"Passed over as no sequence: {first_and_count(self.passed_over)}. A sequence's "
            "folder holds input/ and groundtruth/, or video.mp4 and truth.mkv."
        ]


def find_dataset(path: Path, truth: Path | None, output: Path) -> Dataset:
    """The sequences that `path` stands for.

    Args:
        path: A clip, a sequence's folder, or a folder with sequences at any depth.
        truth: A single clip's labels or true background, in place of its own.
        output: The comparison's folder, which is never searched.
    """
    if is_pipe(path):
        raise InputError(f"{path} is a stream, and each method reads the clip. Save it as a file.")
    real = Path(os.path.realpath(path))
    if sequence := find_sequence(path):
        footage = _footage_of(sequence, real.name, None)
        return Dataset([_with_truth(footage, truth)])
    if path.is_dir() and not are_numbered_frames(visible_files(path.iterdir(), IMAGE_SUFFIXES)):
        dataset = _search(path, path, {real, Path(os.path.realpath(output))})
        if dataset.sequences and truth is not None:
            raise UsageError(f"Each sequence in {path} has its own truth. Leave out --truth.")
        if dataset.sequences:
            return dataset
        if not visible_files(path.iterdir(), IMAGE_SUFFIXES) and dataset.passed_over:
            raise InputError(
                f"{path} holds no frames and no sequence. Give one clip, or folders that each "
                "hold input/ and groundtruth/, or video.mp4 and truth.mkv."
            )
    return Dataset([_with_truth(Footage(path.name or real.name, None, path), truth)])


def _footage_of(sequence: SequenceFolder, name: str, category: str | None) -> Footage:
    # The folder itself says which frames and pixels are scored.
    labels = None if sequence.labels is None else sequence.folder
    return Footage(name, category, sequence.folder, labels, sequence.background)


def _with_truth(footage: Footage, truth: Path | None) -> Footage:
    if truth is None:
        return footage
    if sequence := find_sequence(truth):
        return replace(footage, labels=truth, background=sequence.background)
    given = Truth(truth)
    if given.is_still and given.apparent_kind() == "background":
        return replace(footage, background=truth)
    return replace(footage, labels=truth)


def _search(folder: Path, root: Path, seen: set[Path]) -> Dataset:
    """The sequences under `folder`. Links are followed, but not to a folder that was `seen`."""
    found = Dataset(is_folder=True)
    entries = natural_order(folder.iterdir())
    found.passed_over += visible_files(entries, IMAGE_SUFFIXES | OTHER_MEDIA_SUFFIXES)
    for entry in entries:
        real = Path(os.path.realpath(entry))
        if entry.name.startswith("."):
            continue
        if not real.exists():
            found.passed_over.append(entry)
        if not real.is_dir() or real in seen:
            continue
        seen.add(real)
        if sequence := find_sequence(entry):
            category = folder.relative_to(root).as_posix()
            if folder == root:
                category = Path(os.path.realpath(root)).name
            name = entry.relative_to(root).as_posix()
            found.sequences.append(_footage_of(sequence, name, category))
        elif read_record(entry / REPORT) is None:
            inner = _search(entry, root, seen)
            found.sequences += inner.sequences
            found.passed_over += inner.passed_over if inner.sequences else [entry]
    return found
