"""Gives each object an id that holds from frame to frame, by its box and its velocity alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rpca_cli.media.frames import Box
from rpca_cli.solvers.base import Array

# An object gets an id once it has been seen in this many frames in a row; noise seldom is.
CONFIRMING_FRAMES = 3
# In seconds: how long an object may be unseen, be one blob with another, and be in pieces.
_LONGEST_LOSS, _LONGEST_CROSSING, _LONGEST_IN_PIECES = 1.0, 3.0, 0.4
# In an object's own diagonals: how far from where it was expected it may be found. One whose
# velocity is not yet known gets twice that.
_REACH = 1.0
# As a ratio of diagonals: a blob that differs more is another object.
_MOST_RESIZING = 3.0
# A box with this share of itself in another is inside it.
_INSIDE = 0.5
# Pieces make an object if their box is at most this many times as large as it was.
_MOST_GROWTH = 1.2
# The weight of the newest step in a velocity, which then spans about four frames.
_NEWEST_STEP = 0.25
# The largest blobs of a frame that are followed. Matching is cubic in their number.
MOST_OBJECTS = 500


@dataclass(eq=False)
class Track:
    # Left, top, right and bottom.
    edges: Array
    # In pixels a frame.
    velocity: Array = field(default_factory=lambda: np.zeros(2))
    # None until it is confirmed.
    id: int | None = None
    # Frames in which it was seen on its own.
    seen: int = 1
    # The frames since then, and those for which it has been in pieces.
    lost: int = 0
    shared: int = 0
    in_pieces: int = 0

    def move_to(self, edges: Array) -> None:
        # Only what both edges do is motion. The rest is a change of size, or a limb.
        near, far = (edges - self.edges).reshape(2, 2)
        surprise = np.median([near, far, np.zeros(2)], axis=0) / (1 + self.lost + self.shared)
        self.velocity = self.velocity + max(_NEWEST_STEP, 1 / self.seen) * surprise
        self.edges, self.seen, self.lost, self.shared = edges, self.seen + 1, 0, 0


class Tracker:
    def __init__(self, rate: float) -> None:
        self._tracks: list[Track] = []
        self._last_id = 0
        self._loss, self._crossing, self._pieces = (
            max(CONFIRMING_FRAMES, round(time * rate))
            for time in (_LONGEST_LOSS, _LONGEST_CROSSING, _LONGEST_IN_PIECES)
        )

    def forget(self) -> None:
        """After a cut, nothing is what it was."""
        self._tracks = []

    def follow(self, boxes: Sequence[Box]) -> list[tuple[Track, Array]]:
        """The objects in the next frame, each with its edges there."""
        if not boxes and not self._tracks:
            return []
        blobs = np.array(sorted(boxes, key=lambda box: -box[2] * box[3])[:MOST_OBJECTS], float)
        blobs = blobs.reshape(-1, 4)
        blobs[:, 2:] += blobs[:, :2]
        for track in self._tracks:
            track.edges = track.edges + np.tile(track.velocity, 2)
        owners = self._matched(blobs)
        self._add_sharers(blobs, owners)
        free = self._without_pieces(blobs, owners)
        for index, tracks in owners.items():
            if len(tracks) == 1:
                tracks[0].move_to(blobs[index])
            else:
                _share(blobs[index], tracks)
        shown = [track for tracks in owners.values() for track in tracks]
        unseen = [t for t in self._tracks if t.id is not None and t not in shown]
        for track in unseen:
            track.lost += 1
        shown += [Track(blobs[index]) for index in free]
        self._tracks = shown + [track for track in unseen if track.lost <= self._loss]
        for track in shown:
            if track.id is None and track.seen >= CONFIRMING_FRAMES:
                track.id = self._last_id = self._last_id + 1
        return [(track, track.edges) for track in shown]

    def _matched(self, blobs: Array) -> dict[int, list[Track]]:
        """One track for each blob that has one, at the least cost overall."""
        if not self._tracks or not len(blobs):
            return {}
        from scipy.optimize import linear_sum_assignment

        expected = np.array([track.edges for track in self._tracks])[:, None]
        own, found = _diagonal(expected), _diagonal(blobs)
        offset = np.linalg.norm(_centre(expected) - _centre(blobs), axis=-1) / np.maximum(
            own, found
        )
        resizing = np.abs(np.log(found / own))
        reach = np.array([[_REACH * (2 if track.seen == 1 else 1)] for track in self._tracks])
        allowed = (offset < reach) & (resizing < np.log(_MOST_RESIZING))
        # An object that comes into view grows from a sliver.
        allowed |= _overlap(expected, blobs) > _INSIDE * _area(expected)
        # Those in sight and confirmed choose first: a match is worth less to the others.
        worth = [[3 - (track.id is None) - (track.lost > 0)] for track in self._tracks]
        cost = np.where(allowed, np.minimum((offset + resizing) / 2, 0.99) - worth, 0)
        pairs = zip(*linear_sum_assignment(cost), strict=True)
        return {int(blob): [self._tracks[row]] for row, blob in pairs if allowed[row, blob]}

    def _add_sharers(self, blobs: Array, owners: dict[int, list[Track]]) -> None:
        """An object without a blob of its own has met another, if it should be in that one's."""
        matched = {tracks[0] for tracks in owners.values()}
        for track in self._tracks if owners else ():
            if track in matched or track.id is None or track.lost > CONFIRMING_FRAMES:
                continue
            overlaps = _overlap(track.edges, blobs)
            index = int(overlaps.argmax())
            if index not in owners or overlaps[index] <= _INSIDE * _area(track.edges):
                continue
            # One that is far smaller is hidden, and the blob says nothing of where it is.
            if _MOST_RESIZING * _diagonal(track.edges) > _diagonal(owners[index][0].edges):
                owners[index].append(track)
        for tracks in owners.values():
            tracks.sort(key=lambda track: (track.id is None, -float(_area(track.edges))))
            for track in tracks[1:]:
                # What was apart only briefly was a piece of the other.
                if track.id is None or track.shared >= min(self._crossing, 2 * track.seen):
                    tracks.remove(track)
                    self._tracks.remove(track)

    def _without_pieces(self, blobs: Array, owners: dict[int, list[Track]]) -> list[int]:
        """The blobs that are new objects. One that has broken off an object is put back in it."""
        free = np.array([index for index in range(len(blobs)) if index not in owners], int)
        for index, (track, *others) in owners.items():
            inside = _overlap(track.edges, blobs[free]) > _INSIDE * _area(blobs[free])
            track.in_pieces = track.in_pieces + 1 if inside.any() else 0
            if not others and 0 < track.in_pieces <= self._pieces:
                pieces = blobs[[index, *free[inside]]]
                whole = np.concatenate([pieces[:, :2].min(axis=0), pieces[:, 2:].max(axis=0)])
                if _area(whole) <= _MOST_GROWTH * _area(track.edges):
                    blobs[index], free = whole, free[~inside]
        return [int(index) for index in free]


