"""--animals: keeps each frame's bodies until the end, and then gives every animal one id."""

import contextlib
import functools
import pickle
import tempfile
from collections.abc import Iterator

import numpy as np

from rpca_cli.media.frames import Timing
from rpca_cli.media.source import Faults
from rpca_cli.media.video.sources import VideoSource
from rpca_cli.media.writing.videos import Encoding, open_writer
from rpca_cli.outputs.boxes import draw_tracks
from rpca_cli.outputs.sink import Findings, Sink, TrackPoint, as_os_errors
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.separation.animals import Sight, follow_animals, usual_animal
from rpca_cli.separation.blobs import largest_of
from rpca_cli.separation.bodies import Pose, body_of
from rpca_cli.separation.identities import Identities, identify
from rpca_cli.signals import stop_if_told

# The blobs that are kept of a frame: this many for each animal and its pieces, and some for scraps.
_BLOBS_AN_ANIMAL, _SPARE_BLOBS = 3, 8
# The shares of frames, with more bodies than animals or an animal unsure, that get a warning.
_OFTEN_CROWDED, _MOSTLY_UNSURE = 0.25, 0.75


class AnimalsSink(Sink):
    """Writes no file of its own. It closes after the videos, and before the tables of tracks."""

    turn = 0

    def open(self) -> None:
        # With no name, so that nothing is left of it however the run ends.
        self._spool = self.run.cleanup.enter_context(tempfile.TemporaryFile(dir=self.run.folder))  # noqa: SIM115
        self._frames, self._count = 0, self.settings.animals or 1

    def on_frame(self, result: FrameResult) -> None:
        number, window = result.timing.number, result.window
        boxes = largest_of(result.boxes, _BLOBS_AN_ANIMAL * self._count + _SPARE_BLOBS)
        is_cut = window.after_cut and number == window.first
        sight = Sight(
            [body_of(result.frame.studied, result.mask, box) for box in boxes],
            is_cut or self.run.source.follows_gap(number),
        )
        pickle.dump((result.timing, sight), self._spool)
        self._frames += 1

    def _spooled(self) -> Iterator[tuple[Timing, Sight]]:
        self._spool.seek(0)
        for _ in range(self._frames):
            stop_if_told()
            yield pickle.load(self._spool)

    def _sights(self, stage: str) -> Iterator[Sight]:
        for done, (_, sight) in enumerate(self._spooled(), 1):
            self.run.progress(stage, done, self._frames)
            yield sight

    def close(self, findings: Findings) -> None:
        count, warnings = self._count, findings.report["warnings"]
        if (usual := usual_animal(self._sights("measuring"), count)) is None:
            warnings.append("No animal was found, so there are no tracks.")
            return
        tracks = follow_animals(self._sights("following"), self._frames, count, usual)
        identities = identify(tracks)
        findings.animals = functools.partial(self._points, identities)
        is_found = ~np.isnan(identities.poses[..., 0]).all(axis=0)
        sure = identities.is_sure.mean(axis=0)[is_found]
        if not is_found.all():
            warnings.append(
                f"Only {is_found.sum()} of the {count} animals were found. Check --animals; for "
                "one that never moves, give --background."
            )
        if tracks.crowded > _OFTEN_CROWDED * self._frames:
            warnings.append(
                f"{tracks.crowded} of the {self._frames} frames hold more bodies than --animals "
                f"{count}. Check the number, or leave out reflections with --roi."
            )
        if unsure := [str(id) for id, share in enumerate(sure, 1) if 1 - share > _MOSTLY_UNSURE]:
            warnings.append(
                f"In most frames these ids are unseen, touching or unsure: {', '.join(unsure)}. "
                "Check --animals; for one that mostly rests, give --background."
            )
        for name in {"overlay.mp4", "overlay.mkv"} & set(findings.report["files"]):
            with self.run.stopwatch.stage("encode"), as_os_errors():
                self._label(name, identities)

    def _points(self, identities: Identities) -> Iterator[tuple[Timing, list[TrackPoint]]]:
        found = ~np.isnan(identities.poses[..., 0]).all(axis=0)
        poses, is_sure = identities.poses[:, found], identities.is_sure[:, found]
        for at, (timing, _) in enumerate(self._spooled()):
            rows = enumerate(zip(poses[at].tolist(), is_sure[at].tolist(), strict=True), 1)
            yield timing, [TrackPoint(id, Pose(*pose), sure) for id, (pose, sure) in rows]

    def _label(self, name: str, identities: Identities) -> None:
        """The overlay was written before the ids were known, so it is written again."""
        # As it is named in the output folder, since a killed run's leftovers are known by name.
        plain = self.run.folder / ".plain" / name
        plain.parent.mkdir()
        (self.run.folder / name).rename(plain)
        source = VideoSource(plain)
        encoding = Encoding(self.run.encoder_threads, even=self.settings.even)
        writer = open_writer(self.run.folder / name, source.format, encoding)
        self.run.cleanup.callback(writer.abandon)
        with contextlib.closing(source.lazy_frames(Faults())) as frames:
            for frame, (_, points) in zip(frames, self._points(identities), strict=True):
                pixels = frame.pixels.copy()
                draw_tracks(pixels, source.format, [(p.id, np.array(p.pose[-4:])) for p in points])
                writer.write(pixels, frame.timing)
        writer.finish()
        plain.unlink()
        plain.parent.rmdir()
