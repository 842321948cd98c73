"""The pictures that the output videos show, each made from a separated frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.pixels import choose
from rpca_cli.media.colour import colour_in, convert, quantise, resize
from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.results.tracks.drawing import draw_tracks
from rpca_cli.separation.grids import black_frame
from rpca_cli.separation.rendering import Separated

_HIGHLIGHT = (1.0, 0.1, 0.35)
_HIGHLIGHT_OPACITY = 0.45


class View(NamedTuple):
    format: FrameFormat
    draw: Callable[[Separated], Pixels]


def _background(frame: Separated) -> Pixels:
    assert frame.background is not None
    return frame.background


def _through_mask(inside: Pixels, outside: Pixels, frame: Separated, kind: FrameFormat) -> Pixels:
    if not frame.boxes:
        return outside
    result = np.empty_like(outside)
    for planes in zip(*map(kind.planes, (inside, outside, result)), strict=True):
        choose(planes[0], planes[1], frame.mask, planes[2])
    return result


def _foreground_view(kind: FrameFormat, lossless: bool) -> View:
    black = quantise(black_frame(replace(kind, levels=None) if lossless else kind), kind)
    return View(kind, lambda frame: _through_mask(frame.pixels, black, frame, kind))


def _overlay_view(kind: FrameFormat) -> View:
    coloured = kind if kind.channels == 3 else kind.as_rgb()
    tint = quantise(black_frame(coloured, colour_in(coloured, _HIGHLIGHT)), coloured)

    def draw(frame: Separated) -> Pixels:
        plain = convert(frame.pixels, kind, coloured)
        tinted = cv2.addWeighted(plain, 1 - _HIGHLIGHT_OPACITY, tint, _HIGHLIGHT_OPACITY, 0)
        drawn = _through_mask(tinted.ravel(), plain, frame, coloured)
        # A frame with tracks has a mask, so this is a copy.
        draw_tracks(drawn, coloured, frame.tracks)
        return drawn

    return View(coloured, draw)


def _side_by_side_view(kind: FrameFormat, lossless: bool) -> View:
    """Input, background and foreground."""
    foreground = _foreground_view(kind, lossless).draw
    even = replace(kind, chroma_shift=(0, 0)) if kind.width % 2 else kind

    def draw(frame: Separated) -> Pixels:
        parts = (frame.pixels, _background(frame), foreground(frame))
        planes = zip(*(even.planes(convert(part, kind, even)) for part in parts), strict=True)
        return np.concatenate([np.hstack(row).ravel() for row in planes])

    return View(even.resized(3 * kind.width, kind.height), draw)


def _residual_view(kind: FrameFormat) -> View:
    """|frame - background| in grey: the largest over the channels."""
    grey = replace(kind.as_mask(), bits=kind.bits)
    if kind.levels is not None:
        grey = replace(grey, levels=(0.0, kind.white - kind.black))

    def draw(frame: Separated) -> Pixels:
        planes = kind.planes(cv2.absdiff(frame.pixels, _background(frame)).ravel())
        largest: Pixels = np.maximum.reduce([resize(plane, planes[0].shape) for plane in planes])
        return largest.ravel()

    return View(grey, draw)


def view(name: str, kind: FrameFormat, lossless: bool = False) -> View:
    match name:
        case "input":
            return View(kind, lambda frame: frame.pixels)
        case "background":
            return View(kind, _background)
        case "foreground":
            return _foreground_view(kind, lossless)
        case "mask":
            return View(kind.as_mask(), lambda frame: frame.mask.ravel())
        case "overlay":
            return _overlay_view(kind)
        case "side-by-side":
            return _side_by_side_view(kind, lossless)
        case "residual":
            return _residual_view(kind)
        case "alpha":
            cut_out = _foreground_view(kind, lossless=False).draw
            return View(kind, lambda frame: np.concatenate([cut_out(frame), frame.mask.ravel()]))
    raise KeyError(name)
