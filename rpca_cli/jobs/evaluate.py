"""Scores masks against labelled truth, and backgrounds against true ones."""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.files import decode_text, explaining_bad_paths
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import Pixels
from rpca_cli.media.images.pictures import read_picture
from rpca_cli.media.opening import open_source
from rpca_cli.media.source import Source
from rpca_cli.outputs.result import SCHEMA_VERSION, PathLike
from rpca_cli.outputs.scene import BACKGROUND_PICTURE
from rpca_cli.outputs.store.ownership import REPORT

Kind = Literal["mask", "background"]

# changedetection.net labels shadows 50; they count as background.
_BACKGROUND, _SHADOW, _FOREGROUND, _NOT_SCORED = 0, 50, 255, 128
_LABELS = (_BACKGROUND, _SHADOW, 85, _NOT_SCORED, 170, _FOREGROUND)


@explaining_bad_paths()
def evaluate(result: PathLike, truth: PathLike, kind: Kind | None = None) -> dict[str, Any]:
    """Score `result` against `truth`, as `rpca evaluate` does.

    Masks get precision, recall and F = 2 TP / (2 TP + FP + FN), pooled over all scored pixels.
    Backgrounds get the mean error in grey levels, and PSNR.

    Args:
        result: A folder that `separate` wrote, a video or images.
        truth: A video or images of labels (255 foreground, 0 background, anything else not
            scored), a changedetection.net folder, or a true background.
        kind: "mask" or "background". By default the truth's values say which.

    References:
        Goyette, Jodoin, Porikli, Konrad and Ishwar (2012), changedetection.net.

    Example:
        >>> truth = "sample_videos/street/truth.mkv"
        >>> evaluate(truth, truth)["f_measure"]
        1.0
    """
    result, reference = Path(result), Truth(Path(truth))
    kind = kind or ("mask" if reference.looks_like_labels() else "background")
    span = _span_of(result)
    if (result / REPORT).exists():
        names = ["mask.mkv"] if kind == "mask" else ["background.mkv", "background.mp4"]
        if kind == "background" and reference.is_still:
            names.insert(0, BACKGROUND_PICTURE)
        found = [result / name for name in names if (result / name).exists()]
        if not found:
            raise InputError(f"{result} has no {names[-1]}. Run separate with that output.")
        result = found[0]
    pairs = _paired(open_source(result), reference, span, kind)
    scores = _mask_scores(pairs) if kind == "mask" else _background_scores(pairs)
    return {"schema_version": SCHEMA_VERSION, "kind": kind, **scores}


class Truth:
    def __init__(self, path: Path) -> None:
        if path.name == "groundtruth" and (path.parent / "temporalROI.txt").exists():
            path = path.parent
        self._benchmark = path if (path / "groundtruth").is_dir() else None
        self.source = open_source(path / "groundtruth" if self._benchmark else path)
        self.is_still = len(list(itertools.islice(self.source.frames(), 2))) == 1

    def looks_like_labels(self) -> bool:
        return bool(
            self._benchmark or np.isin(next(_grey(self.source, True)), _LABELS).mean() > 0.9
        )

    def labels(self) -> Iterator[Pixels]:
        if self._benchmark is None:
            yield from _grey(self.source, raw=True)
            return
        first, last = self._scored_frames(self._benchmark)
        outside = self._outside(self._benchmark)
        for number, frame in enumerate(_grey(self.source, raw=True), 1):
            labels = np.where(frame == _SHADOW, np.uint8(_BACKGROUND), frame)
            labels[outside if first <= number <= last else ...] = _NOT_SCORED
            yield labels

    def _scored_frames(self, folder: Path) -> tuple[float, float]:
        path = folder / "temporalROI.txt"
        try:
            first, last = map(int, decode_text(path.read_bytes()).replace(",", " ").split())
        except FileNotFoundError:
            return 1, math.inf
        except (ValueError, OSError):
            raise InputError(f"{path} must hold two frame numbers, such as: 300 1099") from None
        return first, last

    def _outside(self, folder: Path) -> Pixels:
        layout, path = self.source.format, folder / "ROI.bmp"
        if not path.exists():
            return np.zeros(layout.width * layout.height, bool)
        region = read_picture(path).max(axis=2)
        if region.shape != (layout.height, layout.width):
            raise InputError(f"{path} is not the size of the labels. Replace or remove it.")
        outside: Pixels = region.ravel() == 0
        return outside


def _grey(source: Source, raw: bool) -> Iterator[Pixels]:
    """Full-range grey levels; with `raw`, 8-bit grey is taken as stored, whatever its tag says."""
    layout = source.format
    as_stored = raw and layout.channels == 1 and layout.bits == 8
    for frame in source.frames():
        yield frame.pixels if as_stored else convert(frame.pixels, layout, layout.as_mask())


def _span_of(result: Path) -> slice:
    """Which of the truth's frames a run with --start or --end covers."""
    try:
        report = json.loads(((result if result.is_dir() else result.parent) / REPORT).read_bytes())
        if result.is_dir() or result.name in report["files"]:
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
    found = _grey(result, raw=kind == "mask")
    expected = truth.labels() if kind == "mask" else _grey(truth.source, raw=False)
    if kind == "background" and truth.is_still:
        yield from zip(found, itertools.repeat(next(expected)))
        return
    if kind == "background" and result.estimated_frames == 1:
        yield from zip(itertools.repeat(next(found)), expected)
        return
    expected = itertools.islice(expected, span.start, span.stop)
    for count, (ours, theirs) in enumerate(itertools.zip_longest(found, expected)):
        if ours is None or theirs is None:
            shorter, longer = ("result", "truth") if ours is None else ("truth", "result")
            raise InputError(
                f"The {shorter} ends after {count} frames and the {longer} goes on. "
                "Give the same frames of the same clip."
            )
        yield ours, theirs


def _mask_scores(pairs: Iterator[tuple[Pixels, Pixels]]) -> dict[str, Any]:
    """Counts are pooled over all scored pixels, as on changedetection.net."""
    hits = false_alarms = positives = negatives = frames = 0
    for mask, labels in pairs:
        found, moving, still = mask > 127, labels == _FOREGROUND, labels == _BACKGROUND
        hits += int(np.count_nonzero(found & moving))
        false_alarms += int(np.count_nonzero(found & still))
        positives += int(np.count_nonzero(moving))
        negatives += int(np.count_nonzero(still))
        frames += 1
    if positives + negatives == 0:
        raise InputError("The truth scores no pixel of these frames. Labels are 255 and 0.")
    misses = positives - hits
    return {
        "frames": frames,
        "precision": hits / max(hits + false_alarms, 1),
        "recall": hits / max(positives, 1),
        "f_measure": 2 * hits / max(2 * hits + false_alarms + misses, 1),
        "specificity": (negatives - false_alarms) / max(negatives, 1),
        "pwc": 100 * (false_alarms + misses) / (positives + negatives),
        "true_positives": hits,
        "false_positives": false_alarms,
        "false_negatives": misses,
        "true_negatives": negatives - false_alarms,
    }


def _background_scores(pairs: Iterator[tuple[Pixels, Pixels]]) -> dict[str, Any]:
    errors = [
        (np.abs(difference).mean(), np.square(difference).mean())
        for difference in (found.astype(float) - true for found, true in pairs)
    ]
    absolute, squared = np.mean(errors, axis=0)
    psnr = 10 * math.log10(255**2 / squared) if squared else math.inf
    return {"frames": len(errors), "mean_error": float(absolute), "psnr": psnr}
