"""Follows a known number of animals, once the whole recording has been seen.

The recording first shows what the usual animal looks like. The tracker then follows the animals of
each arena, and `identities` settles who is who wherever two have met.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Image
from rpca_cli.objects.blobs import Blob, Pose
from rpca_cli.objects.identities import Exchange, Tracks, identify
from rpca_cli.objects.points import Status, TrackPoint
from rpca_cli.objects.tracker import Match, Population, Track, Tracker
from rpca_cli.settings.objects import TrackParameters
from rpca_cli.solvers.base import Array

# An exchange that would cost more than this is not worth another look.
_FAR_FETCHED = 8.0
# What any exchange costs.
_EXCHANGE_COST = 1.0
# What it costs more for each body's width that two centres in one blob kept apart.
_COST_PER_WIDTH = 2.0
# A blob with this many times the usual area holds several animals.
_MERGED = 1.5
# An arena's animals are counted at this quantile over the frames, since those at rest are unseen.
_COUNTING_QUANTILE = 0.75
# A sighting is brief if it has under this share of the frames in which its id is seen.
_BRIEF_SHARE = 0.1
# A warning is given if this share of the frames hold more bodies than animals.
_OFTEN_CROWDED = 0.25
# And if an animal is unseen or unsure in this share.
_MOSTLY_UNSURE = 0.75


class FrameBlobs(NamedTuple):
    """A frame's time in seconds, its blobs by arena, and whether it follows a cut or a gap."""

    time: float
    blobs: Sequence[Sequence[Blob]]
    is_break: bool = False


class Animals(NamedTuple):
    """The result. Ids count from 1, arena by arena.

    Attributes:
        arenas: Each id's arena, from 1.
        poses: Frames by ids by the fields of a `Pose`. NaN for an animal that was never found.
        statuses: Frames by ids.
        warnings: For the user.
    """

    arenas: list[int]
    poses: Array
    statuses: Image
    warnings: list[str]

    def points(self, frame: int) -> list[TrackPoint]:
        """Of the animals that were found at all. Frames count from the first that was followed."""
        rows = zip(self.poses[frame].tolist(), self.statuses[frame].tolist(), strict=True)
        return [
            TrackPoint(index + 1, self.arenas[index], Pose(*pose), Status(status))
            for index, (pose, status) in enumerate(rows)
            if not math.isnan(pose[0])
        ]


