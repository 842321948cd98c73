"""The stage for objects, as the loop runs it: from each frame's result to events and tracks."""

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, Protocol

from rpca_cli.media.frames import Frame, Mask, Timing
from rpca_cli.objects.animals import FrameBlobs, follow_animals
from rpca_cli.objects.arenas import blobs_by_arena
from rpca_cli.objects.events import EventDetector, EventListener
from rpca_cli.objects.motion import MotionMeter, Observation, WorkingFrame
from rpca_cli.objects.numbering import ArenaMatch, Numbering
from rpca_cli.objects.paths import PathLog
from rpca_cli.objects.points import TrackPoint
from rpca_cli.pipeline.clip import Clip
from rpca_cli.pipeline.regions import arenas_of, zone_masks
from rpca_cli.pipeline.results import FrameResult, Needs, TrackedFrame
from rpca_cli.pipeline.spool import Spool
from rpca_cli.progress import Progress
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.objects import EventParameters, TrackParameters
from rpca_cli.settings.video import Settings

# With --animals, so many blobs of a frame are kept for each animal and its pieces.
_BLOBS_PER_ANIMAL = 3
# And so many more for scraps.
_SPARE_BLOBS = 8


class ObjectListener(EventListener, Protocol):
    """The part of a sink that the stage sees."""

    def on_observation(self, observation: Observation) -> None:
        """What events are judged from: one for every frame, in order."""

    def on_tracks(self, frame: TrackedFrame) -> None:
        """Every frame in order, if any sink needs tracks. With --animals, they come at the end."""


