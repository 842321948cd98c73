"""Gives ids to the tracks of an unknown number of objects, as the frames come."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from rpca_cli.objects.blobs import Blob, Pose
from rpca_cli.objects.points import Status, TrackPoint
from rpca_cli.objects.tracker import Match, Track, Tracker
from rpca_cli.settings.objects import TrackParameters

# A blob beside an object of this many times its mass is that object's tail or shadow.
_OUTWEIGHING = 3.0
# In the heavier object's lengths: how far from its box is still beside it.
_BESIDE = 0.5
# An object may be in pieces for this many seconds before they get ids of their own.
_IN_PIECES_SECONDS = 0.4


class ArenaMatch(NamedTuple):
    arena: int
    match: Match


class Numbering:
    """Tracks each arena's blobs. A track gets an id once it has been seen in a few frames.

    Args:
        arenas: How many there are.
        parameters: The tracker's thresholds.
    """

    def __init__(self, arenas: int, parameters: TrackParameters) -> None:
        self._parameters = parameters
        self._trackers = [Tracker(parameters) for _ in range(arenas)]
        self._ids: WeakKeyDictionary[Track, int] = WeakKeyDictionary()
        self._last_id = 0

    def interrupt(self) -> None:
        """After a cut or a gap, every object is new."""
        for tracker in self._trackers:
            tracker.interrupt()

    def update(self, time: float, blobs: Sequence[Sequence[Blob]]) -> list[ArenaMatch]:
        """Link the next frame's blobs, given by arena. `points` tells later which have ids."""
        found = []
        for arena, (tracker, own) in enumerate(zip(self._trackers, blobs, strict=True), 1):
            matches = tracker.update(time, own)
            for match in matches:
                is_confirmed = match.track.hits >= self._parameters.confirming_frames
                is_new = is_confirmed and match.is_alone and match.track not in self._ids
                if is_new and not self._is_piece(match, matches, own):
                    self._last_id += 1
                    self._ids[match.track] = self._last_id
            found += [ArenaMatch(arena, match) for match in matches]
        return found

    def _is_piece(self, match: Match, matches: Sequence[Match], blobs: Sequence[Blob]) -> bool:
        """Whether it is beside a far heavier blob, or has only just broken off an object."""
        least = _OUTWEIGHING * blobs[match.blob].mass
        is_young = match.track.seen_at - match.track.began < _IN_PIECES_SECONDS
        return any(
            (blobs[other.blob].mass > least or (is_young and other.track.began < match.track.began))
            and _is_beside(match.pose, other.pose)
            for other in matches
        )

    def points(self, matches: Sequence[ArenaMatch]) -> list[TrackPoint]:
        """Those of an earlier frame's matches whose tracks have an id by now."""
        points = []
        for arena, match in matches:
            id = self._ids.get(match.track.successor or match.track)
            if id is not None:
                status = Status.SURE if match.is_alone else Status.UNSURE
                points.append(TrackPoint(id, arena, match.pose, status))
        return sorted(points)


def _is_beside(part: Pose, body: Pose) -> bool:
    across = max(body.left - part.right, part.left - body.right)
    down = max(body.top - part.bottom, part.top - body.bottom)
    return max(across, down) < _BESIDE * body.length
