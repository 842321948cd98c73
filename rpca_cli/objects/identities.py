"""Decides which animal each stretch of a track shows, by size and appearance over the recording.

Tracks are cut where two may have been exchanged. A beam search chooses the exchanges that make each
animal's stretches most alike, in turns with learning each animal's appearance from its stretches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Indices, Mask
from rpca_cli.solvers.base import Array

# The orders of the animals that the search keeps.
_BEAM = 200
_ROUNDS = 4
# A new view of an animal takes this many frames.
_FRAMES_A_VIEW = 3.0
# It also takes a way of this many of its lengths.
_LENGTHS_A_VIEW = 1.0
# Light and posture may last, so a stretch of any length is worth at most this many views.
_MOST_VIEWS = 4.0
# As a ratio of variances, which is about 1 for animals that look the same.
_TELLING = 4.0
# Student's t, since a blob with a shadow or a stray piece may look like nobody.
_DEGREES_OF_FREEDOM = 4.0
# Appearance features are logs and shares: they never agree better than this.
_LEAST_DEVIATION = 0.005
# An identity is unsure if its rival costs less than this more: one chance in twenty.
_SURE = 3.0


class Exchange(NamedTuple):
    """From this frame on, the two tracks may have each other's animal."""

    frame: int
    first: int
    second: int
    cost: float


class Tracks(NamedTuple):
    """One arena's tracks. Arrays are frames by tracks.

    Attributes:
        poses: The fields of a `Pose`. NaN while a track is unseen.
        appearances: NaN unless a track has a whole body to itself.
        is_alone: Whether it has a blob to itself.
        exchanges: In the order of their frames.
    """

    poses: Array
    appearances: Array
    is_alone: Mask
    exchanges: list[Exchange]


class Identities(NamedTuple):
    """Arrays are frames by animals."""

    poses: Array
    is_sure: Mask


class _Stretches:
    """The first is each track's opening one. Then each exchange begins two more."""

    def __init__(self, tracks: Tracks) -> None:
        frames, self.count, _ = tracks.appearances.shape
        self.spans = [[track, 0, frames] for track in range(self.count)]
        latest = list(range(self.count))
        for frame, *pair, _ in tracks.exchanges:
            for track in pair:
                self.spans[latest[track]][2] = frame
                latest[track] = len(self.spans)
                self.spans.append([track, frame, frames])
        seen = [tracks.appearances[first:stop, track] for track, first, stop in self.spans]
        seen = [features[~np.isnan(features[:, 0])] for features in seen]
        blank = np.zeros(tracks.appearances.shape[2])
        means = np.array(
            [np.median(features, axis=0) if len(features) else blank for features in seen]
        )
        steps = np.linalg.norm(np.diff(tracks.poses[..., :2], axis=0, prepend=np.nan), axis=2)
        ways = np.where(np.isnan(tracks.appearances[..., 0]), 0, steps / (4 * tracks.poses[..., 4]))
        news = np.nan_to_num(ways / _LENGTHS_A_VIEW).clip(max=1 / _FRAMES_A_VIEW)
        self.views = np.array(
            [
                min(len(features) / _FRAMES_A_VIEW, 1 + news[first:stop, track].sum(), _MOST_VIEWS)
                for features, (track, first, stop) in zip(seen, self.spans, strict=True)
            ]
        )
        # In units in which one animal's frames scatter alike in every direction.
        scatter = np.vstack([features - mean for features, mean in zip(seen, means, strict=True)])
        covariance = scatter.T @ scatter / max(1, len(scatter)) + np.diag(
            blank + _LEAST_DEVIATION**2
        )
        features = means @ np.linalg.cholesky(np.linalg.inv(covariance))
        # Only directions in which stretches differ more than one animal's views do tell anything.
        features -= self.views @ features / max(self.views.sum(), 1e-9)
        spread = (features.T * self.views) @ features / max(1, np.count_nonzero(self.views) - 1)
        ratios, directions = np.linalg.eigh(spread)
        self.features = features @ directions[:, ratios > _TELLING]

    def best_seen_together(self) -> Indices:
        """A stretch of each track, from the time when the worst of them is best seen."""
        now = np.arange(self.count)
        best = now.copy()
        for index, (track, _, _) in enumerate(self.spans):
            now[track] = index
            is_whole = index >= self.count and (index - self.count) % 2
            if (
                is_whole
                and np.log(self.views[now] + 1e-3).sum() > np.log(self.views[best] + 1e-3).sum()
            ):
                best = now.copy()
        return best

    def costs(self, models: Array) -> Array:
        """Stretches by animals."""
        squares = np.square(self.features[:, None] - models).sum(axis=2) * self.views[:, None]
        weight = (_DEGREES_OF_FREEDOM + models.shape[1]) / 2
        costs: Array = weight * np.log1p(squares / _DEGREES_OF_FREEDOM)
        return costs


