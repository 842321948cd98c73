"""Follows a known number of animals: each has a place in every frame, alone, in a heap or unseen.

Costs are negative log likelihoods. Where two may have been mixed up, that is noted for
`identities`, which has the whole recording to decide by.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.separation.bodies import Body, Pose, split
from rpca_cli.solvers.base import Array

# As shares of the usual animal. A blob holds one more from the first part of a body on, and surely
# from the second: a tail is less, and two that overlap are more.
_SCRAP, _WHOLE = 0.1, 0.6
# As a share of the usual contrast: a fainter blob is partly a shadow, a reflection or a ghost.
_FAINT = 0.6
# What it is worth to explain a whole body, and the cost of being unseen.
_EXPLAINING, _UNSEEN = 6.0, 2.0
# In body lengths: the least error that a prediction is allowed. The clip's own errors raise it.
_LEAST_ERROR = 0.15
# Weights of the newest frame in a velocity, and in a shape or the usual error.
_QUICKLY, _SLOWLY = 0.5, 0.05
# Beside the distance to a blob's nearest pixel, that to its centroid counts this much.
_CENTROID = 0.4
# An exchange that would cost more than this is not worth another look.
_FAR_FETCHED = 8.0
# What an exchange costs at the least, and more for each body's width that two centres kept apart.
_ANY_EXCHANGE, _PER_WIDTH = 1.0, 2.0
# Frames: an animal that is unseen for longer lies still, and does not join whoever passes over it.
_SETTLING = 3


class Sight(NamedTuple):
    bodies: Sequence[Body]
    # After a cut or a gap, the animals may be anywhere.
    is_break: bool = False


class Usual(NamedTuple):
    """The median animal."""

    pose: Pose
    contrast: float

    def share(self, body: Body) -> float:
        """How many animals a blob looks like."""
        clearness = min(1.0, abs(body.contrast) / max(_FAINT * self.contrast, 1e-6))
        return body.pose.area / self.pose.area * clearness


class Exchange(NamedTuple):
    """From this frame on, the two tracks may have each other's animal."""

    frame: int
    first: int
    second: int
    cost: float


class Tracks(NamedTuple):
    """Arrays are frames by animals."""

    # The fields of a `Pose`; NaN for an animal that was never found.
    poses: Array
    # NaN unless it has a blob to itself.
    looks: Array
    exchanges: list[Exchange]
    # The frames that held more bodies than animals.
    crowded: int


def usual_animal(sights: Iterable[Sight], count: int) -> Usual | None:
    found = []
    for bodies, _ in sights:
        weights = [body.pose.area * abs(body.contrast) for body in bodies]
        # Not scraps, which come among the largest when animals touch.
        least = max(weights, default=0) / (2 * count)
        order = np.argsort(weights)[::-1][:count]
        found += [
            (*bodies[at].pose, abs(bodies[at].contrast)) for at in order if weights[at] >= least
        ]
    if not found:
        return None
    *pose, contrast = np.median(found, axis=0).tolist()
    return Usual(Pose(*pose), contrast)


class _Animal:
    def __init__(self, usual: Pose) -> None:
        self.pose, self.velocity, self.is_placed = usual, np.zeros(2), False
        # Its area and axes when it is alone.
        self.shape = np.array([usual.area, usual.major, usual.minor])
        # The frames since a blob's size showed that it was there, and since it was in one at all.
        self.doubt = self.unseen = 0.0

    @property
    def expected(self) -> Array:
        return np.add(self.pose[:2], self.velocity)

    def expected_pose(self) -> Pose:
        (x, y), (area, major, minor) = self.expected.tolist(), self.shape.tolist()
        return self.pose._replace(x=x, y=y, area=area, major=major, minor=minor)

    def move_to(self, pose: Pose, is_alone: bool, is_shown: bool) -> None:
        step = np.subtract(pose[:2], self.pose[:2])
        if not self.is_placed or self.unseen or math.isinf(self.doubt):
            self.velocity = np.zeros(2)
        else:
            self.velocity += _QUICKLY * (step - self.velocity)
        if is_alone:
            self.shape += _SLOWLY * ((pose.area, pose.major, pose.minor) - self.shape)
        self.doubt = 0.0 if is_shown or math.isinf(self.doubt) else self.doubt + 1
        self.pose, self.is_placed, self.unseen = pose, True, 0

    def miss(self) -> None:
        self.doubt, self.unseen, self.velocity = self.doubt + 1, self.unseen + 1, self.velocity / 2


