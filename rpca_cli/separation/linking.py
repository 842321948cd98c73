"""Links blobs from frame to frame into trails, for judging motion.

Unlike a track, a trail need not keep to one object through a crossing. It must catch a bird that
leaps many times its length in a frame, and know how easily snow could have made it by chance.
"""

import math
from collections.abc import Sequence

import numpy as np

from rpca_cli.separation.blobs import Blob

# A blob may be this far from where it was expected: in its own lengths, plus a share of its step.
_REACH, _TURN = 0.75, 0.3
# As a ratio of areas: blobs that differ more are unlike.
LIKE_AREA = 3.0
# A blob is astir if this share of its pixels has changed.
STIRRING = 0.1
# As ratios of areas: a blob that changes more in one frame has met or lost a piece.
_GROWTH, _GROWTH_IF_STILL = 1.3, 1.03
# A trail waits two frames for its next blob, or this share of its age, up to this many seconds.
_PATIENCE, _LONGEST_LOSS = 0.5, 1.0
# The largest unlinked blobs of a frame among which leaps are sought. The search is cubic in them.
_MOST_LEAPING = 16
# The nearest of several blobs is always nearer than a given one: the price of that, as a factor.
_CHOICE = 4.0
# As a share: areas that agree more closely than this agree by luck.
_AREA_JITTER = 0.15


class Trail:
    """Blobs that follow on from each other.

    Attributes:
        blob: The latest.
        hits: How many there have been.
        place: How far the object has moved, in pixels, without the jumps of its mask.
        step: The length of the latest of those moves.
        log_gates: How well its blobs follow on: the sum of the logs of the areas, in pixels,
            within which each was foretold, and of the shares of like blobs that are as like it.
    """

    def __init__(self, blob: Blob, frame: int, time: float) -> None:
        self.blob, self.frame, self.time, self.hits = blob, frame, time, 1
        self.born, self.place, self.velocity = time, 0j, 0j
        self.step = self.log_gates = 0.0

    def expected(self, frame: int) -> complex:
        return self.blob.centre + self.velocity * (frame - self.frame)

    def extend(self, blob: Blob, frame: int, time: float) -> None:
        if self.hits > 1:
            miss = 1 + abs(blob.centre - self.expected(frame))
            self.log_gates += math.log(_CHOICE * math.pi * miss**2)
        resizing = abs(math.log(blob.area / self.blob.area)) + _AREA_JITTER
        self.log_gates += math.log(min(1.0, resizing / math.log(LIKE_AREA)))
        move = _move(self.blob, blob)
        weight = 1.0 if self.hits == 1 else 0.5
        self.velocity += weight * (move / (frame - self.frame) - self.velocity)
        self.place, self.step = self.place + move, abs(move)
        self.blob, self.frame, self.time, self.hits = blob, frame, time, self.hits + 1


def _move(old: Blob, new: Blob) -> complex:
    move, growth = new.centre - old.centre, max(old.area, new.area) / min(old.area, new.area)
    is_still = new.changed is not None and new.changed < STIRRING
    if growth > (_GROWTH_IF_STILL if is_still else _GROWTH):
        # Only what both edges do is motion.
        nears = [new.box[axis] - old.box[axis] for axis in (0, 1)]
        fars = [nears[axis] + new.box[axis + 2] - old.box[axis + 2] for axis in (0, 1)]
        move = complex(*(sorted((0, near, far))[1] for near, far in zip(nears, fars, strict=True)))
    return move


