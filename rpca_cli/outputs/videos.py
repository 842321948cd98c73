"""The output videos: what each shows of a result, and the sink that encodes it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import choose
from rpca_cli.media.colour import colour_in, convert, quantise, resize
from rpca_cli.media.frames import FrameFormat, Mask, Pixels, Timing
from rpca_cli.media.writing.videos import CRF, Encoding, join_videos, open_writer
from rpca_cli.objects.points import TrackPoint
from rpca_cli.outputs.boxes import draw_tracks
from rpca_cli.outputs.sink import Findings, PartResult, Sink, as_os_errors
from rpca_cli.pipeline.queues import WriterThread
from rpca_cli.pipeline.results import FrameResult, Needs, TrackedFrame
from rpca_cli.separation.grids import black_frame
from rpca_cli.settings.video import Settings

_HIGHLIGHT = (1.0, 0.1, 0.35)
_HIGHLIGHT_OPACITY = 0.45
# A background hardly changes, so finer quantising costs few bytes.
_PLAIN_QP = {"background": 14, "foreground": 23}
_SHOWING_BACKGROUND = ("background", "side-by-side", "residual")


class VideoSink(Sink):
    """Draws and encodes one view on a thread of its own."""

    turn, can_join = 0, True

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        is_exact = settings.lossless or name in ("mask", "alpha")
        # The ids of --animals are known only at the end, so their overlay is drawn then.
        self._waits_for_ids = name == "overlay" and settings.animals is not None
        self.needs = Needs(
            replay=self._waits_for_ids,
            pictures=name in (*_SHOWING_BACKGROUND, "overlay"),
            videos=1,
            compressed=0 if is_exact else 3 if name == "side-by-side" else 1,
        )
        self.file = (
            "foreground_alpha.mov" if name == "alpha" else name + (".mkv" if is_exact else ".mp4")
        )

    def files(self, frame_format: FrameFormat) -> list[str]:
        """No video holds floats, so those get a TIFF stack as well."""
        has_floats = frame_format.bits == 32 and self.name in (
            "background",
            "foreground",
            "residual",
        )
        return [self.file, *([f"{self.name}.tif"] if has_floats and self.settings.lossless else [])]

    def open(self) -> None:
        run, name, settings = self.run, self.name, self.settings
        self._view = view(name, run.format, settings.lossless, settings.plain)
        is_endless = not run.source.can_reread
        encoding = Encoding(
            run.encoder_threads, CRF, _PLAIN_QP.get(name), is_endless, settings.even, name == "mask"
        )
        self._writers = []
        for file in self.files(run.format):
            with as_os_errors():
                self._writers.append(open_writer(run.folder / file, self._view.format, encoding))
            run.cleanup.callback(self._writers[-1].abandon)
        self._queue = WriterThread(self._encode, run.queue_depth)
        run.cleanup.callback(self._queue.stop)

    def on_frame(self, result: FrameResult) -> None:
        if self.name in _SHOWING_BACKGROUND:
            # Backgrounds are made in order, so not on the encoder's thread.
            _ = result.background
        if not self._waits_for_ids:
            self._queue.put((result.timing, partial(self._view.draw, result)))

    def on_tracks(self, frame: TrackedFrame) -> None:
        if self._waits_for_ids:
            assert frame.frame is not None
            assert frame.mask is not None
            parts = frame.frame.pixels, frame.mask, frame.shown_points
            self._queue.put((frame.timing, partial(_draw_overlay, self.run.format, *parts)))

    def _encode(self, job: tuple[Timing, Callable[[], Pixels]]) -> None:
        timing, draw = job
        with self.run.stopwatch.stage("encode"), as_os_errors():
            picture = draw()
            for writer in self._writers:
                writer.write(picture, timing)

    def close(self, findings: Findings) -> None:
        self._queue.drain()
        with self.run.stopwatch.stage("encode"), as_os_errors():
            for writer in self._writers:
                writer.finish()

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        times = [Fraction(part.notes["first"][1]) for part in parts]
        for file in self.files(self.run.format):
            with as_os_errors():
                pieces = [part.folder / file for part in parts]
                join_videos(pieces, [time - times[0] for time in times], self.run.folder / file)


class View(NamedTuple):
    format: FrameFormat
    draw: Callable[[FrameResult], Pixels]


def _through_mask(inside: Pixels, outside: Pixels, mask: Mask, layout: FrameFormat) -> Pixels:
    mixed = np.empty_like(outside)
    for planes in zip(*map(layout.planes, (inside, outside, mixed)), strict=True):
        choose(planes[0], planes[1], mask, planes[2])
    return mixed


def _foreground_view(layout: FrameFormat, lossless: bool) -> View:
    black = quantise(black_frame(replace(layout, levels=None) if lossless else layout), layout)
    return View(
        layout,
        lambda result: (
            _through_mask(result.frame.pixels, black, result.mask, layout)
            if result.boxes
            else black
        ),
    )


def _sparse_view(layout: FrameFormat, lossless: bool) -> View:
    """The size of each entry of S, as the papers' figures show it."""
    black = np.float32(0 if lossless else layout.black)
    return View(layout, lambda result: quantise(np.abs(result.sparse) + black, layout))