def identify(tracks: Tracks) -> Identities:
    """Join the stretches of the tracks into animals."""
    from scipy.optimize import linear_sum_assignment

    stretches = _Stretches(tracks)
    count = tracks.poses.shape[1]
    models = stretches.features[stretches.best_seen_together()]
    labels = np.empty(0, int)
    backwards = np.array(_ended(tracks.exchanges, count), int).reshape(-1, 2)[::-1].ravel()
    for _ in range(_ROUNDS):
        costs = stretches.costs(models)
        before = labels
        # Searching backwards finds the opening, whose own stretches may be too short to tell.
        closing = {track: index for index, (track, _, _) in enumerate(stretches.spans)}
        ending = linear_sum_assignment(costs[[closing[track] for track in range(count)]])[1]
        opening = _search(tracks.exchanges[::-1], costs[backwards], ending)[1]
        labels = _search(tracks.exchanges, costs[count:], opening)[0]
        if np.array_equal(labels, before):
            break
        weights = (labels == np.arange(count)[:, None]) * stretches.views
        models = weights @ stretches.features / weights.sum(axis=1, keepdims=True).clip(1e-9)
    poses = np.empty_like(tracks.poses)
    is_sure = np.zeros(tracks.poses.shape[:2], bool)
    doubtful = _doubtful(tracks.exchanges, costs, labels, count)
    # Ids count in the order of the tracks as they open.
    ids = np.argsort(labels[:count])[labels]
    for index, (track, first, stop) in enumerate(stretches.spans):
        poses[first:stop, ids[index]] = tracks.poses[first:stop, track]
        if index not in doubtful:
            is_sure[first:stop, ids[index]] = tracks.is_alone[first:stop, track]
    return Identities(poses, is_sure)


def _ended(exchanges: Sequence[Exchange], count: int) -> list[int]:
    """The two stretches that each exchange ends."""
    latest = list(range(count))
    ended = []
    for index, (_, first, second, _) in enumerate(exchanges):
        ended += [latest[first], latest[second]]
        latest[first] = count + 2 * index
        latest[second] = count + 2 * index + 1
    return ended


def _search(
    exchanges: Sequence[Exchange], costs: Array, opening: Indices
) -> tuple[Indices, Indices]:
    """The animal in each stretch, and in each track at the end.

    Args:
        exchanges: In the order of the search.
        costs: For the two stretches that follow each exchange, the cost of each animal.
        opening: The animal that each track begins with.
    """
    states = opening[None]
    totals = np.zeros(1)
    steps = []
    keys = np.random.default_rng(0).integers(0, 1 << 62, len(opening))
    for index, (_, first, second, cost) in enumerate(exchanges):
        swapped = states.copy()
        swapped[:, [first, second]] = states[:, [second, first]]
        states = np.vstack([states, swapped])
        totals = np.concatenate([totals, totals + cost])
        totals += costs[2 * index, states[:, first]] + costs[2 * index + 1, states[:, second]]
        order = np.argsort(totals, kind="stable")
        kept = order[np.sort(np.unique(states[order] @ keys, return_index=True)[1])[:_BEAM]]
        states = states[kept]
        totals = totals[kept]
        step = np.column_stack([kept % len(swapped), states[:, first], states[:, second]])
        steps.append(step.astype(np.int16))
    labels = []
    state = 0
    for step in reversed(steps):
        state, *pair = step[state].tolist()
        labels += pair[::-1]
    return np.array([*opening, *labels[::-1]]), states[0]


def _doubtful(exchanges: Sequence[Exchange], costs: Array, labels: Indices, count: int) -> set[int]:
    """The stretches after an exchange that might as well have gone the other way.

    The other way swaps the two animals until they next meet, or to the end.
    """
    totals = np.zeros((count, count))
    # From the end back: what it costs to give one animal's later stretches to another.
    at_next_meeting = totals.copy()
    doubtful: set[int] = set()
    ended = _ended(exchanges, count)
    for index, exchange in reversed(list(enumerate(exchanges))):
        pair = count + 2 * index, count + 2 * index + 1
        for stretch in pair:
            totals[labels[stretch]] += costs[stretch] - costs[stretch, labels[stretch]]
        a, b = labels[list(pair)]
        by_appearance = totals[a, b] + totals[b, a] - at_next_meeting[a, b]
        at_next_meeting[a, b] = at_next_meeting[b, a] = totals[a, b] + totals[b, a]
        was_made = a != labels[ended[2 * index]]
        if by_appearance + (-exchange.cost if was_made else exchange.cost) < _SURE:
            doubtful.update(pair)
    return doubtful