def follow_animals(
    replay: Callable[[str], Iterable[FrameBlobs]],
    frames: int,
    arenas: int,
    count: int,
    parameters: TrackParameters,
) -> Animals:
    """Give each animal one id throughout.

    Args:
        replay: Gives all the frames in order. It is told the name of the step that reads them.
        frames, arenas: How many there are.
        count: The number of animals in all arenas together.
        parameters: The tracker's thresholds.
    """
    usual = _usual_animal(replay("measuring"), math.ceil(count / arenas))
    if usual is None:
        homes = sorted(1 + index % arenas for index in range(count))
        poses = np.full((frames, count, len(Pose._fields)), np.nan, np.float32)
        statuses = np.full((frames, count), Status.LOST, np.uint8)
        return Animals(homes, poses, statuses, ["No animal was found, so there are no tracks."])
    if count % arenas:
        counts = _shared_out(replay("counting"), Population(count, usual), parameters)
    else:
        counts = [count // arenas] * arenas
    followers = {
        arena: _Follower(Population(number, usual), frames, parameters)
        for arena, number in enumerate(counts)
        if number
    }
    for index, frame in enumerate(replay("following")):
        for arena, follower in followers.items():
            follower.update(index, frame.time, frame.blobs[arena], frame.is_break)
    results = [follower.finish() for follower in followers.values()]
    homes = [arena + 1 for arena, number in enumerate(counts) for _ in range(number)]
    poses = np.concatenate([poses for poses, _ in results], axis=1)
    statuses = np.concatenate([statuses for _, statuses in results], axis=1)
    crowded = max(follower.crowded_frames for follower in followers.values())
    return Animals(homes, poses, statuses, list(_warnings(statuses, crowded)))


def _usual_animal(frames: Iterable[FrameBlobs], count: int) -> Blob | None:
    """The median of the blobs that are one animal, among each arena's `count` heaviest."""
    rows = []
    for blobs in (blobs for frame in frames for blobs in frame.blobs if blobs):
        heaviest = sorted(blobs, key=lambda blob: blob.mass, reverse=True)[:count]
        # Scraps come among the heaviest when animals touch.
        bodies = [blob for blob in heaviest if blob.mass >= heaviest[0].mass / (2 * count)]
        share = sum(blob.pose.area for blob in bodies) / count
        rows += [(share, blob.contrast, blob.thickness, *blob.pose) for blob in bodies]
    if not rows:
        return None
    table = np.array(rows)
    areas = table[:, 3 + Pose._fields.index("area")]
    # An equal share of the area is too small while some animals are unseen, and the median blob is
    # too large while most of them touch.
    area = max(np.median(table[:, 0]), np.quantile(areas, 1 / 4))
    _, contrast, thickness, *pose = np.median(table[areas <= _MERGED * area], axis=0).tolist()
    return Blob(Pose(*pose), contrast, thickness)


def _shared_out(
    frames: Iterable[FrameBlobs], population: Population, parameters: TrackParameters
) -> list[int]:
    """How many animals each arena has, by the bodies that are seen in it."""
    bodies = [
        [sum(population.bodies_in(blob, parameters) for blob in blobs) for blobs in frame.blobs]
        for frame in frames
    ]
    unexplained = np.quantile(bodies, _COUNTING_QUANTILE, axis=0)
    counts = [0] * len(unexplained)
    for _ in range(population.number):
        arena = int(unexplained.argmax())
        counts[arena] += 1
        unexplained[arena] -= 1
    return counts


def _warnings(statuses: Image, crowded: int) -> Iterator[str]:
    frames, count = statuses.shape
    is_found = (statuses != Status.LOST).any(axis=0)
    if not is_found.all():
        yield (
            f"Only {is_found.sum()} of the {count} animals were found. Not found: "
            f"{_ids(~is_found)}. Check --animals; for one that never moves, give --background."
        )
    if crowded > _OFTEN_CROWDED * frames:
        yield (
            f"{crowded} of the {frames} frames hold more bodies than --animals {count}. Check the "
            "number, or leave out reflections with --roi."
        )
    is_doubtful = is_found & ((statuses != Status.SURE).mean(axis=0) > _MOSTLY_UNSURE)
    if is_doubtful.any():
        yield (
            f"In most frames these ids are unseen, touching or unsure: {_ids(is_doubtful)}. "
            "Check --animals; for one that mostly rests, give --background."
        )


def _ids(is_chosen: Image) -> str:
    return ", ".join(str(index + 1) for index in np.flatnonzero(is_chosen))


def _runs(is_set: Image) -> list[list[int]]:
    """The first index of each run of true values, and the index after its last."""
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False))
    runs: list[list[int]] = edges.reshape(-1, 2).tolist()
    return runs


