"""Gives each object an id that holds from frame to frame, by its box, velocity and weight."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Box, Frame, Mask
from rpca_cli.separation.blobs import largest_of, measure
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
# An object with this share of its box where it was before has not left.
_AT_HOME = 0.75
# Pieces make an object if their box is at most this many times as large as it was.
_MOST_GROWTH = 1.2
# The weight of the newest step in a velocity, which then spans about four frames.
_NEWEST_STEP = 0.25
# The largest blobs of a frame that are followed. Matching is cubic in their number.
MOST_OBJECTS = 500
# A blob that begins beside an object this many times its weight, and within this many of its
# diagonals, is its tail or its shadow.
_OUTWEIGHING, _BESIDE = 3.0, 0.5
# Where black to white is 1. Blobs of less contrast are weighed by their areas alone.
_LEAST_CONTRAST = 0.02


def weights_of(frame: Frame, mask: Mask, boxes: Sequence[Box]) -> dict[Box, float]:
    """Area times squared contrast, which a body has more of than its tail or its shadow."""
    blobs = (measure(frame, mask, box) for box in largest_of(boxes, MOST_OBJECTS))
    return {blob.box: blob.area * (blob.contrast**2 + _LEAST_CONTRAST**2) for blob in blobs}


@dataclass(eq=False)
class Track:
    # Left, top, right and bottom.
    edges: Array
    weight: float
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
    # The box that it has not left, and for how many frames. A fading mask shrinks within it.
    home: Array = field(init=False)
    at_home: int = 0

    def __post_init__(self) -> None:
        self.home = self.edges

    def move_to(self, edges: Array, weight: float) -> None:
        self.weight, self.at_home = weight, self.at_home + 1
        if _overlap(self.home, edges) < _AT_HOME * _area(edges):
            self.home, self.at_home = edges, 0
        # Only what both edges do is motion. The rest is a change of size, or a limb.
        near, far = (edges - self.edges).reshape(2, 2)
        surprise = np.median([near, far, np.zeros(2)], axis=0) / (1 + self.lost + self.shared)
        self.velocity = self.velocity + max(_NEWEST_STEP, 1 / self.seen) * surprise
        self.edges, self.seen, self.lost, self.shared = edges, self.seen + 1, 0, 0


class Followed(NamedTuple):
    track: Track
    edges: Array
    # Whether it is in one blob with another, so that its edges are an estimate.
    is_shared: bool


class Tracker:
    def __init__(self, rate: float) -> None:
        self._tracks: list[Track] = []
        # Those that were at rest when they faded into the background, or were covered.
        self._dormant: deque[Track] = deque(maxlen=MOST_OBJECTS)
        self._last_id = 0
        self._loss, self._crossing, self._pieces = (
            max(CONFIRMING_FRAMES, round(time * rate))
            for time in (_LONGEST_LOSS, _LONGEST_CROSSING, _LONGEST_IN_PIECES)
        )

    def forget(self) -> None:
        """After a cut, nothing is what it was."""
        self._tracks = []
        self._dormant.clear()

    def follow(
        self, boxes: Sequence[Box], weights: Mapping[Box, float] | None = None
    ) -> list[Followed]:
        """The objects in the next frame. Without `weights`, a blob weighs its box's area."""
        if not boxes and not self._tracks:
            return []
        boxes = largest_of(boxes, MOST_OBJECTS)
        masses = [weights[box] if weights else box[2] * box[3] for box in boxes]
        blobs = np.array(boxes, float)
        blobs = blobs.reshape(-1, 4)
        blobs[:, 2:] += blobs[:, :2]
        for track in self._tracks:
            track.edges = track.edges + np.tile(track.velocity, 2)
        owners = self._matched(blobs, np.array(masses))
        self._add_sharers(blobs, owners)
        free = self._without_pieces(blobs, owners)
        for index, tracks in owners.items():
            if len(tracks) == 1:
                tracks[0].move_to(blobs[index], masses[index])
            else:
                _share(blobs[index], tracks)
        shown = [track for tracks in owners.values() for track in tracks]
        unseen = [t for t in self._tracks if t.id is not None and t not in shown]
        for track in unseen:
            track.lost += 1
            if track.lost > self._loss:
                self._retire(track)
        shown += [Track(blobs[index], masses[index]) for index in free]
        self._tracks = shown + [track for track in unseen if track.lost <= self._loss]
        for track in shown:
            if track.id is None and track.seen >= CONFIRMING_FRAMES:
                self._name(track, shown)
        shared = {track for tracks in owners.values() if tracks[1:] for track in tracks}
        return [Followed(track, track.edges, track in shared) for track in shown]

    def _retire(self, track: Track) -> None:
        if track.id is not None and track.at_home >= self._loss:
            self._dormant.append(track)

    def _name(self, track: Track, shown: Sequence[Track]) -> None:
        """It is a piece of another, or one that has woken, or a new object."""
        for other in shown:
            if other.weight > _OUTWEIGHING * track.weight:
                margin = _BESIDE * _diagonal(other.edges) * np.array([-1, -1, 1, 1])
                if _overlap(other.edges + margin, track.edges) > 0:
                    return
        start = _centre(track.edges) - (CONFIRMING_FRAMES - 1) * track.velocity
        offsets = {
            sleeper: np.linalg.norm(_centre(sleeper.home) - start) / _diagonal(sleeper.home)
            for sleeper in self._dormant
            if _diagonal(track.edges) < _MOST_RESIZING * _diagonal(sleeper.home)
        }
        if offsets and offsets[sleeper := min(offsets, key=offsets.__getitem__)] < _REACH:
            self._dormant.remove(sleeper)
            # It may only have stirred, and fade again.
            track.id, track.home, track.at_home = sleeper.id, sleeper.home, sleeper.at_home
        else:
            track.id = self._last_id = self._last_id + 1

    def _matched(self, blobs: Array, weights: Array) -> dict[int, list[Track]]:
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
        # One at rest fades to a remnant.
        is_resting = [[track.at_home >= self._loss] for track in self._tracks]
        allowed |= is_resting & (_overlap(expected, blobs) > _INSIDE * _area(blobs))
        # Those in sight and confirmed choose first: a match is worth less to the others.
        worth = [[3 - (track.id is None) - (track.lost > 0)] for track in self._tracks]
        reweighing = np.abs(np.log(weights / [[track.weight] for track in self._tracks]))
        unlikeness = offset + resizing + reweighing
        cost = np.where(allowed, unlikeness / (1 + unlikeness) - worth, 0)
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
            tracks.sort(key=lambda track: (track.id is None, -track.weight))
            for track in tracks[1:]:
                # What was apart only briefly was a piece of the other.
                if track.id is None or track.shared >= min(self._crossing, 2 * track.seen):
                    tracks.remove(track)
                    self._tracks.remove(track)
                    self._retire(track)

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