class ObjectStage:
    """Finds events in every job, and tracks if a sink needs them.

    Args:
        clip: The input.
        settings: The job's options.
        needs: What the sinks will ask for. It changes no result.
        listeners: Are told what is found.
        scratch: An empty file, in which --animals keeps each frame's blobs until the end.
        progress: Is told how far the animals have been followed.
        is_part: Whether this is a share of a video, whose events are found again in the join.

    Attributes:
        detector: Has the events.
        warnings: For the user.
    """

    def __init__(
        self,
        clip: Clip,
        settings: Settings,
        needs: Needs,
        listeners: Sequence[ObjectListener],
        scratch: BinaryIO | None,
        progress: Progress,
        is_part: bool = False,
    ) -> None:
        self._clip = clip
        self._settings = settings
        self._needs = needs
        self._listeners = listeners
        self._parameters = TrackParameters()
        self._grids = Grids(clip.format)
        self._meter = MotionMeter(self._grids, EventParameters())
        self._latest: WorkingFrame | None = None
        self.detector = EventDetector(settings, clip.format, listeners, is_part)

        original = clip.source.format
        self._arenas = arenas_of(settings, original, clip.format) if needs.tracks else []
        self._numbering = Numbering(max(1, len(self._arenas)), self._parameters)
        self._spool = Spool(scratch, clip, needs.replay, progress) if scratch else None
        zones = zone_masks(settings, original)
        self._paths = PathLog(zones, self._parameters, settings.measures_animals)
        self.warnings: list[str] = []

    @property
    def paths(self) -> PathLog | None:
        """Each id's totals, if a sink needs tracks."""
        return self._paths if self._needs.tracks else None

    def with_tracks(self, results: Iterable[FrameResult]) -> Iterator[FrameResult]:
        """One window's results, each held until it is known which of its objects get an id."""
        if not self._needs.tracks or self._spool is not None:
            yield from results
            return
        waiting: deque[tuple[FrameResult, list[ArenaMatch]]] = deque()
        for result in results:
            time, blobs, is_break = self._blobs(result, self._parameters.most_objects)
            if is_break:
                self._numbering.interrupt()
            waiting.append((result, self._numbering.update(time, blobs)))
            if len(waiting) == self._parameters.confirming_frames:
                yield self._numbered(*waiting.popleft())
        while waiting:
            yield self._numbered(*waiting.popleft())

    def update(self, result: FrameResult) -> None:
        """Take the next frame, after the sinks have had it."""
        self._find_events(result)
        if self._spool is not None:
            most = _BLOBS_PER_ANIMAL * (self._settings.animals or 0) + _SPARE_BLOBS
            self._spool.add(result, self._blobs(result, most))
        elif self._needs.tracks:
            self._report_tracks(result.timing, result.tracks, result.frame, result.mask)

    def finish(self) -> None:
        """After the last frame: end the last events, and follow the animals."""
        self._observe(self._meter.flush())
        self.detector.finish()
        if self._spool is None or not self._spool.frames:
            return
        animals = follow_animals(
            self._spool.blobs,
            self._spool.frames,
            max(1, len(self._arenas)),
            self._settings.animals or 1,
            self._parameters,
        )
        self.warnings += animals.warnings
        with contextlib.closing(self._spool.pictures()) as pictures:
            for index, (timing, frame, mask) in enumerate(pictures):
                self._report_tracks(timing, animals.points(index), frame, mask)
        for id, arena in enumerate(animals.arenas, 1):
            if id not in self._paths.paths:
                self._paths.not_found[id] = arena

    def _is_break(self, result: FrameResult) -> bool:
        number = result.timing.number
        is_cut = result.window.after_cut and number == result.window.first
        return is_cut or self._clip.source.follows_gap(number)

    def _find_events(self, result: FrameResult) -> None:
        number, time, duration = result.timing
        observation = Observation(
            number,
            float(time),
            float(duration),
            detections=[],
            is_break=self._is_break(result),
            is_gap=self._clip.source.follows_gap(number),
            counts_all=self._settings.any_foreground or result.window.model.is_moving,
        )
        prediction = result.prediction
        # A part begins with a window, and must measure what a whole run does.
        if number == result.window.first or observation.is_break or prediction.ignored:
            self._observe(self._meter.flush())
            self._latest = None
        if prediction.ignored:
            self._observe([observation])
            return
        if result.frame.is_repeat and self._latest is not None:
            self._latest = self._latest._replace(observation=observation, is_repeat=True)
        else:
            pixels = self._grids.working_of(result.frame.studied)
            self._latest = WorkingFrame(
                observation, pixels, prediction.background, result.working_mask, prediction.shake
            )
        self._observe(self._meter.update(self._latest))

    def _observe(self, observations: Iterable[Observation]) -> None:
        for observation in observations:
            for listener in self._listeners:
                listener.on_observation(observation)
            self.detector.update(observation)

    def _blobs(self, result: FrameResult, most: int) -> FrameBlobs:
        if self._spool is None and len(result.boxes) > most and not self.warnings:
            self.warnings.append(
                f"Some frames hold over {most} objects, and only the largest are followed. "
                "Use --min-area or --roi."
            )
        blobs = blobs_by_arena(result.frame.studied, result.mask, result.boxes, self._arenas, most)
        return FrameBlobs(float(result.timing.time), blobs, self._is_break(result))

    def _numbered(self, result: FrameResult, matches: list[ArenaMatch]) -> FrameResult:
        result.tracks = self._numbering.points(matches)
        return result

    def _report_tracks(
        self, timing: Timing, points: list[TrackPoint], frame: Frame | None, mask: Mask | None
    ) -> None:
        """`points` are in the frame's pixels, which --scale makes fewer than the input's."""
        source = self._clip.source
        in_input = points
        if self._settings.scale < 1:
            across = source.format.width / self._clip.format.width
            down = source.format.height / self._clip.format.height
            in_input = [point._replace(pose=point.pose.scaled(across, down)) for point in points]
        self._paths.add_frame(timing, in_input, source.follows_gap(timing.number))
        tracked = TrackedFrame(timing, in_input, points, frame, mask)
        for listener in self._listeners:
            listener.on_tracks(tracked)
