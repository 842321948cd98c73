"""tracks.csv and tracks_mot.txt: each followed object's pose and speed in each frame."""

import math
from collections.abc import Sequence

from rpca_cli.media.frames import FrameFormat, Timing
from rpca_cli.outputs.following import TrackedSink
from rpca_cli.outputs.sink import Findings, TrackPoint, open_table
from rpca_cli.separation.bodies import Pose

_HEADER = "frame,time,id,x,y,area,angle,speed\n"
_MOT = "tracks_mot.txt"


class TracksSink(TrackedSink):
    """Each frame waits for the next, from which a track's first row takes its speed."""

    file = "tracks.csv"

    def files(self, frame_format: FrameFormat) -> list[str]:
        return [self.file, _MOT]

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)
        self._mot = open_table(self.run, self.run.folder / _MOT, "")
        self._waiting: tuple[Timing, Sequence[TrackPoint]] | None = None
        # Each id's last time and pose.
        self._last: dict[int, tuple[float, Pose]] = {}

    def write(self, timing: Timing, points: Sequence[TrackPoint]) -> None:
        is_gap = self.run.source.follows_gap(timing.number)
        self._flush({} if is_gap else {p.id: (float(timing.time), p.pose) for p in points})
        if is_gap:
            self._last.clear()
        self._waiting = timing, points

    def _flush(self, following: dict[int, tuple[float, Pose]]) -> None:
        if self._waiting is None:
            return
        (number, exact_time, _), points = self._waiting
        time = float(exact_time)
        for id, pose, is_sure in points:
            then, other = self._last.get(id) or following.get(id) or (math.inf, pose)
            speed = math.dist(pose[:2], other[:2]) / abs(time - then)
            angle = round(math.degrees(pose.angle), 1) % 180
            self._table.write(
                f"{number},{time:.6f},{id},{pose.x:.2f},{pose.y:.2f},{pose.area:.0f},"
                f"{angle:.1f},{speed:.2f}\n"
            )
            # MOTChallenge counts frames and pixels from 1.
            box = pose.left + 1, pose.top + 1, pose.right - pose.left, pose.bottom - pose.top
            sides = ",".join(f"{side:.2f}" for side in box)
            self._mot.write(f"{number + 1},{id},{sides},{1 if is_sure else 0.5},-1,-1,-1\n")
            self._last[id] = time, pose

    def close(self, findings: Findings) -> None:
        super().close(findings)
        self._flush({})
        self._table.close()
        self._mot.close()
