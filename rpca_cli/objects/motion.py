"""Measures which blobs are changing, on the working grid.

Each foreground pixel has a reference: its value when its blob last moved, or else its value in the
frame before. Change adds up against that reference, so the slowest motion is seen in the end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.media.frames import Box, Homography, Image, Indices, Mask, Pixels
from rpca_cli.separation.camera.alignment import warp_plane
from rpca_cli.separation.grids import Grids, extent
from rpca_cli.separation.morphology import dilated
from rpca_cli.settings.objects import EventParameters
from rpca_cli.solvers.base import Array

# Only the largest blobs of a frame are reported, and moving ones before the rest.
_MOST_DETECTIONS = 100
# In pixels: what a blob has just left is looked at within this distance of it.
_WAKE = 3
# Every so many pixels are sampled for the noise. A prime lines up with no pattern.
_NOISE_STRIDE = 97
# A blob of which this share has changed is no resting object with a snowflake in front of it.
_MOSTLY = 0.5
# In pixels. Motion is measured in an object's own pixels, so none is too thin to have any.
_LEAST_SPECK_SIDE = 3
# In pixels: the side of the cells over which a frame's light is averaged.
_LIGHT_CELL = 16
# Slow motion is judged as it plays, at no more than this many frames a second.
FASTEST_RATE = 120


class Detection(NamedTuple):
    """One blob of the working grid, in the frame's own pixels.

    Attributes:
        box, x, y, area: Its box, its centroid and its area.
        contrast: Its mean distance from the background, where black to white is 1.
        is_moving: Whether enough of its pixels have changed. None in a first frame.
        brightness: Its mean luma less the background's, in the same unit.
        is_thin: Whether it is thin enough to be a speck or a thread.
        is_beyond_view: Whether it lies mostly in the strip that a displaced camera has uncovered,
            where the background is unknown.
        is_glint: Whether it is only a bright change within a blob that is otherwise at rest.
    """

    box: Box
    x: float
    y: float
    area: float
    contrast: float
    is_moving: bool | None = True
    brightness: float = 0.0
    is_thin: bool = False
    is_beyond_view: bool = False
    is_glint: bool = False

    @property
    def is_certain(self) -> bool:
        """Whether it is moving, and of no kind that can be dismissed."""
        return bool(self.is_moving) and not self.is_thin and not self.is_beyond_view


class Observation(NamedTuple):
    """All that the event detector knows of a frame.

    Attributes:
        number, time, duration: The frame's timing, in seconds.
        detections: None for a frame between two looks, in which motion went on.
        is_break: Whether it follows a cut or a gap, so that nothing goes on from the last frame.
        is_gap: Whether it follows a gap, which not even an event's padding crosses.
        counts_all: Whether every blob is an event, moving or not.
    """

    number: int
    time: float
    duration: float
    detections: list[Detection] | None
    is_break: bool = False
    is_gap: bool = False
    counts_all: bool = False


class WorkingFrame(NamedTuple):
    """A frame on the working grid.

    Attributes:
        observation: What is known of it before it is looked at.
        pixels, background: The frame, and what the model expects it to show.
        foreground: 255 on objects, or None if there are none. It is read only in a look.
        shake: The camera's displacement, if it has one.
        is_repeat: Whether it differs from the frame before by no more than noise.
    """

    observation: Observation
    pixels: Pixels
    background: Pixels
    foreground: Mask | None
    shake: Homography | None = None
    is_repeat: bool = False


class _Reference(NamedTuple):
    """What a frame is compared with. It is never changed, so a look can be taken back."""

    frame: WorkingFrame
    detections: list[Detection]
    # The sorted indices of the blobs' pixels. The other arrays have an entry for each.
    pixels: Indices
    values: Array
    lighting: Array
    # When each began to differ from its value. Infinite if it does not.
    changed_at: Array

    @property
    def has_certain_motion(self) -> bool:
        return any(blob.is_certain for blob in self.detections)


def frames_per_look(rate: float, parameters: EventParameters) -> int:
    """Within an event, the frames whose numbers are multiples of this are looked at."""
    return max(1, round(parameters.look_seconds * min(rate, FASTEST_RATE)))


class MotionMeter:
    """Is shown every frame in order, and gives an observation of each, up to two looks late.

    While something too thick to be dismissed is moving, only a few frames a second are looked at.
    Once a look finds none, the frames since the last look but one are measured after all.

    Args:
        grids: The frames' sizes.
        parameters: The thresholds.
    """

    def __init__(self, grids: Grids, parameters: EventParameters) -> None:
        self._grids = grids
        self._parameters = parameters
        self._stride = frames_per_look(float(grids.full.rate), parameters)
        diagonal = math.hypot(*grids.shape)
        side = max(_LEAST_SPECK_SIDE, round(parameters.speck_size * diagonal))
        self._speck = np.ones((side, side), np.uint8)
        self._enough_pixels = (parameters.moved_size * diagonal) ** 2
        self._reference: _Reference | None = None
        self._is_running = False
        # The frames since the reference, and the look among them that has yet to be confirmed.
        self._waiting: list[WorkingFrame] = []
        self._look: _Reference | None = None

    def update(self, frame: WorkingFrame) -> Iterator[Observation]:
        self._waiting.append(frame)
        if not self._is_running:
            yield from self._measure_waiting()
        elif frame.observation.number % self._stride == 0:
            look = self._measure(frame, self._look or self._reference)
            if look.has_certain_motion:
                yield from self._confirm_look()
                self._look = look
            else:
                yield from self._measure_waiting()

    def flush(self) -> Iterator[Observation]:
        """The frames that still wait. The next frame is compared with none."""
        yield from self._measure_waiting()
        self._reference = None
        self._is_running = False

    def _confirm_look(self) -> Iterator[Observation]:
        if self._look is None:
            return
        while (frame := self._waiting.pop(0)) is not self._look.frame:
            yield frame.observation._replace(detections=None)
        yield frame.observation._replace(detections=self._look.detections)
        self._reference = self._look

    def _measure_waiting(self) -> Iterator[Observation]:
        self._look = None
        while self._waiting:
            frame = self._waiting.pop(0)
            self._reference = self._measure(frame, self._reference)
            self._is_running = self._stride > 1 and self._reference.has_certain_motion
            yield frame.observation._replace(detections=self._reference.detections)

    def _measure(self, frame: WorkingFrame, reference: _Reference | None) -> _Reference:
        """Find a frame's blobs, and what the next frame is to be compared with."""
        if reference and frame.is_repeat and _follows(frame, reference.frame):
            still = [
                blob._replace(is_moving=False) for blob in reference.detections if not blob.is_glint
            ]
            return reference._replace(frame=frame, detections=still)
        foreground = frame.foreground
        if foreground is None or not foreground.any():
            nothing = np.empty(0, np.intp)
            return _Reference(frame, [], nothing, nothing, nothing, nothing)

        blobs = _Blobs(foreground, reference.pixels if reference else None)
        samples = self._samples_of(blobs.pixels)
        values = frame.pixels.take(samples).astype(np.float32)
        background = frame.background.take(samples).astype(np.float32)
        residuals = values - background
        contrasts = blobs.means(np.abs(residuals).max(axis=0))
        lighting = self._lighting(frame, blobs.pixels)
        if reference is None:
            never = np.full(len(blobs.pixels), np.inf)
            held = _Reference(frame, [], blobs.pixels, values, lighting, never)
        else:
            held = self._recall(reference, blobs.pixels, samples, lighting)
        limits = self._limits(frame, blobs, contrasts)
        has_changed = self._change(values, lighting, held) > limits
        time = frame.observation.time
        changed_at = np.where(has_changed, np.minimum(held.changed_at, time), np.inf)

        # A bright change must last, or a snowflake would move the car that it falls in front of.
        is_lasting = has_changed & (values[0] < np.minimum(background[0], held.values[0]) + limits)
        is_lasting |= changed_at <= time - self._parameters.glint_seconds
        enough = np.minimum(self._parameters.moved_share * blobs.areas, self._enough_pixels)
        is_moving = blobs.sums(is_lasting) >= enough
        is_moving |= blobs.sums(has_changed) >= _MOSTLY * blobs.areas
        brightness = blobs.means(residuals[0])
        detections = self._detections(frame, blobs, contrasts, is_moving, brightness)
        is_renewed = is_moving[blobs.labels]
        is_glint = has_changed & ~is_lasting & ~is_renewed & blobs.is_foreground
        if np.count_nonzero(is_glint) >= self._enough_pixels:
            detections += self._glints(
                frame, blobs.pixels[is_glint], residuals.compress(is_glint, axis=1)
            )
        if reference is None:
            detections = [blob._replace(is_moving=None) for blob in detections]

        is_kept = blobs.is_foreground | ~is_renewed
        return _Reference(
            frame,
            detections,
            blobs.pixels[is_kept],
            np.where(is_renewed, values, held.values).compress(is_kept, axis=1),
            np.where(is_renewed, lighting, held.lighting).compress(is_kept, axis=1),
            np.where(is_renewed, np.inf, changed_at)[is_kept],
        )

    def _glints(self, frame: WorkingFrame, pixels: Indices, residuals: Array) -> list[Detection]:
        """What is bright and passes in front of a blob at rest, as blobs of its own."""
        mask = np.zeros(self._grids.shape, np.uint8)
        mask.ravel()[pixels] = 255
        blobs = _Blobs(mask, None)
        contrasts = blobs.means(np.abs(residuals).max(axis=0))
        is_moving = blobs.areas >= self._enough_pixels
        found = self._detections(frame, blobs, contrasts, is_moving, blobs.means(residuals[0]))
        return [blob._replace(is_glint=True) for blob in found if blob.is_moving]

    def _samples_of(self, pixels: Indices) -> Indices:
        """Channels by pixels: where each one's samples are in a flat 4:2:0 or grey frame."""
        height, width = self._grids.shape
        if self._grids.working.channels == 1:
            return pixels[None]
        rows, columns = _rows_and_columns(pixels, width)
        blue = height * width + (rows >> 1) * (width >> 1) + (columns >> 1)
        return np.stack([pixels, blue, blue + height * width // 4])

    def _recall(
        self, reference: _Reference, pixels: Indices, samples: Indices, lighting: Array
    ) -> _Reference:
        """The reference for these pixels. Those that are new to it have the last frame's values."""
        values = reference.frame.pixels.take(samples).astype(np.float32)
        # An object that has only just come would pass for light in the mean around it.
        before = reference.frame.background.take(pixels) - np.float32(self._grids.zeros[0])
        lighting = np.stack([np.maximum(before, 1), lighting[1]])
        changed_at = np.full(len(pixels), np.inf)
        if len(reference.pixels):
            places = np.searchsorted(reference.pixels, pixels).clip(max=len(reference.pixels) - 1)
            is_held = reference.pixels[places] == pixels
            values = np.where(is_held, reference.values.take(places, axis=1), values)
            lighting = np.where(is_held, reference.lighting.take(places, axis=1), lighting)
            changed_at = np.where(is_held, reference.changed_at.take(places), np.inf)
        return _Reference(reference.frame, [], pixels, values, lighting, changed_at)

    def _lighting(self, frame: WorkingFrame, pixels: Indices) -> Array:
        """At each pixel: the background's luma, and the mean of the frame's around it."""
        height, width = self._grids.shape
        luma = frame.pixels[: height * width].reshape(height, width)
        size = -(-width // _LIGHT_CELL), -(-height // _LIGHT_CELL)
        cells = cv2.resize(luma[::2, ::2], size, interpolation=cv2.INTER_AREA)
        rows, columns = _rows_and_columns(pixels, width)
        around = cells.take(rows * size[1] // height * size[0] + columns * size[0] // width)
        lighting = np.stack([frame.background.take(pixels), around]) - np.float32(
            self._grids.zeros[0]
        )
        return np.asarray(np.maximum(lighting, 1))

    def _change(self, values: Array, lighting: Array, held: _Reference) -> Array:
        """Each pixel's largest change in any channel, beyond what a change of light explains."""
        changes = np.abs(values - held.values)
        black = np.float32(self._grids.zeros[0])
        relit = black + (held.values[0] - black) * lighting / held.lighting
        changes[0] = np.minimum(changes[0], np.abs(values[0] - relit).min(axis=0))
        largest: Array = changes.max(axis=0)
        return largest

    def _limits(self, frame: WorkingFrame, blobs: "_Blobs", contrasts: Array) -> Array:
        """For each pixel, the change that counts."""
        parameters = self._parameters
        luma = slice(0, math.prod(self._grids.shape), _NOISE_STRIDE)
        residuals = np.abs(frame.pixels[luma].astype(np.float32) - frame.background[luma])
        noise = parameters.noise_multiple * float(np.sort(residuals)[len(residuals) // 2])
        # However noisy the frame is, a pixel that an object has just covered has changed.
        floors = np.minimum(max(noise, parameters.least_change), contrasts / 2)
        limits: Array = np.maximum(parameters.pixel_change * contrasts, floors)[blobs.labels]
        return limits

    def _detections(
        self,
        frame: WorkingFrame,
        blobs: "_Blobs",
        contrasts: Array,
        is_moving: Mask,
        brightness: Array,
    ) -> list[Detection]:
        grids = self._grids
        across = grids.full.width / grids.working.width
        down = grids.full.height / grids.working.height
        is_thin = blobs.area_as_thick_as(self._speck) < blobs.areas / 2
        is_beyond_view = np.zeros(blobs.count, bool)
        if frame.shake is not None:
            known = warp_plane(np.ones(grids.shape, np.uint8), frame.shake, outside=0)
            is_beyond_view = blobs.means(known.ravel()[blobs.pixels]) < 1 / 2
        order = np.lexsort((-blobs.areas, ~is_moving))[: min(_MOST_DETECTIONS, blobs.count)]
        boxes = np.rint(blobs.boxes * (across, down, across, down)).astype(int).tolist()
        return [
            Detection(
                box=tuple(boxes[label]),
                x=float(blobs.centroids[label, 0]) * across,
                y=float(blobs.centroids[label, 1]) * down,
                area=float(blobs.areas[label]) * across * down,
                contrast=float(contrasts[label]) / 255,
                is_moving=bool(is_moving[label]),
                brightness=float(brightness[label]) / 255,
                is_thin=bool(is_thin[label]),
                is_beyond_view=bool(is_beyond_view[label]),
            )
            for label in order
            if blobs.areas[label]
        ]


class _Blobs:
    """A foreground's connected parts, each with the pixels that it has just left.

    Without those, an object of one colour could back out of the picture and change no pixel.

    Attributes:
        pixels: Their sorted indices in the frame.
        labels, is_foreground: For each of those, its blob and whether the blob still covers it.
        areas, boxes, centroids: For each blob.
    """

    def __init__(self, foreground: Mask, earlier: Indices | None) -> None:
        window = extent(foreground, _WAKE)
        top = window[0].start
        left = window[1].start
        self._foreground = foreground[window]
        support = self._foreground
        if earlier is not None and len(earlier):
            was_covered = np.zeros(foreground.shape, np.uint8)
            was_covered.ravel()[earlier] = 255
            support = support | (was_covered[window] & dilated(support, _WAKE))
        count, labels = cv2.connectedComponents(support, ltype=cv2.CV_32S)
        self.count = count - 1
        self._within = np.flatnonzero(support > 0)
        rows, columns = _rows_and_columns(self._within, support.shape[1])
        self.pixels = (rows + top) * foreground.shape[1] + columns + left
        self.labels = labels.take(self._within).astype(np.intp) - 1
        # Neighbouring pixels mostly share a label, and whole runs of them are quicker to add up.
        self._run_starts = np.flatnonzero(np.diff(self.labels, prepend=-1))
        self._run_labels = self.labels[self._run_starts]
        self.is_foreground = self._foreground.ravel()[self._within] > 0
        self.areas = self.sums(self.is_foreground)
        self.centroids = np.column_stack([self.means(columns + left), self.means(rows + top)]) + 0.5
        self.boxes = np.empty((self.count, 4), int)
        own = self.labels[self.is_foreground]
        for axis, places in enumerate((columns + left, rows + top)):
            first = np.full(self.count, max(foreground.shape))
            last = np.zeros(self.count, int)
            np.minimum.at(first, own, places[self.is_foreground])
            np.maximum.at(last, own, places[self.is_foreground])
            self.boxes[:, axis] = first
            self.boxes[:, axis + 2] = last + 1 - first

    def sums(self, values: Image) -> Array:
        """For each blob, over all its pixels."""
        runs = np.add.reduceat(values, self._run_starts, dtype=np.float64)
        return np.bincount(self._run_labels, runs, self.count)

    def means(self, values: Image) -> Array:
        """For each blob, over the pixels that it covers."""
        means: Array = self.sums(values * self.is_foreground) / np.maximum(self.areas, 1)
        return means

    def area_as_thick_as(self, shape: Mask) -> Array:
        """For each blob, the area of the parts in which `shape` fits."""
        cores = cv2.erode(self._foreground, shape, borderValue=(0,))
        if not cv2.countNonZero(cores):
            return np.zeros(self.count)
        return self.sums(cv2.dilate(cores, shape).take(self._within) > 0)


def _rows_and_columns(pixels: Indices, width: int) -> tuple[Indices, Indices]:
    """Of flat indices. This is several times as fast as `np.divmod`."""
    rows = pixels // width
    return rows, pixels - rows * width


def _follows(frame: WorkingFrame, earlier: WorkingFrame) -> bool:
    return frame.observation.number == earlier.observation.number + 1
