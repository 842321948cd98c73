"""The output videos: what each shows of a result, and the sink that encodes it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import choose
from rpca_cli.media.colour import colour_in, convert, quantise, resize
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.writing.videos import CRF, Encoding, join_videos, open_writer
from rpca_cli.outputs.boxes import draw_tracks
from rpca_cli.outputs.sink import Findings, PartResult, Sink, as_os_errors
from rpca_cli.pipeline.queues import WriterThread
from rpca_cli.pipeline.results import FrameResult, Needs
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
        self.needs = Needs(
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
        self._queue.put(result)

    def _encode(self, result: FrameResult) -> None:
        with self.run.stopwatch.stage("encode"), as_os_errors():
            picture = self._view.draw(result)
            for writer in self._writers:
                writer.write(picture, result.timing)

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


def _through_mask(
    inside: Pixels, outside: Pixels, result: FrameResult, layout: FrameFormat
) -> Pixels:
    if not result.boxes:
        return outside
    mixed = np.empty_like(outside)
    for planes in zip(*map(layout.planes, (inside, outside, mixed)), strict=True):
        choose(planes[0], planes[1], result.mask, planes[2])
    return mixed


def _foreground_view(layout: FrameFormat, lossless: bool) -> View:
    black = quantise(black_frame(replace(layout, levels=None) if lossless else layout), layout)
    return View(
        layout,
        lambda result: (
            _through_mask(result.frame.pixels, black, result, layout) if result.boxes else black
        ),
    )


def _sparse_view(layout: FrameFormat, lossless: bool) -> View:
    """The size of each entry of S, as the papers' figures show it."""
    black = np.float32(0 if lossless else layout.black)
    return View(layout, lambda result: quantise(np.abs(result.sparse) + black, layout))


def _overlay_view(layout: FrameFormat) -> View:
    coloured = layout if layout.channels == 3 else layout.as_rgb()
    tint = quantise(black_frame(coloured, colour_in(coloured, _HIGHLIGHT)), coloured)

    def draw(result: FrameResult) -> Pixels:
        plain = convert(result.frame.pixels, layout, coloured)
        tinted = cv2.addWeighted(plain, 1 - _HIGHLIGHT_OPACITY, tint, _HIGHLIGHT_OPACITY, 0)
        drawn = _through_mask(tinted.ravel(), plain, result, coloured)
        # A frame with tracks has a mask, so this is a copy.
        draw_tracks(drawn, coloured, result.tracks)
        return drawn

    return View(coloured, draw)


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