def _overlay_view(layout: FrameFormat) -> View:
    def draw(result: FrameResult) -> Pixels:
        return _draw_overlay(layout, result.frame.pixels, result.mask, result.tracks)

    return View(_in_colour(layout), draw)


def _in_colour(layout: FrameFormat) -> FrameFormat:
    return layout if layout.channels == 3 else layout.as_rgb()


@lru_cache(1)
def _tint(layout: FrameFormat) -> Pixels:
    return quantise(black_frame(layout, colour_in(layout, _HIGHLIGHT)), layout)


def _draw_overlay(
    layout: FrameFormat, pixels: Pixels, mask: Mask, points: Sequence[TrackPoint]
) -> Pixels:
    coloured = _in_colour(layout)
    plain = convert(pixels, layout, coloured)
    if not points and not mask.any():
        return plain
    tinted = cv2.addWeighted(plain, 1 - _HIGHLIGHT_OPACITY, _tint(coloured), _HIGHLIGHT_OPACITY, 0)
    drawn = _through_mask(tinted.ravel(), plain, mask, coloured)
    draw_tracks(drawn, coloured, points)
    return drawn


def _side_by_side_view(layout: FrameFormat, foreground: Callable[[FrameResult], Pixels]) -> View:
    """Input, background and foreground."""
    even = replace(layout, chroma_shift=(0, 0)) if layout.width % 2 else layout

    def draw(result: FrameResult) -> Pixels:
        parts = (result.frame.pixels, result.background, foreground(result))
        planes = zip(*(even.planes(convert(part, layout, even)) for part in parts), strict=True)
        return np.concatenate([np.hstack(row).ravel() for row in planes])

    return View(even.resized(3 * layout.width, layout.height), draw)


def _residual_view(layout: FrameFormat) -> View:
    """|frame - background| in grey: the largest over the channels."""
    grey = replace(layout.as_mask(), bits=layout.bits)
    if layout.levels is not None:
        grey = replace(grey, levels=(0.0, layout.white - layout.black))

    def draw(result: FrameResult) -> Pixels:
        planes = layout.planes(cv2.absdiff(result.frame.pixels, result.background).ravel())
        largest: Pixels = np.maximum.reduce([resize(plane, planes[0].shape) for plane in planes])
        return largest.ravel()

    return View(grey, draw)


def view(name: str, layout: FrameFormat, lossless: bool = False, plain: bool = False) -> View:
    """How to draw the output `name`. With `plain`, the foreground is S and not a cut-out."""
    match name:
        case "input":
            return View(layout, lambda result: result.frame.pixels)
        case "background":
            return View(layout, lambda result: result.background)
        case "foreground" if plain:
            return _sparse_view(layout, lossless)
        case "foreground":
            return _foreground_view(layout, lossless)
        case "mask":
            return View(layout.as_mask(), lambda result: result.mask.ravel())
        case "overlay":
            return _overlay_view(layout)
        case "side-by-side":
            return _side_by_side_view(layout, view("foreground", layout, lossless, plain).draw)
        case "residual":
            return _residual_view(layout)
        case "alpha":
            cut_out = _foreground_view(layout, lossless=False).draw
            return View(
                layout, lambda result: np.concatenate([cut_out(result), result.mask.ravel()])
            )
    raise KeyError(name)
