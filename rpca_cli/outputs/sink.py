"""What an output is: a sink that declares its files and its needs, and is shown every result."""

import contextlib
import functools
import operator
import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import av

from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.source import Source
from rpca_cli.objects.events import Event
from rpca_cli.objects.motion import Observation
from rpca_cli.objects.paths import PathLog
from rpca_cli.objects.verdicts import Mover
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import Stage
from rpca_cli.pipeline.results import FrameResult, Needs, TrackedFrame, WindowResult
from rpca_cli.progress import Progress, Stopwatch, no_progress
from rpca_cli.settings.video import DEFAULT_OUTPUTS, OUTPUTS, Settings

Report = dict[str, Any]


@dataclass
class Run:
    """What a job's sinks share."""

    # Where to write. Its files are published together, once the job has succeeded.
    stage: Stage
    source: Source
    # The layout of the frames that results have.
    format: FrameFormat
    stopwatch: Stopwatch
    # Whatever is entered here is closed when the job ends, well or badly.
    cleanup: contextlib.ExitStack
    progress: Progress = no_progress
    # How far an encoder may lag, in frames, and its threads.
    queue_depth: int = 0
    encoder_threads: int = 1
    # Set for a share of a video, whose files are joined with others' later.
    is_part: bool = False
    # Work that several sinks need, by a name of their choice, so that it is done once.
    shared: dict[str, Any] = field(default_factory=dict)
    # As they were given.
    inputs: Sequence[Path] = ()
    # By the input's header, which may be wrong. 0 if it does not say.
    expected_frames: int = 0

    @property
    def folder(self) -> Path:
        return self.stage.partial


@dataclass
class Findings:
    """What is known once every frame is separated. Sinks add to it as they close."""

    report: Report
    events: list[Event] = field(default_factory=list)
    # Pairs of a time and the share of the frame that is foreground.
    curve: list[tuple[float, float]] = field(default_factory=list)
    # For the page: JPEGs by their titles.
    pictures: dict[str, bytes] = field(default_factory=dict)
    # Stretches of motion that are no event, each with its `cause`.
    dismissed: list[Event] = field(default_factory=list)
    # None unless a sink needs tracks.
    paths: PathLog | None = None


class PartResult(NamedTuple):
    folder: Path
    report: Report
    notes: dict[str, Any]


class Sink:
    """One output. To add another, subclass this and name the class in `settings.video.OUTPUTS`.

    A job calls `open`, then `on_frame` and `on_window` in order, then `close` and `summarise`.

    Args:
        name: The word for it in `--outputs`.
        settings: The job's options.
    """

    needs = Needs()
    # The file that it writes, if there is just one. rpca replaces no file that it did not write.
    file = ""
    # Sinks close from the lowest turn up, so that one can use what another has found.
    turn = 1
    # Whether `join` can make its files from those of a video's parts.
    can_join = False

    def __init__(self, name: str, settings: Settings) -> None:
        self.name, self.settings = name, settings

    def files(self, frame_format: FrameFormat) -> list[str]:
        """The names that it will write. Any that only the results decide go in the report later."""
        return [self.file] if self.file else []

    def check(self, is_stream: bool) -> None:
        """Raise UsageError if it cannot be made of such an input. Nothing has been read yet."""

    def attach(self, run: Run) -> None:
        self.run, self.path = run, run.folder / self.file

    def open(self) -> None:
        """Before the first frame."""

    def on_frame(self, result: FrameResult) -> None:
        """Ask here, and on this thread, for what is needed of the result."""

    def on_tracks(self, frame: TrackedFrame) -> None:
        """Every frame in order, if any sink needs tracks. With --animals, they come at the end."""

    def on_observation(self, observation: Observation) -> None:
        """What events are judged from: one for every frame, in order."""

    def on_movers(self, event: Event, number: int, movers: Sequence[Mover]) -> None:
        """What moves in a frame of an event or a dismissed stretch, up to a few seconds late."""

    def on_event(self, event: Event, is_kept: bool) -> None:
        """When an event is over, or proves too short. The next one's movers may have come."""

    def on_window(self, window: WindowResult) -> None:
        """After the window's last frame."""

    def close(self, findings: Findings) -> None:
        """After the last window: finish the files that grew frame by frame."""

    def open_join(self, parts: Sequence[PartResult]) -> None:
        """In place of `open`, when parts are joined. Movers and events follow."""

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        """In place of the frames and windows: make those files from the parts' own."""

    def summarise(self, findings: Findings) -> None:
        """Write what needs the findings of the whole input. A part leaves this step out."""


def sinks_for(settings: Settings) -> list[Sink]:
    """Those that were asked for and those that go with them, in their turns."""
    homes = {name: OUTPUTS[name] for name in settings.outputs}
    if "background" in homes:
        homes["still"] = OUTPUTS["still"]
    if set(DEFAULT_OUTPUTS) <= set(homes):
        homes["panorama"] = OUTPUTS["panorama"]
    if settings.animals is not None:
        homes |= {} if "boxes" in homes else {"tracks": OUTPUTS["tracks"]}
    if settings.measures_animals:
        homes["animals"] = "animals:AnimalsSink"
    if settings.save_model is not None:
        homes["model"] = "scene:ModelSink"
    sinks = [
        pkgutil.resolve_name(home if "." in home else f"{__package__}.{home}")(name, settings)
        for name, home in homes.items()
    ]
    return sorted(sinks, key=lambda sink: sink.turn)


def needs_of(sinks: Iterable[Sink]) -> Needs:
    return functools.reduce(operator.or_, (sink.needs for sink in sinks))


def declared_files(sinks: Iterable[Sink], frame_format: FrameFormat) -> list[str]:
    return [*(name for sink in sinks for name in sink.files(frame_format)), REPORT]


@contextlib.contextmanager
def as_os_errors() -> Iterator[None]:
    """PyAV has classes of its own for some system errors, a full disk among them."""
    try:
        yield
    except av.FFmpegError as error:
        raise OSError(error.errno, error.strerror) from None


def open_table(run: Run, path: Path, header: str) -> TextIO:
    """A CSV file that grows with the frames, and is closed with the run."""
    table = run.cleanup.enter_context(path.open("w", encoding="utf-8", newline=""))
    table.write(header)
    return table
