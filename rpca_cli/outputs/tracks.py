"""tracks.csv and tracks_mot.txt: each followed object's pose and speed in each frame."""

import math

from rpca_cli.media.frames import FrameFormat
from rpca_cli.objects.blobs import Pose
from rpca_cli.objects.points import Status, TrackPoint
from rpca_cli.outputs.sink import Findings, Sink, open_table
from rpca_cli.pipeline.results import Needs, TrackedFrame

_HEADER = "frame,time,id,x,y,area,angle,speed\n"
_MOT = "tracks_mot.txt"

# By id: a time, and the pose then.
_Places = dict[int, tuple[float, Pose]]


class TracksSink(Sink):
    """Each frame waits for the next, from which a track's first row takes its speed."""

    file = "tracks.csv"
    needs = Needs(tracks=True)

    def files(self, frame_format: FrameFormat) -> list[str]:
        return [self.file, _MOT]

    def open(self) -> None:
        self._table = open_table(self.run, self.path, _HEADER)
        self._mot = open_table(self.run, self.run.folder / _MOT, "")
        self._waiting: TrackedFrame | None = None
        self._last: _Places = {}

    def on_tracks(self, frame: TrackedFrame) -> None:
        if self.run.source.follows_gap(frame.timing.number):
            self._flush({})
            self._last.clear()
        else:
            time = float(frame.timing.time)
            self._flush({point.id: (time, point.pose) for point in frame.points if point.is_seen})
        self._waiting = frame

    def _flush(self, following: _Places) -> None:
        if self._waiting is None:
            return
        number = self._waiting.timing.number
        time = float(self._waiting.timing.time)
        for point in self._waiting.points:
            if point.status is Status.LOST:
                self._table.write(f"{number},{time:.6f},{point.id},,,0,,\n")
                self._last.pop(point.id, None)
                continue
            pose = point.pose
            speed = 0.0
            if neighbour := self._last.get(point.id) or following.get(point.id):
                speed = math.dist(pose[:2], neighbour[1][:2]) / abs(time - neighbour[0])
            area = pose.area if point.is_seen else 0
            angle = round(math.degrees(pose.angle), 1) % 180
            self._table.write(
                f"{number},{time:.6f},{point.id},{pose.x:.2f},{pose.y:.2f},{area:.0f},"
                f"{angle:.1f},{speed:.2f}\n"
            )
            self._mot.write(_mot_row(number, point))
            self._last[point.id] = time, pose

    def close(self, findings: Findings) -> None:
        self._flush({})
        self._table.close()
        self._mot.close()


def _mot_row(number: int, point: TrackPoint) -> str:
    """MOTChallenge counts frames and pixels from 1."""
    pose = point.pose
    box = pose.left + 1, pose.top + 1, pose.right - pose.left, pose.bottom - pose.top
    sides = ",".join(f"{side:.2f}" for side in box)
    confidence = 1 if point.status is Status.SURE else 0.5
    return f"{number + 1},{point.id},{sides},{confidence},-1,-1,-1\n"
