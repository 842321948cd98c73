"""The tracker: links blobs from frame to frame, for events, for tracks and for animals.

Each frame is one assignment of tracks to blobs. A blob offers a slot for each body that it could
hold, and a slot is worth as much as the area that it explains. Objects that touch therefore share
their blob, and a scrap lures none away. Costs are negative log likelihoods.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.objects.blobs import Blob, Pose
from rpca_cli.objects.merged import split_blob
from rpca_cli.settings.objects import TrackParameters
from rpca_cli.solvers.base import Array

# Beside the distance to a blob's nearest pixel, that to its centroid counts this much.
_CENTROID_WEIGHT = 0.4
# Errors follow Student's t with this exponent. Its tails are long, since animals dart.
_TAIL_EXPONENT = 1.5
# The weight of the newest frame in the usual error of a prediction.
_ERROR_GAIN = 0.05
# Where black to white is 1: an object's colour is taken to vary by at least this much.
_LEAST_COLOUR_ERROR = 0.01
# An object may turn so that it misses its predicted place by this share of its step.
_TURN = 0.3
# The largest new blobs of a frame among which leaps are sought. The search is cubic in them.
_MOST_LEAPING = 16
# The three blobs of a leap agree within this ratio of areas, and this share of their way.
_LEAP_RATIO = 2.5
_LEAP_ERROR = 0.06
# A track lays claim to its nearest blob if the distance costs less than this.
_CLAIM_COST = 4.0
# A track of one frame has no velocity. It is as uncertain as one that was hidden for so many.
_NEWBORN_DOUBT = 3
# Animals that lie on each other show at least this share of themselves.
_LEAST_VISIBLE = 1 / 3
_FORBIDDEN = 1e6


class Population(NamedTuple):
    """A known number of animals, and the median one of them."""

    number: int
    usual: Blob

    def bodies_in(self, blob: Blob, parameters: TrackParameters) -> float:
        """How many animals a blob looks like. A faint one is partly a shadow or a ghost."""
        clear_contrast = max(parameters.faint_share * self.usual.contrast, 1e-6)
        clearness = min(1.0, blob.contrast / clear_contrast)
        return blob.pose.area / self.usual.pose.area * clearness

    def is_oversized(self, blob: Blob, parameters: TrackParameters) -> bool:
        """Whether a blob is far thicker than an animal. Several that touch are hardly thicker."""
        return blob.thickness > parameters.oversize * self.usual.thickness


class Track:
    """One object, as the frames so far show it.

    Attributes:
        pose: Where it was last seen.
        shape: Its usual area and axes while it is alone.
        colour, mass: Its usual ones.
        began: The time at which it was first seen.
        velocity: In pixels a second.
        seen_at: The time at which it was last seen.
        alone_at: The time at which it last had a blob to itself, and so showed its course.
        hits: The frames in which it had a blob to itself.
        sightings: The frames in which a blob's area showed that it was there.
        misses: The frames since it was last seen.
        hidden: The frames since a blob's area last showed that it was there.
        merged: The frames since it was last alone.
        successor: Set if it proved to be a step of another track.
    """

    def __init__(self, blob: Blob, time: float) -> None:
        self.pose = blob.pose
        self.shape = np.array([blob.pose.area, blob.pose.major, blob.pose.minor])
        self.colour = blob.colour
        self.mass = blob.mass
        self.velocity = np.zeros(2)
        self.began = time
        self.seen_at = time
        self.alone_at = -math.inf
        self.hits = 1
        self.sightings = 1
        self.misses = 0
        self.hidden = 0
        self.merged = 0
        self.successor: Track | None = None
        # The box that it has not left, and since when. A fading mask shrinks within it.
        self._home = blob.pose
        self._home_since = time

    @property
    def length(self) -> float:
        return 4 * max(float(self.shape[1]), self.pose.major)

    @property
    def doubt(self) -> int:
        """How many frames' errors have added up in its predicted place, beyond the next one's."""
        return self.hidden + _NEWBORN_DOUBT if self.hits == 1 else self.hidden

    @property
    def seconds_in_place(self) -> float:
        return self.seen_at - self._home_since

    def predicted(self, time: float, longest: float) -> Pose:
        """Where it should be at `time`, if it keeps its course for at most `longest` seconds."""
        dx, dy = (self.velocity * min(time - self.seen_at, longest)).tolist()
        area, major, minor = self.shape.tolist()
        pose = self.pose
        return Pose(pose.x + dx, pose.y + dy, area, pose.angle, major, minor, *pose[6:])

    def move_to(self, pose: Pose, time: float, gain: float) -> None:
        """`gain` is the weight of this step in its velocity."""
        step = np.array([pose.x - self.pose.x, pose.y - self.pose.y])
        self.velocity += gain * (step / max(time - self.seen_at, 1e-9) - self.velocity)
        self.pose = pose
        self.seen_at = time
        self.misses = 0
        home = self._home
        if not (home.left <= pose.x <= home.right and home.top <= pose.y <= home.bottom):
            self._home = pose
            self._home_since = time

    def learn(self, blob: Blob, gain: float) -> None:
        """Take in a blob that it has to itself."""
        self.alone_at = self.seen_at
        self.hits += 1
        gain = max(gain, 1 / self.hits)
        self.shape += gain * ((blob.pose.area, blob.pose.major, blob.pose.minor) - self.shape)
        self.mass += gain * (blob.mass - self.mass)
        self.colour = self.colour + gain * (blob.colour - self.colour)


class Match(NamedTuple):
    """A track in one frame: the index of its blob, its own pose, and whether it is alone there."""

    track: Track
    blob: int
    pose: Pose
    is_alone: bool


class Tracker:
    """Is shown every frame's blobs in order.

    Args:
        parameters: Its thresholds.
        population: If given, each of its animals has at most one track, which never ends.

    Attributes:
        tracks: Those that may still be seen again, the oldest first.
        distance_costs: Of the latest frame, for each track that it began with and each blob.
    """

    def __init__(self, parameters: TrackParameters, population: Population | None = None) -> None:
        self._parameters = parameters
        self._population = population
        self.tracks: list[Track] = []
        self.distance_costs: Array = np.empty((0, 0))
        # The usual error of a prediction, in lengths.
        self._error = parameters.least_error
        # The usual difference between a track's colour and that of its blob.
        self._colour_errors: Array = np.array(_LEAST_COLOUR_ERROR)
        self._is_after_break = False
        # The tracks that began in each of the last two frames.
        self._newborn: list[list[Track]] = [[], []]

    def interrupt(self) -> None:
        """At a cut or a gap, tracks end. Known animals may be anywhere after it."""
        self._is_after_break = True
        self._newborn = [[], []]
        if self._population is None:
            self.tracks = []
        for track in self.tracks:
            track.velocity[:] = 0

    def update(self, time: float, blobs: Sequence[Blob]) -> list[Match]:
        """Link the next frame, which is at `time` seconds. Returns the tracks that are seen."""
        predicted = [track.predicted(time, self._parameters.lost_seconds) for track in self.tracks]
        members = self._assign(time, predicted, blobs) if blobs else {}
        matches = []
        known = len(predicted)
        for track in self.tracks:
            track.misses += 1
            track.hidden += 1
        for index, rows in members.items():
            tracks = [self.tracks[row] for row in rows if row < known]
            poses = [predicted[row] for row in rows if row < known]
            matches += self._follow(time, index, blobs[index], tracks, poses, len(rows))
        if self._population is None:
            unexplained = [index for index in range(len(blobs)) if index not in members]
            matches += self._begin_tracks(time, blobs, unexplained)
            self.tracks = [track for track in self.tracks if self._is_awaited(track, time)]
            self._forget_oldest_sleepers()
        else:
            self.tracks = [track for track in self.tracks if not self._was_false_start(track)]
        if blobs:
            self._is_after_break = False
        return matches

    def _assign(
        self, time: float, predicted: list[Pose], blobs: Sequence[Blob]
    ) -> dict[int, list[int]]:
        """For each blob, the rows of its tracks. Rows beyond the tracks are unfound animals."""
        parameters = self._parameters
        unfound = self._population.number - len(self.tracks) if self._population else 0
        if not self.tracks and not unfound:
            return {}
        self.distance_costs = self._distance_costs(time, predicted, blobs)
        costs = np.vstack([self.distance_costs, np.zeros((unfound, len(blobs)))])
        is_near = costs < _FORBIDDEN
        slots = np.minimum(is_near.sum(axis=0), self._capacities(blobs))
        owners = np.repeat(np.arange(len(blobs)), slots)
        ranks = np.arange(len(owners)) - np.repeat(np.cumsum(slots) - slots, slots)
        if self._population is None:
            slot_costs = self._slot_costs_of_objects(blobs, costs, owners, ranks)
        else:
            slot_costs = self._slot_costs_of_animals(
                self._population, blobs, unfound, owners, ranks
            )
        gains = parameters.unseen_cost - costs[:, owners] - slot_costs
        members: dict[int, list[int]] = {}
        for row, slot in _best_pairs(gains, is_exact=bool(blobs[0].points.size)):
            members.setdefault(int(owners[slot]), []).append(row)
        return members

    def _capacities(self, blobs: Sequence[Blob]) -> list[int]:
        """The most objects that each blob may hold."""
        if self._population is None:
            return [max(1, len(blob.points)) for blob in blobs]
        usual = self._population.usual
        capacities = []
        for blob in blobs:
            if self._population.is_oversized(blob, self._parameters):
                capacities.append(0)
            else:
                capacities.append(1 + math.ceil(blob.pose.area / usual.pose.area / _LEAST_VISIBLE))
        return capacities

    def _distance_costs(self, time: float, predicted: list[Pose], blobs: Sequence[Blob]) -> Array:
        """Tracks by blobs. A blob that a track cannot have reached is forbidden."""
        tracks = self.tracks
        places = np.array([(pose.x, pose.y) for pose in predicted]).reshape(-1, 1, 2)
        lengths = np.array([track.length for track in tracks])[:, None]
        reaches = np.array([self._reach(track, time) for track in tracks])[:, None]
        poses = np.array([blob.pose for blob in blobs])
        to_centroid = np.square(places - poses[:, :2]).sum(axis=2)
        to_blob = to_centroid
        if blobs[0].points.size:
            outside = np.maximum(poses[:, 6:8] - places, places - poses[:, 8:]).clip(0)
            to_blob = np.square(outside).sum(axis=2)
            for column, blob in enumerate(blobs):
                rows = np.flatnonzero(to_blob[:, column] <= reaches[:, 0] ** 2)
                squares = np.square(places[rows] - blob.points).sum(axis=2)
                to_blob[rows, column] = squares.min(axis=1)
        doubts = np.array([[track.doubt] for track in tracks]).reshape(-1, 1)
        spreads = np.square(self._error * lengths) * (1 + doubts)
        if self._is_after_break:
            spreads = spreads * _FORBIDDEN
        costs = _TAIL_EXPONENT * np.log1p((to_blob + _CENTROID_WEIGHT**2 * to_centroid) / spreads)
        return np.where(to_blob <= reaches**2, costs, _FORBIDDEN)

    def _reach(self, track: Track, time: float) -> float:
        """In pixels: how far from its predicted place a track may be found."""
        parameters = self._parameters
        elapsed = time - track.seen_at
        if self._is_after_break:
            return math.inf
        if self._population is not None:
            length = max(track.length, self._population.usual.pose.length)
            return length * (parameters.reach + parameters.top_speed * elapsed)
        step = math.hypot(*track.velocity) * min(elapsed, parameters.lost_seconds)
        return parameters.reach * track.length + _TURN * step

    def _fill(self, bodies: Array) -> Array:
        """From 0 where so many bodies are a scrap, to 1 where they are a whole one."""
        scrap = self._parameters.scrap_share
        fill: Array = ((bodies - scrap) / (self._parameters.whole_share - scrap)).clip(0, 1)
        return fill

    def _slot_costs_of_animals(
        self,
        population: Population,
        blobs: Sequence[Blob],
        unfound: int,
        owners: Array,
        ranks: Array,
    ) -> Array:
        """Tracks by slots. `owners` has each slot's blob, and `ranks` its place in that blob."""
        parameters = self._parameters
        bodies = np.array([population.bodies_in(blob, parameters) for blob in blobs])
        fills = self._fill(bodies[owners] - ranks)
        is_away = [track.misses >= parameters.confirming_frames for track in self.tracks]
        costs = np.tile(-parameters.body_reward * fills, (len(is_away) + unfound, 1))
        # One that lies unseen comes back only to a body that those in sight do not explain.
        in_sight = self.distance_costs[~np.array(is_away, bool)]
        nearest = in_sight.argmin(axis=1)[in_sight.min(axis=1) < _CLAIM_COST]
        claims = np.bincount(nearest, minlength=len(blobs))
        is_spare = self._fill(bodies[owners] - np.maximum(ranks, claims[owners])) >= 1 / 2
        returning = parameters.unseen_cost + np.where(is_spare, 1, _FORBIDDEN)
        costs[np.array(is_away + [True] * unfound)] += returning
        return costs

    def _slot_costs_of_objects(
        self, blobs: Sequence[Blob], distance_costs: Array, owners: Array, ranks: Array
    ) -> Array:
        """As for animals, but each object has its own size and colour."""
        parameters = self._parameters
        tracks = self.tracks
        own_areas = np.array([track.shape[0] for track in tracks])[:, None]
        areas = np.array([blob.pose.area for blob in blobs])
        is_new = np.array([track.hits < parameters.confirming_frames for track in tracks])
        unlikeness = self._unlikeness(blobs, is_new)
        # Later slots explain the area that the likeliest track leaves over.
        likeliest = (distance_costs + unlikeness).argmin(axis=0)
        surplus = areas[owners] - ranks * own_areas[likeliest[owners], 0]
        first_costs = unlikeness[:, owners] - parameters.match_reward
        later_costs = -parameters.merge_reward * self._fill(surplus / own_areas)
        is_away = np.array([track.misses >= parameters.confirming_frames for track in tracks])
        later_costs[is_new | is_away] = _FORBIDDEN
        first_costs[is_new | is_away] += parameters.unseen_cost
        return np.where(ranks == 0, first_costs, later_costs)

    def _unlikeness(self, blobs: Sequence[Blob], is_new: Array) -> Array:
        """Tracks by blobs: the cost of their differences in mass and in colour."""
        parameters = self._parameters
        tracks = self.tracks
        masses = np.array([track.mass for track in tracks])[:, None]
        resizing = np.abs(np.log([blob.mass for blob in blobs] / masses))
        colours = np.array([track.colour for track in tracks])[:, None]
        recolouring = (colours - [blob.colour for blob in blobs]) / self._colour_errors
        # A colour tells only as far as the objects differ in it by more than each one varies.
        variety = colours.var(axis=0)
        telling = variety / (variety + np.square(self._colour_errors))
        surprise = (telling * np.log1p(np.square(recolouring))).sum(axis=2)
        surprise *= parameters.colour_cost / math.sqrt(max(1, colours.shape[2]))
        # Colour chooses between blobs, but is never the only reason to lose an object.
        colour_costs = parameters.match_reward * np.tanh(surprise / parameters.match_reward)
        size_costs = np.where(is_new, parameters.new_size_cost, parameters.size_cost)
        unlikeness: Array = size_costs[:, None] * resizing + colour_costs
        return unlikeness

    def _follow(
        self,
        time: float,
        index: int,
        blob: Blob,
        tracks: list[Track],
        predicted: list[Pose],
        count: int,
    ) -> list[Match]:
        """Move the tracks of one blob, which holds `count` objects with any that are new."""
        parameters = self._parameters
        known = len(tracks)
        for place in range(known, count):
            assert self._population is not None
            # Animals that are first seen in one blob are spread along it.
            x, y = blob.points[len(blob.points) * (2 * place + 1) // (2 * count)].tolist()
            start = self._population.usual.pose._replace(x=x, y=y, angle=blob.pose.angle)
            predicted.append(start)
        poses = [blob.pose]
        if count > 1:
            together = time - max((track.alone_at for track in tracks), default=-math.inf)
            staleness = min(1.0, together / parameters.crossing_seconds)
            poses = split_blob(blob, predicted, least_trust=staleness**2)
        if self._population is None:
            bodies = count * blob.pose.area / sum(pose.area for pose in predicted)
        else:
            bodies = self._population.bodies_in(blob, parameters)
        is_shown = bodies - (count - 1) > (parameters.scrap_share + parameters.whole_share) / 2
        for track, expected, pose in zip(tracks, predicted, poses, strict=False):
            if count == 1 and track.hidden == 1 and track.hits > 1:
                self._learn_errors(track, expected, blob)
            gain = parameters.velocity_gain
            if track.hits == 1 and count == 1:
                gain = 1.0
            track.move_to(pose, time, 0.0 if self._is_after_break else gain)
            track.merged = 0 if count == 1 else track.merged + 1
            if count == 1:
                track.learn(blob, parameters.shape_gain)
            if is_shown:
                track.hidden = 0
                track.sightings += 1
        newcomers = [Track(blob._replace(pose=pose), time) for pose in poses[known:]]
        self.tracks += newcomers
        pairs = zip(tracks + newcomers, poses, strict=True)
        return [Match(track, index, pose, count == 1) for track, pose in pairs]

    def _learn_errors(self, track: Track, expected: Pose, blob: Blob) -> None:
        """Update the usual errors from a track that has had a blob to itself twice running."""
        miss = math.dist(expected[:2], blob.pose[:2]) / track.length
        self._error += _ERROR_GAIN * (max(miss, self._parameters.least_error) - self._error)
        change = np.maximum(np.abs(track.colour - blob.colour), _LEAST_COLOUR_ERROR)
        self._colour_errors = self._colour_errors + _ERROR_GAIN * (change - self._colour_errors)

    def _begin_tracks(self, time: float, blobs: Sequence[Blob], indices: list[int]) -> list[Match]:
        """Each of these blobs begins a track, or completes a leap."""
        leaps = self._leaps([blobs[index].pose for index in indices[:_MOST_LEAPING]])
        matches = []
        newborn = []
        for place, index in enumerate(indices):
            blob = blobs[index]
            if place in leaps:
                track, middle = leaps[place]
                middle.successor = track
                track.move_to(middle.pose, middle.seen_at, 1.0)
                track.move_to(blob.pose, time, self._parameters.velocity_gain)
                track.hits += 1
                track.hidden = 0
                track.learn(blob, self._parameters.shape_gain)
            else:
                track = Track(blob, time)
                newborn.append(track)
            matches.append(Match(track, index, blob.pose, True))
        self.tracks += newborn
        self._newborn = [self._newborn[1], newborn[:_MOST_LEAPING]]
        return matches

    def _leaps(self, poses: list[Pose]) -> dict[int, tuple[Track, Track]]:
        """Find what is too fast to link: like blobs in three frames, evenly spaced on a line.

        Returns:
            By the index of a pose, the tracks of one blob each that lead up to it.
        """
        firsts, seconds = (
            [track for track in tracks if track.hits == 1 and track.successor is None]
            for tracks in self._newborn
        )
        if not (poses and firsts and seconds):
            return {}
        first = np.array([track.pose for track in firsts])[:, None, None]
        second = np.array([track.pose for track in seconds])[None, :, None]
        third = np.array(poses)[None, None, :]
        bend = np.linalg.norm((first - 2 * second + third)[..., :2], axis=3)
        way = np.linalg.norm((third - first)[..., :2], axis=3)
        errors = bend / (1 + _LEAP_ERROR * way)
        areas = np.broadcast_arrays(first[..., 2], second[..., 2], third[..., 2])
        errors[np.max(areas, axis=0) > _LEAP_RATIO * np.min(areas, axis=0)] = np.inf
        leaps = {}
        while errors.min() < 1:
            a, b, c = map(int, np.unravel_index(errors.argmin(), errors.shape))
            leaps[c] = firsts[a], seconds[b]
            errors[a] = np.inf
            errors[:, b] = np.inf
            errors[:, :, c] = np.inf
        return leaps

    def _is_awaited(self, track: Track, time: float) -> bool:
        parameters = self._parameters
        if track.successor is not None:
            return False
        if track.merged > parameters.merged_ratio * track.hits:
            # What was apart only briefly was a piece of the other.
            return False
        if track.hits < parameters.confirming_frames:
            return track.misses <= 1
        if track.misses < parameters.confirming_frames:
            return True
        # One that was at rest has faded into the background, and may set out again.
        if track.seconds_in_place >= parameters.rest_seconds:
            track.velocity[:] = 0
            return True
        return time - track.seen_at <= parameters.lost_seconds

    def _was_false_start(self, track: Track) -> bool:
        """Whether it was gone before it was confirmed. Its animal is then yet to be found."""
        least = self._parameters.confirming_frames
        return track.sightings < least <= track.misses

    def _forget_oldest_sleepers(self) -> None:
        if len(self.tracks) > 2 * self._parameters.most_objects:
            self.tracks.sort(key=lambda track: track.misses)
            del self.tracks[2 * self._parameters.most_objects :]


def _best_pairs(gains: Array, is_exact: bool) -> list[tuple[int, int]]:
    """Rows and columns, each used once, with positive gains that add up to the most.

    Unless `is_exact`, the best pairs are taken first, which saves a short job importing SciPy.
    """
    if is_exact:
        from scipy.optimize import linear_sum_assignment

        pairs = zip(*linear_sum_assignment(gains.clip(0), maximize=True), strict=True)
        return [(int(row), int(column)) for row, column in pairs if gains[row, column] > 0]
    rows, columns = np.nonzero(gains > 0)
    order = np.argsort(-gains[rows, columns], kind="stable")
    chosen: dict[int, int] = {}
    taken = set()
    for row, column in zip(rows[order].tolist(), columns[order].tolist(), strict=True):
        if row not in chosen and column not in taken:
            chosen[row] = column
            taken.add(column)
    return list(chosen.items())
