"""For editors: a soft matte, and ProRes 4444 with that alpha, the sound and the timecode."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import cv2
import numpy as np

from rpca_cli.media.colour import convert, quantise
from rpca_cli.media.frames import FrameFormat, Image, Pixels, Timing
from rpca_cli.media.source import stretches_of
from rpca_cli.media.writing.excerpts import colours_of, finish_excerpt
from rpca_cli.media.writing.sound import sound_of
from rpca_cli.media.writing.videos import Encoding, VideoWriter, as_prores, join_videos
from rpca_cli.outputs.sink import Findings, PartResult, Run, Sink, as_os_errors
from rpca_cli.outputs.store.ownership import SILENT_PRORES
from rpca_cli.pipeline.queues import WriterThread
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.results import FrameResult, Needs
from rpca_cli.separation.grids import black_frame
from rpca_cli.separation.matting import Matter, Patch
from rpca_cli.settings.video import Settings

# Measured, in bytes a pixel, for an object that fills the frame.
_SCRATCH = 170
# In frames. Patches are floats, so a long queue of them would outweigh the frames themselves.
_MOST_LAG = 2
# In pixels. Colours go on beyond an edge for one block of ProRes, or black would ring into it.
_BLEED = 8
_FROM_STREAM = "foreground_prores.mov has no sound or timecode: those are read only from a file."
_OUT_OF_STEP = (
    "foreground_prores.mov is silent, because --fps, or a clock that was reset, would put sound "
    "out of step."
)
_TOO_DEEP = "foreground_prores.mov has 10 bits a sample, the most that FFmpeg encodes in ProRes."


class _Mattes:
    """Solves each frame once, for both sinks."""

    def __init__(self, run: Run, settings: Settings) -> None:
        self.matter = Matter(run.format, allowed_area(settings, run.source.format, run.format))
        self._stopwatch = run.stopwatch
        self._latest: tuple[int, list[Patch]] = -1, []

    def of(self, result: FrameResult) -> list[Patch]:
        number, patches = self._latest
        if number != result.timing.number:
            with self._stopwatch.stage("mask"):
                if result.boxes:
                    patches = self.matter.patches(
                        result.frame.pixels, result.background, result.mask
                    )
                else:
                    patches = []
                    self.matter.forget()
            self._latest = result.timing.number, patches
        return patches


class _SoftSink(Sink, abc.ABC):
    """Draws each frame's patches on an empty picture, and encodes that on a thread of its own."""

    turn, can_join = 0, True
    _format: FrameFormat
    _empty: Pixels

    @abc.abstractmethod
    def _open_writer(self) -> VideoWriter:
        """Also sets `_format` and `_empty`."""

    @abc.abstractmethod
    def _draw(self, patch: Patch, picture: Pixels) -> None: ...

    def open(self) -> None:
        run = self.run
        self._mattes: _Mattes = run.shared.setdefault("mattes", _Mattes(run, self.settings))
        with as_os_errors():
            self._writer = self._open_writer()
        run.cleanup.callback(self._writer.abandon)
        self._queue = WriterThread(self._encode, min(run.queue_depth, _MOST_LAG))
        run.cleanup.callback(self._queue.stop)

    def on_frame(self, result: FrameResult) -> None:
        self._queue.put((self._mattes.of(result), result.timing))

    def _encode(self, item: tuple[list[Patch], Timing]) -> None:
        patches, timing = item
        with self.run.stopwatch.stage("encode"), as_os_errors():
            # The writer knows a repeated array, and does not encode it again.
            picture = self._empty.copy() if patches else self._empty
            for patch in patches:
                self._draw(patch, picture)
            self._writer.write(picture, timing)

    def close(self, findings: Findings) -> None:
        self._queue.drain()
        with self.run.stopwatch.stage("encode"), as_os_errors():
            self._writer.finish()

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        times = [Fraction(part.notes["first"][1]) for part in parts]
        with as_os_errors():
            pieces = [part.folder / self.file for part in parts]
            join_videos(pieces, [time - times[0] for time in times], self.path)

    def _draw_alpha(self, patch: Patch, samples: Pixels) -> Image:
        plane = samples.reshape(self._format.height, self._format.width)
        plane[patch.window] = quantise(patch.alpha * self._format.peak, self._format)
        return plane[patch.window]


class MatteSink(_SoftSink):
    """Alpha as a grey video, at the input's depth."""

    file, needs = "matte.mkv", Needs(videos=1, scratch=_SCRATCH)

    def _open_writer(self) -> VideoWriter:
        layout = self.run.format
        self._format = replace(layout.as_mask(), bits=min(layout.bits, 16))
        self._empty = np.zeros(self._format.size, self._format.dtype)
        return VideoWriter(self.path, self._format, Encoding(self.run.encoder_threads))

    def _draw(self, patch: Patch, picture: Pixels) -> None:
        self._draw_alpha(patch, picture)


class ProResSink(_SoftSink):
    """The objects in their own colours, with straight alpha."""

    # Its four planes of 16 bits are as large as five frames of 4:2:0.
    file, needs = "foreground_prores.mov", Needs(videos=5, scratch=_SCRATCH)

    def _open_writer(self) -> VideoWriter:
        run = self.run
        self._format = layout = as_prores(run.format)
        clear = np.zeros(layout.width * layout.height, layout.dtype)
        self._empty = np.concatenate([quantise(black_frame(layout), layout), clear])
        tags = colours_of(run.source) if run.source.can_reread else None
        encoding = Encoding(run.encoder_threads, colours=tags, is_prores=True)
        return VideoWriter(self.path, layout, encoding)

    def _draw(self, patch: Patch, picture: Pixels) -> None:
        alpha = self._draw_alpha(patch, picture[self._format.size :])
        square = np.ones((2 * _BLEED + 1,) * 2, np.uint8)
        near = cv2.dilate(alpha, square) > 0
        size = alpha.shape[::-1]
        source, target = self._mattes.matter.format.resized(*size), self._format.resized(*size)
        colours = convert(patch.colours.ravel(), source, target).clip(0, int(target.peak))
        for plane, own in zip(self._format.planes(picture), target.planes(colours), strict=True):
            np.copyto(plane[patch.window], own, where=near)

    def summarise(self, findings: Findings) -> None:
        """Only now is it known which stretch of which files was read, and if its clock was true."""
        source, span = self.run.source, findings.report["input"]
        warnings: list[str] = findings.report["warnings"]
        if source.format.bits > as_prores(source.format).bits:
            warnings.append(_TOO_DEEP)
        if not source.can_reread:
            warnings.append(_FROM_STREAM)
            return
        frames = range(span["first_frame"], span["first_frame"] + span["frames"])
        start = span["start_time"]
        stretches = stretches_of(source, frames, start, start + span["duration"])
        in_step = all(each.source.keeps_times for each in stretches if sound_of(each.source))
        if not in_step:
            warnings.append(_OUT_OF_STEP)
        silent = self.path.replace(self.path.with_name(SILENT_PRORES))
        with self.run.stopwatch.stage("encode"), as_os_errors():
            finish_excerpt(silent, stretches, self.path, with_sound=in_step)
        silent.unlink()
