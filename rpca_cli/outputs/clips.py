"""A video of each event: the input's own pictures and sound."""

import contextlib
import itertools
from collections.abc import Generator, Sequence
from pathlib import Path

from rpca_cli.media.frames import Frame
from rpca_cli.media.source import Faults, Source, Stretch
from rpca_cli.media.writing.excerpts import colours_of, copy_excerpt, finish_excerpt
from rpca_cli.media.writing.sound import sound_of
from rpca_cli.media.writing.videos import Encoding, VideoWriter
from rpca_cli.objects.events import Event
from rpca_cli.outputs.events import RecordingSink, stretches_in
from rpca_cli.outputs.sink import Findings, as_os_errors
from rpca_cli.outputs.store.ownership import CLIPS
from rpca_cli.progress import Progress
from rpca_cli.signals import stop_if_told

# Skipping reads the packets of all earlier frames, each of which costs about this share of
# decoding it, and then decodes from a key frame, about this many frames early.
_SKIPPING_COST, _KEY_INTERVAL = 0.01, 250
_NO_CLIPS = (
    "There are no clips, because there are no events. Try a shorter --min-event, or "
    "--any-foreground."
)
_NO_SOUND = "Clips are silent where --fps, or a clock that was reset, would put sound out of step."


class ClipsSink(RecordingSink):
    # A folder, whose files are named only when the events are known.
    file = CLIPS

    def summarise(self, findings: Findings) -> None:
        report, events, run = findings.report, findings.events, self.run
        with run.stopwatch.stage("encode"):
            threads = report["settings"]["threads"]
            report["warnings"] += write_clips(
                run.folder, run.source, events, threads, run.progress, self.settings.even
            )
        report["files"].remove(CLIPS)
        report["files"][:0] = [event["clip"] for event in events]
        if not events and report["motion"]["frames_with_motion"]:
            report["warnings"].append(_NO_CLIPS)


def write_clips(
    folder: Path,
    source: Source,
    events: Sequence[Event],
    threads: int,
    progress: Progress,
    even: bool = False,
) -> list[str]:
    """Each event gets the name of its `clip`. Returns warnings."""
    digits, to_encode = max(4, len(str(len(events)))), []
    must_pad = even and (source.format.width % 2 or source.format.height % 2)
    with as_os_errors():
        for number, event in enumerate(events, 1):
            minutes, second = divmod(max(0, int(event["start"] - source.start_time + 1e-6)), 60)
            hour, minute = divmod(minutes, 60)
            event["clip"] = f"{CLIPS}/{number:0{digits}}_{hour:02}h{minute:02}m{second:02}s.mp4"
            (folder / CLIPS).mkdir(exist_ok=True)
            stretches = stretches_in(source, event)
            if (
                must_pad
                or len(stretches) > 1
                or not copy_excerpt(stretches[0], folder / event["clip"])
            ):
                to_encode.append(event)
            progress("cutting clips", number - len(to_encode), len(events))
        is_muted, encoding = False, Encoding(threads, even=even, colours=colours_of(source))
        with contextlib.closing(_encoded(folder, source, to_encode, encoding)) as encoded:
            for done, event in enumerate(encoded, len(events) - len(to_encode) + 1):
                is_muted |= not _finish(folder / event["clip"], stretches_in(source, event))
                progress("cutting clips", done, len(events))
    return [_NO_SOUND] if is_muted else []


def _silent(clip: Path) -> Path:
    return clip.with_suffix(".silent.mp4")


def _finish(clip: Path, stretches: list[Stretch]) -> bool:
    """False if there is sound that had to be left out."""
    loud = [each.source for each in stretches if sound_of(each.source)]
    in_sync = all(each.keeps_times for each in loud)
    finish_excerpt(_silent(clip), stretches, clip, with_sound=in_sync)
    _silent(clip).unlink()
    return in_sync


def _encoded(
    folder: Path, source: Source, events: list[Event], encoding: Encoding
) -> Generator[Event]:
    """Each event, once its pictures are written. An encoder is large, so one works at a time."""
    for lane in _lanes(events):
        with contextlib.closing(_frames_for(source, lane)) as frames:
            for event in lane:
                writer = VideoWriter(_silent(folder / event["clip"]), source.format, encoding)
                with contextlib.ExitStack() as cleanup:
                    cleanup.callback(writer.abandon)
                    for frame in frames:
                        writer.write(frame.pixels, frame.timing)
                        if frame.timing.number >= event["last_frame"]:
                            break
                    else:
                        raise source.lost_frame(event["last_frame"])
                    writer.finish()
                yield event


def _lanes(events: list[Event]) -> list[list[Event]]:
    """Padded events may share frames. Those of a lane do not, and one reading serves them."""
    lanes: list[list[Event]] = []
    for event in events:
        free = (lane for lane in lanes if lane[-1]["last_frame"] < event["first_frame"])
        if (lane := next(free, None)) is None:
            lanes.append(lane := [])
        lane.append(event)
    return lanes


def _frames_for(source: Source, events: list[Event]) -> Generator[Frame]:
    """The events' frames. Long stretches between them are skipped where that works."""
    position, may_skip = 0, True
    frames = source.lazy_frames(Faults(), events[0]["first_frame"])
    try:
        for index, event in enumerate(events):
            first, peeked = event["first_frame"], []
            if index and may_skip and first - position > _KEY_INTERVAL + _SKIPPING_COST * first:
                later = source.lazy_frames(Faults(), first)
                peeked = list(itertools.islice(later, 1))
                if peeked and peeked[0].timing.number > position:
                    frames, later = later, frames
                else:
                    may_skip, peeked = len(source.pieces) > 1, []
                later.close()
            remaining = itertools.chain(peeked, frames)
            while position <= event["last_frame"] and (frame := next(remaining, None)):
                stop_if_told()
                position = frame.timing.number + 1
                if frame.timing.number >= first:
                    yield frame
    finally:
        frames.close()