class _Follower:
    def __init__(self, count: int, usual: Usual) -> None:
        self.animals, self._usual = [_Animal(usual.pose) for _ in range(count)], usual
        self._error = self._least_error = _LEAST_ERROR * 4 * usual.pose.major
        # For each pair that is close now: the cheapest exchange since they met.
        self._meetings: dict[tuple[int, int], Exchange] = {}
        self.exchanges: list[Exchange] = []
        self.crowded = 0

    def follow(self, frame: int, sight: Sight) -> dict[int, Body]:
        """Moves every animal. Returns the bodies of those that are alone."""
        animals, bodies = self.animals, sight.bodies
        for animal in animals if sight.is_break else ():
            animal.doubt = math.inf
        shares = np.array([self._usual.share(body) for body in bodies])
        self.crowded += int(np.count_nonzero(shares > _WHOLE) > len(animals))
        costs = self._distance_costs(bodies)
        seats = self._seated(costs, shares)
        for index in set(range(len(animals))).difference(*seats.values()):
            animals[index].miss()
        alone: dict[int, Body] = {}
        for blob, sitters in seats.items():
            body, is_shown = bodies[blob], shares[blob] > len(sitters) - 1 + (_SCRAP + _WHOLE) / 2
            if len(sitters) == 1:
                poses, animal = [body.pose], animals[sitters[0]]
                if animal.is_placed and not animal.doubt:
                    miss = max(self._least_error, math.dist(animal.expected, body.pose[:2]))
                    self._error += _SLOWLY * (miss - self._error)
                alone |= {sitters[0]: body} if is_shown else {}
            else:
                poses = split(body, self._starts(sitters, body))
            for index, pose in zip(sitters, poses, strict=True):
                animals[index].move_to(pose, index in alone, is_shown)
        self._note_meetings(frame, costs, seats)
        return alone

    def _distance_costs(self, bodies: Sequence[Body]) -> Array:
        """Animals by blobs. The tails are long, since animals dart."""
        expected = np.array([animal.expected for animal in self.animals])[:, None]
        squares = np.zeros((len(self.animals), len(bodies)))
        for column, body in zip(squares.T, bodies, strict=True):
            column += np.square(body.points - expected).sum(axis=2).min(axis=1)
            column += np.square(_CENTROID * (expected[:, 0] - body.pose[:2])).sum(axis=1)
        doubts = np.array([[a.doubt if a.is_placed else math.inf] for a in self.animals])
        # Even after a gap, the nearest is the best guess.
        spread = self._error**2 * (1 + doubts.clip(max=1e4))
        costs: Array = 1.5 * np.log1p(squares / spread)
        return costs

    def _seated(self, costs: Array, shares: Array) -> dict[int, list[int]]:
        """The animals in each blob. A blob has a seat for each, worth as much as it explains."""
        from scipy.optimize import linear_sum_assignment

        count = len(self.animals)
        fills = ((shares[:, None] - np.arange(count) - _SCRAP) / (_WHOLE - _SCRAP)).clip(0, 1)
        seated = costs[..., None] - _EXPLAINING * fills
        # One that is away comes back only to a body that nobody else explains.
        is_away = np.array([not a.is_placed or a.unseen >= _SETTLING for a in self.animals])
        seated[is_away] += _UNSEEN + np.where(fills < 1 / 2, _EXPLAINING, 1)
        options = np.hstack([seated.reshape(count, -1), np.full((count, count), _UNSEEN)])
        seats: dict[int, list[int]] = {}
        for index, seat in zip(*linear_sum_assignment(options), strict=True):
            if seat // count < len(shares):
                seats.setdefault(int(seat // count), []).append(int(index))
        return seats

    def _starts(self, sitters: list[int], body: Body) -> list[Pose]:
        """Those that are new to a heap are spread along it."""
        poses = []
        for place, animal in enumerate(self.animals[index] for index in sitters):
            pose = animal.expected_pose()
            if not animal.is_placed or math.isinf(animal.doubt):
                x, y = body.points[len(body.points) * (2 * place + 1) // (2 * len(sitters))]
                pose = pose._replace(x=x, y=y, angle=body.pose.angle)
            poses.append(pose)
        return poses

    def _note_meetings(self, frame: int, costs: Array, seats: dict[int, list[int]]) -> None:
        blobs = {index: blob for blob, sitters in seats.items() for index in sitters}
        meetings = {}
        for (a, first), (b, second) in itertools.combinations(sorted(blobs.items()), 2):
            if first == second:
                apart = math.dist(self.animals[a].pose[:2], self.animals[b].pose[:2])
                cost = min(_PER_WIDTH * apart / (4 * self._usual.pose.minor), _FAR_FETCHED / 2)
            else:
                cost = costs[a, second] + costs[b, first] - costs[a, first] - costs[b, second]
            if cost < _FAR_FETCHED:
                now = Exchange(frame, a, b, _ANY_EXCHANGE + max(0.0, cost))
                meetings[a, b] = min(self._meetings.pop((a, b), now), now, key=lambda e: e.cost)
        self.end_meetings()
        self._meetings = meetings

    def end_meetings(self) -> None:
        self.exchanges += self._meetings.values()


def follow_animals(sights: Iterable[Sight], frames: int, count: int, usual: Usual) -> Tracks:
    follower = _Follower(count, usual)
    poses = np.full((frames, count, len(Pose._fields)), np.nan, np.float32)
    looks: Array = np.full((frames, count, 1), np.nan, np.float32)
    for frame, sight in enumerate(sights):
        for index, body in follower.follow(frame, sight).items():
            if looks.shape[2] != len(body.looks):
                looks = looks.repeat(len(body.looks), axis=2)
            looks[frame, index] = body.looks
        for index, animal in enumerate(follower.animals):
            if animal.is_placed:
                # Until it is first seen, it has been lying where it then is.
                is_new = frame and np.isnan(poses[frame - 1, index, 0])
                poses[0 if is_new else frame : frame + 1, index] = animal.pose
    follower.end_meetings()
    return Tracks(poses, looks, sorted(follower.exchanges), follower.crowded)