def _share(blob: Array, tracks: list[Track]) -> None:
    """Each keeps its size and velocity, within the blob, whose edges the outermost must touch."""
    edges = np.array([track.edges for track in tracks])
    sizes = np.minimum(edges[:, 2:] - edges[:, :2], blob[2:] - blob[:2])
    corners = np.clip(_centre(edges) - sizes / 2, blob[:2], blob[2:] - sizes)
    for axis in (0, 1):
        first, last = edges[:, axis].argmin(), edges[:, 2 + axis].argmax()
        if first != last:
            corners[first, axis] = blob[axis]
            corners[last, axis] = blob[2 + axis] - sizes[last, axis]
    for track, corner, size in zip(tracks, corners, sizes, strict=True):
        track.edges = np.concatenate([corner, corner + size])
        track.shared, track.lost = track.shared + 1, 0


def _centre(edges: Array) -> Array:
    centre: Array = (edges[..., :2] + edges[..., 2:]) / 2
    return centre


def _diagonal(edges: Array) -> Array:
    diagonal: Array = np.linalg.norm(edges[..., 2:] - edges[..., :2], axis=-1)
    return diagonal


def _area(edges: Array) -> Array:
    area: Array = np.prod(edges[..., 2:] - edges[..., :2], axis=-1)
    return area


def _overlap(first: Array, second: Array) -> Array:
    near, far = np.maximum(first[..., :2], second[..., :2]), np.minimum(first, second)[..., 2:]
    area: Array = np.prod((far - near).clip(0), axis=-1)
    return area