class _Follower:
    """Runs the tracker in one arena, and notes where two animals may have been exchanged."""

    def __init__(self, population: Population, frames: int, parameters: TrackParameters) -> None:
        self._population = population
        self._parameters = parameters
        self._tracker = Tracker(parameters, population)
        self._animal_of: dict[Track, int] = {}
        shape = frames, population.number
        self._poses = np.full((*shape, len(Pose._fields)), np.nan, np.float32)
        self._appearances: Array = np.full((*shape, 1), np.nan, np.float32)
        self._is_alone = np.zeros(shape, bool)
        # For each pair that is close now: the cheapest exchange since they met.
        self._meetings: dict[tuple[int, int], Exchange] = {}
        self._exchanges: list[Exchange] = []
        # The frames and boxes of things far larger than the animals.
        self._intruders: list[tuple[int, Pose]] = []
        self.crowded_frames = 0

    def update(self, frame: int, time: float, blobs: Sequence[Blob], is_break: bool) -> None:
        population = self._population
        parameters = self._parameters
        if is_break:
            self._tracker.interrupt()
        bodies = sum(population.bodies_in(b, parameters) > parameters.whole_share for b in blobs)
        self.crowded_frames += bodies > population.number
        oversized = (blob for blob in blobs if population.is_oversized(blob, parameters))
        self._intruders += [(frame, blob.pose) for blob in oversized]
        rows = {track: row for row, track in enumerate(self._tracker.tracks)}
        found = self._tracker.update(time, blobs)
        self._give_out_animals()
        matches = {self._animal_of[match.track]: match for match in found}
        for animal, match in matches.items():
            self._poses[frame, animal] = match.pose
            self._is_alone[frame, animal] = match.is_alone
            # A scrap of an animal does not look like it.
            if match.is_alone and not match.track.hidden:
                appearance = blobs[match.blob].appearance
                if self._appearances.shape[2] != len(appearance):
                    self._appearances = self._appearances.repeat(len(appearance), axis=2)
                self._appearances[frame, animal] = appearance
        self._note_meetings(frame, {a: m for a, m in matches.items() if m.track in rows}, rows)

    def _give_out_animals(self) -> None:
        """New tracks take the animals that are free. All that a false start left is cleared."""
        alive = set(self._tracker.tracks)
        for track in [track for track in self._animal_of if track not in alive]:
            animal = self._animal_of.pop(track)
            self._poses[:, animal] = np.nan
            self._appearances[:, animal] = np.nan
            self._is_alone[:, animal] = False
            self._exchanges = [e for e in self._exchanges if animal not in (e.first, e.second)]
        if newcomers := [track for track in self._tracker.tracks if track not in self._animal_of]:
            free = sorted(set(range(self._population.number)) - set(self._animal_of.values()))
            self._animal_of.update(zip(newcomers, free, strict=False))

    def _note_meetings(self, frame: int, matches: dict[int, Match], rows: dict[Track, int]) -> None:
        """`matches` are by animal, and `rows` has each track's row of the tracker's costs."""
        meetings = {}
        if len(matches) > 1:
            animals = sorted(matches)
            blobs = np.array([matches[animal].blob for animal in animals])
            own_rows = [rows[matches[animal].track] for animal in animals]
            distances = self._tracker.distance_costs[own_rows][:, blobs]
            regrets = distances - distances.diagonal()[:, None]
            places = self._poses[frame, animals, :2]
            apart = np.linalg.norm(places[:, None] - places, axis=2)
            widths = apart / (4 * self._population.usual.pose.minor)
            in_one_blob = np.minimum(_COST_PER_WIDTH * widths, _FAR_FETCHED / 2)
            costs = np.where(blobs[:, None] == blobs, in_one_blob, regrets + regrets.T)
            for row, column in np.argwhere(np.triu(costs < _FAR_FETCHED, 1)).tolist():
                pair = animals[row], animals[column]
                now = Exchange(frame, *pair, _EXCHANGE_COST + max(0.0, costs[row, column]))
                earlier = self._meetings.pop(pair, now)
                meetings[pair] = now if now.cost < earlier.cost else earlier
        self._exchanges += self._meetings.values()
        self._meetings = meetings

    def finish(self) -> tuple[Array, Image]:
        """The animals' poses and statuses, as `Animals` has them."""
        exchanges = sorted([*self._exchanges, *self._meetings.values()])
        tracks = Tracks(self._poses, self._appearances, self._is_alone, exchanges)
        poses, is_sure = identify(tracks)
        statuses = np.where(is_sure, Status.SURE, Status.UNSURE).astype(np.uint8)
        for animal in range(self._population.number):
            self._drop_fingertips(poses[:, animal])
            self._fill_unseen(poses[:, animal], statuses[:, animal])
        return poses, statuses

    def _drop_fingertips(self, poses: Array) -> None:
        """Clear, in place, a brief first sighting that grew into a hand, or such a last one."""
        is_seen = ~np.isnan(poses[:, 0])
        runs = _runs(is_seen)
        if len(runs) < 2:
            return
        opening, closing = runs[0], runs[-1]
        for (first, stop), own, neighbour in (
            (opening, opening[1] - 1, opening[1]),
            (closing, closing[0], closing[0] - 1),
        ):
            is_brief = stop - first < _BRIEF_SHARE * np.count_nonzero(is_seen)
            if is_brief and self._has_hand(Pose(*poses[own].tolist()), neighbour, neighbour + 1):
                poses[first:stop] = np.nan

    def _fill_unseen(self, poses: Array, statuses: Image) -> None:
        """Say, in place, of each run of frames without the animal whether it rests or is lost.

        An animal at rest fades into the background, and is next seen where it was last seen.
        """
        is_unseen = np.isnan(poses[:, 0])
        statuses[is_unseen] = Status.LOST
        if is_unseen.all():
            return
        for first, stop in _runs(is_unseen):
            pose = Pose(*poses[first - 1 if first else stop].tolist())
            poses[first:stop] = pose
            if first and stop < len(poses):
                moved = math.dist(pose[:2], poses[stop, :2].tolist())
                rests = moved <= self._parameters.reach * self._population.usual.pose.length
            else:
                # A hand may have put it in, or taken it out.
                rests = not self._has_hand(pose, first, stop)
            if rests:
                statuses[first:stop] = Status.RESTING

    def _has_hand(self, pose: Pose, first: int, stop: int) -> bool:
        """Whether something far larger than an animal was at that place in those frames."""
        return any(
            box.left <= pose.x <= box.right and box.top <= pose.y <= box.bottom
            for frame, box in self._intruders
            if first <= frame < stop
        )
