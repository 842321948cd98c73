"""Scores masks against labelled truth, and backgrounds against true ones."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError
from rpca_cli.files import explaining_bad_paths
from rpca_cli.jobs.scoring.measures import BackgroundErrors, MaskCounts
from rpca_cli.jobs.scoring.truth import Kind, Truth, grey_frames, unequal_lengths
from rpca_cli.media.frames import Pixels
from rpca_cli.media.opening import open_source
from rpca_cli.media.sequences import find_sequence
from rpca_cli.media.source import Source
from rpca_cli.outputs.result import SCHEMA_VERSION, PathLike
from rpca_cli.outputs.scene import BACKGROUND_PICTURE
from rpca_cli.outputs.store.ownership import MASKS, REPORT


@explaining_bad_paths()
def evaluate(result: PathLike, truth: PathLike, kind: Kind | None = None) -> dict[str, Any]:
    """Score `result` against `truth`, as `rpca evaluate` does.

    Masks get changedetection.net's seven measures, pooled over all scored pixels. Among them are
    precision, recall and F = 2 TP / (2 TP + FP + FN). Backgrounds get the mean error in grey
    levels, PSNR, and the percentage of pixels that are off by more than 20 levels.

    Args:
        result: A folder that `separate` wrote, a video or images.
        truth: A video or images of labels (255 foreground, 0 background, anything else not
            scored), a sequence's folder such as changedetection.net's, or a true background, whose
            transparent pixels are not scored.
        kind: "mask" or "background". By default the truth's values say which.

    References:
        Goyette, Jodoin, Porikli, Konrad and Ishwar (2012), changedetection.net.

    Example:
        >>> truth = "sample_videos/street/truth.mkv"
        >>> evaluate(truth, truth)["f_measure"]
        1.0
    """
    reference = Truth(Path(truth), kind)
    kind = kind or reference.apparent_kind()
    found = _output_in(Path(result), kind, reference.is_still)
    tally = MaskCounts() if kind == "mask" else BackgroundErrors(reference.known_pixels())
    for ours, theirs in _paired(open_source(found), reference, _span_of(Path(result)), kind):
        tally.add_frame(ours, theirs)
    return {"schema_version": SCHEMA_VERSION, "kind": kind, **tally.scores()}


def _output_in(result: Path, kind: Kind, is_truth_still: bool) -> Path:
    """The masks or the background in a folder of results; anything else is taken as it is."""
    if find_sequence(result) is not None:
        raise InputError(f"{result} is a sequence, not a result. Give the result first.")
    if not ((result / REPORT).exists() or (result / MASKS).is_dir()):
        return result
    if kind == "mask":
        usual = "mask.mkv"
        names = [usual, MASKS]
    else:
        usual = "background.mp4"
        names = ["background.mkv", usual]
        if is_truth_still:
            names.insert(0, BACKGROUND_PICTURE)
    for name in names:
        if (result / name).exists():
            return result / name
    raise InputError(f"{result} has no {usual}. Run separate with that output.")


def _span_of(result: Path) -> slice:
    """Which of the truth's frames a run with --start or --end covers."""
    folder = result if (result / REPORT).exists() else result.parent
    try:
        report = json.loads((folder / REPORT).read_bytes())
        if folder == result or result.name in (*report["files"], MASKS):
            first, count = int(report["input"]["first_frame"]), int(report["input"]["frames"])
            return slice(first, None if report["settings"]["end"] is None else first + count)
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return slice(0, None)


def _paired(
    result: Source, truth: Truth, span: slice, kind: Kind
) -> Iterator[tuple[Pixels, Pixels]]:
    sizes = [f"{s.format.width}x{s.format.height}" for s in (result, truth.source)]
    if sizes[0] != sizes[1]:
        raise InputError(f"The result is {sizes[0]} and the truth {sizes[1]}. Give the same size.")
    found = grey_frames(result, raw=kind == "mask")
    expected = truth.labels() if kind == "mask" else truth.backgrounds()
    if kind == "background" and truth.is_still:
        yield from zip(found, expected, strict=False)
        return
    if kind == "background" and result.estimated_frames == 1:
        yield from zip(itertools.repeat(next(found)), expected)
        return
    expected = itertools.islice(expected, span.start, span.stop)
    for count, (ours, theirs) in enumerate(itertools.zip_longest(found, expected)):
        if ours is None or theirs is None:
            raise unequal_lengths(count, "result" if ours is None else "truth")
        yield ours, theirs