class Linker:
    def __init__(self, width: int, height: int) -> None:
        self._width, self._height = width, height
        self.trails: list[Trail] = []
        self._frame = 0
        self._latest: list[Trail] = []

    def forget(self) -> None:
        self.trails, self._latest = [], []

    def link(self, blobs: Sequence[Blob], time: float) -> tuple[list[Trail], list[list[Trail]]]:
        """Returns each blob's trail, and any leaps.

        A leap is a trail of two blobs, and then the lone blob that became its second.
        """
        self.trails = [trail for trail in self.trails if time - trail.time <= _LONGEST_LOSS]
        if blobs and [blob.box for blob in blobs] == [trail.blob.box for trail in self._latest]:
            # Nothing moved, or the camera repeated its frame, which must cost no trail its pace.
            for trail, blob in zip(self._latest, blobs, strict=True):
                trail.blob, trail.time, trail.step = blob, time, 0.0
            return self._latest, []
        self._frame = frame = self._frame + 1
        self.trails = [trail for trail in self.trails if self._is_awaited(trail, time)]
        owners = self._matched(blobs)
        leaps = self._leaps(blobs, owners)
        self._latest = []
        for index, blob in enumerate(blobs):
            if index in owners:
                owners[index].extend(blob, frame, time)
            else:
                self.trails.append(owners.setdefault(index, Trail(blob, frame, time)))
            self._latest.append(owners[index])
        return self._latest, leaps

    def _is_awaited(self, trail: Trail, time: float) -> bool:
        """One that was last seen at the frame's edge has left, and must not take up with snow."""
        x, y, width, height = trail.blob.box
        is_inside = min(x, y, self._width - x - width, self._height - y - height) > 0
        is_recent = time - trail.time <= _PATIENCE * (trail.time - trail.born)
        return self._frame - trail.frame <= 2 or (is_inside and is_recent)

    def _matched(self, blobs: Sequence[Blob]) -> dict[int, Trail]:
        """The cheapest pairs first, and those of established trails before the rest."""
        trails = self.trails
        if not trails or not blobs:
            return {}
        old = np.array([_traits(trail.blob) for trail in trails]).T[..., None]
        new = np.array([_traits(blob) for blob in blobs]).T
        expected = np.array([[trail.expected(self._frame)] for trail in trails])
        steps = np.array([[abs(trail.velocity)] for trail in trails])
        misses = np.abs(expected - [blob.centre for blob in blobs])
        offset = misses / (_REACH * np.maximum(old[0], new[0]) + _TURN * steps)
        unlikeness = np.abs(old[1:] - new[1:, None]).max(axis=0)
        # An object that enters grows from a sliver, and its contrast changes with the ground.
        allowed = (offset < 1) & ((unlikeness < 1) | (misses < np.minimum(old[0], new[0]) / 2))
        cost = offset + np.minimum(unlikeness, 1) + [[trail.hits < 3] for trail in trails]
        rows, columns = np.nonzero(allowed)
        owners: dict[int, Trail] = {}
        taken = set()
        for at in np.argsort(cost[rows, columns], kind="stable"):
            if (row := rows[at]) not in taken and (column := int(columns[at])) not in owners:
                owners[column] = trails[row]
                taken.add(row)
        return owners

    def _leaps(self, blobs: Sequence[Blob], owners: dict[int, Trail]) -> list[list[Trail]]:
        """Three like blobs in three frames, evenly spaced on a line, begin a trail."""
        free = [index for index in range(len(blobs)) if index not in owners][:_MOST_LEAPING]
        lone = [trail for trail in self.trails if trail.hits == 1 and trail not in owners.values()]
        firsts, seconds = (
            [trail for trail in lone if trail.frame == self._frame - ago][:_MOST_LEAPING]
            for ago in (2, 1)
        )
        if not (free and firsts and seconds):
            return []
        groups = [t.blob for t in firsts], [t.blob for t in seconds], [blobs[at] for at in free]
        a, b, c = np.ix_(*([blob.centre for blob in group] for group in groups))
        cost = np.abs(a - 2 * b + c) / (1 + _TURN * np.abs(c - a) / 2)
        before, now, after = (np.array([_traits(blob)[1:] for blob in group]) for group in groups)
        cost[np.abs(before[:, None] - now).max(axis=2) >= 1] = np.inf
        cost[:, np.abs(now[:, None] - after).max(axis=2) >= 1] = np.inf
        leaps = []
        while cost.min() < 1:
            first, second, third = map(int, np.unravel_index(cost.argmin(), cost.shape))
            cost[first] = cost[:, second] = cost[:, :, third] = np.inf
            trail, middle = firsts[first], seconds[second]
            trail.extend(middle.blob, middle.frame, middle.time)
            self.trails.remove(middle)
            owners[free[third]] = trail
            leaps.append([trail, middle])
        return leaps


def _traits(blob: Blob) -> tuple[float, ...]:
    """Its length; then its area, shape and brightness, in which like blobs differ by under 1."""
    width, height = blob.box[2:]
    area, shape = math.log(blob.area, LIKE_AREA), math.log(width / height, LIKE_AREA)
    return max(width, height), area, shape, float(blob.contrast > 0)
