"""Which blobs are objects on the move: neither at rest, nor snow, rain or insects.

A trail moves in bouts, between rests. A bout counts if it lasts and goes somewhere. An object's
size is the square root of its area.
"""

import bisect
import itertools
import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rpca_cli.media.frames import Box, Frame, Image, Mask
from rpca_cli.separation.blobs import Blob, largest_of, luma_of, measure, passers
from rpca_cli.separation.linking import LIKE_AREA, STIRRING, Linker, Trail

# In seconds. An object is at rest after the first. Slower motion than a stride in the second is not
# seen, and no frame waits longer than that for its verdict.
REST, LONGEST_WAIT = 1.5, 6.0
# In seconds. A bout of under the first must go very far. Insects seldom fly straight for the
# second, or stay for the third.
_BRIEF, _STEADY, _LASTING = 0.25, 1.0, 2.0
# In seconds: how old the frame is, at least, that pixels are compared with.
_COMPARED_AGO = 0.2
# In seconds: a frame counts for no less and no more, so that slow motion and time lapses are judged
# as they play. Nothing can be followed over the longest.
_SHORTEST_FRAME, _LONGEST_FRAME = 1 / 120, 0.5
# In an object's sizes, and at least in pixels: a stride, which is more than a mask's jitter; and
# how far a lasting bout and a shorter one must go.
_STRIDE, _LEAST_STRIDE = 0.1, 1.5
_FAR, _FAR_IF_SHORT, _LEAST_FAR = 0.5, 2.0, 4.0
# As shares of the frame's diagonal: ways that are far for any object in a lasting bout and in a
# shorter one, a way that crosses the view, and the size of the largest speck.
_ALWAYS_FAR, _ALWAYS_FAR_IF_SHORT, _CROSSING, SPECK = 0.05, 0.15, 1 / 3, 0.035
# In sizes a second: faster than things walk, and the slowest that snow falls.
_DARTING, _FALLING = 8.0, 3.0
# A straight course ends at least this share of its length from its start.
_STRAIGHT = 0.85
# An object that comes at the camera goes nowhere in the picture. It counts once its size is this
# share of the diagonal, if its area has changed by this ratio in each third of this many seconds.
_NEAR, _LOOMING, _LOOMING_TIME = 0.15, 1.1, 0.5
# A trail that chance makes more often than this in a frame, about once an hour, is no object.
_CHANCE = 1e-5
# This many bright specks alike, that go a third as far or more, are weather or a swarm.
_RIVALS = 3
# The largest blobs of a frame that are judged.
_MOST_BLOBS = 100
# The largest blobs in which passers are sought, if under this share of their pixels has changed.
_MOST_HOSTS, _PARTLY = 8, 0.3


class Sighting(NamedTuple):
    """All that the judge knows of a frame. Times are in seconds."""

    number: int
    time: float
    duration: float
    fraction: float
    blobs: Sequence[Blob]
    # After a cut or a gap, nothing goes on from the frame before.
    is_break: bool = False
    # Set where every blob counts, as when a camera keeps its object in the middle of the frame.
    counts_all: bool = False


class Mover(NamedTuple):
    blob: Blob
    # In pixels, since the frame before.
    step: float


Verdict = tuple[Sighting, list[Mover]]


class Spotter:
    """Measures each frame's blobs. It looks at the pixels only of frames that have some."""

    def __init__(self) -> None:
        # Two earlier frames: their times, lumas and boxes.
        self._earlier: deque[tuple[float, Image, Sequence[Box]]] = deque(maxlen=2)
        self._clock = 0.0

    def blobs(self, frame: Frame, mask: Mask, boxes: Sequence[Box]) -> list[Blob]:
        self._clock += _counted(float(frame.timing.duration))
        if not boxes:
            return []
        boxes, earlier = largest_of(boxes, _MOST_BLOBS), list(self._earlier)
        is_due = not earlier or self._clock - earlier[-1][0] >= _COMPARED_AGO
        if is_due:
            self._earlier.append((self._clock, luma_of(frame), boxes[:_MOST_HOSTS]))
        compared = earlier[-1 if is_due else 0][1] if earlier else None
        blobs = [measure(frame, mask, box, compared) for box in boxes]
        for blob in blobs[:_MOST_HOSTS] if len(earlier) == 2 else ():
            has_stood = all(
                any(_share_corner(blob.box, b, mask.shape) for b in then) for *_, then in earlier
            )
            if has_stood and 0 < (blob.changed or 0) < _PARTLY:
                blobs += passers(frame, mask, blob, [luma for _, luma, _ in earlier])
        return blobs


def _share_corner(first: Box, second: Box, shape: tuple[int, ...]) -> bool:
    """To within a pixel, and not on the frame's edge. A passer may push out the other sides."""
    for axis, side in enumerate(shape[::-1]):
        edges = ((box[axis], box[axis] + box[axis + 2]) for box in (first, second))
        if not any(abs(a - b) <= 1 and 0 < a < side for a, b in zip(*edges, strict=True)):
            return False
    return True


def _counted(duration: float) -> float:
    return min(max(duration, _SHORTEST_FRAME), _LONGEST_FRAME)


@dataclass(eq=False)
class _Bout:
    """Times are the judge's clock, and places the trail's."""

    trail: Trail
    start: float
    end: float
    origin: complex
    # The centroid at its origin.
    home: complex = 0j
    # Where it ended, the furthest that it got from its origin, its way and its longest step.
    place: complex = 0j
    extent: float = 0.0
    length: float = 0.0
    longest_step: float = 0.0
    # Sums over its frames.
    frames: int = 0
    area: float = 0.0
    contrast: float = 0.0
    # The area of the smallest mover that has gone into its blob.
    guest: float = math.inf
    # None until it is judged.
    counts: bool | None = None

    def add(self, place: complex, blob: Blob) -> None:
        step = abs(place - self.place) if self.frames else 0.0
        self.home = self.home if self.frames else blob.centre
        # Pieces that come and go may add up in a trail's place, but not in its centroid.
        away = min(abs(place - self.origin), abs(blob.centre - self.home))
        self.place, self.extent = place, max(self.extent, away)
        self.length, self.longest_step = self.length + step, max(self.longest_step, step)
        self.frames += 1
        self.area, self.contrast = self.area + blob.area, self.contrast + blob.contrast

    def is_stirring(self, blob: Blob) -> bool:
        """An object that stays in place is still busy while its pixels change."""
        return (blob.changed or 0) > min(STIRRING, self.guest / blob.area / 2)

    @property
    def lasts(self) -> float:
        return self.end - self.start

    @property
    def size(self) -> float:
        return math.sqrt(self.area / self.frames)

    @property
    def pace(self) -> float:
        """In sizes a second."""
        return self.length / self.size / max(self.lasts, _SHORTEST_FRAME)


@dataclass(eq=False)
class _History:
    """A trail's latest frames, as far back as a stride may begin, and its bouts."""

    trail: Trail
    times: list[float] = field(default_factory=list)
    places: list[complex] = field(default_factory=list)
    blobs: list[Blob] = field(default_factory=list)
    bouts: list[_Bout] = field(default_factory=list)
    # When the latest stride began.
    strode: float = -math.inf
    # The kinds of its blobs that were taken for new objects.
    births: list[tuple[bool, int]] = field(default_factory=list)
    # Set if it turned out to be a part of another.
    successor: "_History | None" = None

    def add(self, time: float, place: complex, blob: Blob) -> None:
        self.times.append(time)
        self.places.append(place)
        self.blobs.append(blob)
        while time - self.times[0] > LONGEST_WAIT:
            del self.times[0], self.places[0], self.blobs[0]
        while self.bouts[1:] and time - self.bouts[0].end > LONGEST_WAIT:
            del self.bouts[0]

    def stride(self) -> int | None:
        """The index at which a stride began, if one ends now."""
        places, stride = self.places, max(_LEAST_STRIDE, _STRIDE * self.blobs[-1].size)
        if len(places) < 3:
            return None
        # A flake that touches a blob moves its centroid for one frame only.
        offsets = np.array(places[:-1])
        is_far = np.minimum(np.abs(offsets - places[-1]), np.abs(offsets - places[-2])) >= stride
        first = len(is_far) - 1 - int(is_far[::-1].argmax())
        if not is_far[first] or self.times[first] <= self.strode:
            return None
        if (
            min(abs(blob.centre - self.blobs[first].centre) for blob in self.blobs[-2:])
            < stride / 2
        ):
            return None
        self.strode, way = self.times[first], places[-1] - places[first]
        # Half a stride before a rest and half after it make none: each third must do its part.
        marks = [places[round(at)] for at in np.linspace(first, len(places) - 1, 4)]
        is_steady = all(((b - a) / way).real > 1 / 6 for a, b in itertools.pairwise(marks))
        return first if is_steady or self.times[-1] - self.times[first] <= REST else None

    def looming_since(self) -> float | None:
        """When it began to stir, if it is steadily growing or shrinking."""
        stirring = itertools.takewhile(lambda b: (b.changed or 0) > STIRRING, reversed(self.blobs))
        began = len(self.blobs) - sum(1 for _ in stirring)
        first = bisect.bisect(self.times, self.times[-1] - _LOOMING_TIME) - 1
        if not began <= first < len(self.blobs) - 3:
            return None
        marks = np.linspace(first, len(self.blobs) - 1, 4).round().astype(int)
        growth = np.diff(np.log([self.blobs[at].area for at in marks])) / math.log(_LOOMING)
        return self.times[began] if growth.min() > 1 or growth.max() < -1 else None

    def open_bout(self, time: float) -> _Bout | None:
        """The one that motion at this time would go on from."""
        return self.bouts[-1] if self.bouts and time - self.bouts[-1].end <= REST else None


class Judge:
    """Is shown every frame in order, and gives each one's movers once they are known.

    Attributes:
        dismissed: How many objects went somewhere, but were taken for weather or insects.
    """

    def __init__(self, width: int, height: int) -> None:
        self._pixels, self._diagonal = width * height, math.hypot(width, height)
        self.dismissed = 0
        self._clock = self._last_duration = 0.0
        self._waiting: deque[tuple[float, Sighting, list[tuple[_History, Mover]]]] = deque()
        self._linker = Linker(width, height)
        self._histories: dict[Trail, _History] = {}
        self._unjudged: list[tuple[_History, _Bout]] = []
        # Of the last LONGEST_WAIT: each frame's new blobs by kind, and the bouts of bright specks.
        self._births: deque[tuple[float, list[tuple[bool, int]]]] = deque()
        self._born: Counter[tuple[bool, int]] = Counter()
        self._specks: deque[_Bout] = deque()

    def see(self, sighting: Sighting) -> Iterator[Verdict]:
        if sighting.is_break:
            yield from self.finish()
        is_lapse = min(sighting.duration, self._last_duration) >= _LONGEST_FRAME
        self._clock, self._last_duration = (
            self._clock + _counted(sighting.duration),
            sighting.duration,
        )
        seen = self._followed(sighting.blobs)
        for history, (blob, _) in seen:
            is_news = history.trail.hits == 1 if blob.changed is None else blob.changed > STIRRING
            is_speck = blob.contrast > 0 and blob.size < SPECK * self._diagonal
            if sighting.counts_all or (is_lapse and is_news and not is_speck):
                self._grant(history)
            elif blob.size > _NEAR * self._diagonal and (since := history.looming_since()):
                bout = self._grant(history)
                bout.start = min(bout.start, since)
            else:
                self._advance(history)
        self._waiting.append((self._clock, sighting, seen))
        self._judge_bouts(is_final=False)
        yield from self._released(is_final=False)

    def finish(self) -> Iterator[Verdict]:
        """The frames that still wait. Any that follow have nothing to do with them."""
        for history in self._histories.values():
            self._end(history)
        self._linker.forget()
        self._histories, self._last_duration = {}, 0.0
        self._judge_bouts(is_final=True)
        yield from self._released(is_final=True)

    def _followed(self, blobs: Sequence[Blob]) -> list[tuple[_History, Mover]]:
        now, histories, births = self._clock, self._histories, []
        trails, leaps = self._linker.link(blobs, now)
        for trail, middle in leaps:
            whole, part = histories[trail], histories.pop(middle)
            place = middle.blob.centre - whole.blobs[0].centre
            whole.add(part.times[0], place, middle.blob)
            whole.births, part.successor = whole.births + part.births, whole
        for trail in trails:
            if trail not in histories:
                births.append(_kind(trail.blob.contrast, trail.blob.area))
                histories[trail] = _History(trail, births=births[-1:])
            histories[trail].add(now, trail.place, trail.blob)
        for trail in self._linker.trails:
            if trail.time < now and trail.hits > 2:
                self._hand_over(histories[trail], trails)
        if len(histories) > len(self._linker.trails):
            alive = set(self._linker.trails)
            for trail in [trail for trail in histories if trail not in alive]:
                self._end(histories.pop(trail))
        self._births.append((now, births))
        self._born.update(births)
        while now - self._births[0][0] > LONGEST_WAIT:
            self._born.subtract(self._births.popleft()[1])
        while self._specks and now - self._specks[0].end > LONGEST_WAIT:
            self._specks.popleft()
        return [(histories[trail], Mover(trail.blob, trail.step)) for trail in trails]

    def _hand_over(self, lost: _History, seen: Sequence[Trail]) -> None:
        """Someone who passes a parked car becomes one blob with it, which is then on the move."""
        if (bout := lost.open_bout(self._clock)) is None:
            return
        for trail in seen:
            is_slower = abs(trail.velocity) < abs(lost.trail.velocity) / 2 and trail.hits > 2
            if not (is_slower and _overlap(trail.blob.box, lost.trail.blob.box)):
                continue
            if bout.counts or (bout.counts is None and self._is_walking(lost, bout)):
                bout.counts, host = True, self._grant(self._histories[trail])
                host.guest = min(host.guest, bout.guest, lost.trail.blob.area)

    def _is_walking(self, history: _History, bout: _Bout) -> bool:
        """Whether a bout that is cut short was well on its way."""
        if bout.pace > _DARTING or bout.lasts < _BRIEF or self._is_chance(history, bout):
            return False
        return bout.extent >= bout.size and not (
            self._may_be_weather(bout) and self._is_weather(bout)
        )

    def _grant(self, history: _History) -> _Bout:
        """It is on the move in this frame, wherever it goes."""
        now, trail = self._clock, history.trail
        if (bout := history.open_bout(now)) is None or not bout.counts:
            history.bouts.append(bout := _Bout(trail, now, now, trail.place, counts=True))
        bout.end = now
        return bout

    def _advance(self, history: _History) -> None:
        times, now = history.times, self._clock
        if (first := history.stride()) is None:
            bout = history.open_bout(now)
            if bout and bout.counts and all(map(bout.is_stirring, history.blobs[-3:])):
                bout.end = max(bout.end, now - 2 * _COMPARED_AGO)
            return
        if (bout := history.open_bout(times[first])) is None:
            # An object that has only just appeared was moving as it came.
            first = 0 if times[first] - history.trail.born <= REST else first
            bout = _Bout(history.trail, times[first], -math.inf, history.places[first])
            history.bouts.append(bout)
            self._unjudged.append((history, bout))
        if bout.counts is None:
            for index in range(first, len(times)):
                if times[index] > bout.end:
                    bout.add(history.places[index], history.blobs[index])
        bout.end = now

    def _end(self, history: _History) -> None:
        """An object that is gone so soon after a stride was moving as it went."""
        if bout := history.open_bout(history.times[-1]):
            bout.end = history.times[-1]

    def _judge_bouts(self, is_final: bool) -> None:
        for history, bout in (each for each in self._unjudged if each[1].counts is None):
            # A slow object's next stride may take a while, and still go on from this one.
            is_alive = history.trail in self._histories
            is_over = is_final or self._clock - bout.end > (LONGEST_WAIT if is_alive else REST)
            goes = self._goes_somewhere(bout) and not self._is_chance(history, bout)
            if goes and self._may_be_weather(bout):
                if bout not in self._specks:
                    self._specks.append(bout)
                # A short one waits, since the rest of its shower may be yet to come.
                is_due = is_over or self._clock - bout.end > REST or bout.lasts >= _LASTING
                goes = is_due and not self._is_weather(bout)
                self.dismissed += is_over and not goes
            bout.counts = True if goes else False if is_over else None
        self._unjudged = [each for each in self._unjudged if each[1].counts is None]

    def _goes_somewhere(self, bout: _Bout) -> bool:
        lasts, very_far = bout.lasts, _ALWAYS_FAR_IF_SHORT * self._diagonal
        if lasts >= _LASTING:
            far = min(_FAR * bout.size, _ALWAYS_FAR * self._diagonal)
        else:
            far = min(_FAR_IF_SHORT * bout.size, very_far) if lasts >= _BRIEF else very_far
        far = max(far, _LEAST_FAR)
        # One jump is a cut, or a change while the camera was off.
        return bout.extent >= far and bout.extent - bout.longest_step >= far / 2

    def _is_chance(self, history: _History, bout: _Bout) -> bool:
        """Whether blobs of its kind, strewn at random, would often line up as well as its own."""
        trail, (is_bright, octave) = bout.trail, _kind(bout.contrast, bout.size**2)
        kinds = [(is_bright, octave + step) for step in (-1, 0, 1)]
        others = sum(self._born[kind] - history.births.count(kind) for kind in kinds)
        if others <= 0:
            return False
        density, links = math.log(others / len(self._births)), max(0, trail.hits - 2)
        chance = (2 + links) * density + trail.log_gates - links * math.log(self._pixels)
        return chance > math.log(_CHANCE)

    def _may_be_weather(self, bout: _Bout) -> bool:
        """What flies near a lamp is brighter than the night behind it."""
        is_small = bout.size < SPECK * self._diagonal
        return bout.contrast > 0 and (is_small or bout.pace > _DARTING)

    def _is_weather(self, bout: _Bout) -> bool:
        way, reach = bout.place - bout.origin, bout.extent / self._diagonal
        is_straight = abs(way) >= _STRAIGHT * bout.length
        is_falling = is_straight and way.imag > abs(way) / 2 and bout.pace > _FALLING
        if is_falling and bout.size < SPECK * self._diagonal:
            return True
        is_darting = bout.pace > _DARTING
        far = _CROSSING if is_darting and bout.lasts < _STEADY else _ALWAYS_FAR_IF_SHORT
        if bout.lasts >= _LASTING and not is_darting:
            # A midge may hover for long, but gets nowhere.
            return reach < far and bout.extent < bout.length / 2
        rivals = sum(
            other is not bout
            and 3 * other.extent > bout.extent
            and LIKE_AREA * other.size**2 > bout.size**2
            for other in self._specks
        )
        return not is_straight or reach < far or rivals >= _RIVALS

    def _released(self, is_final: bool) -> Iterator[Verdict]:
        while self._waiting:
            time, sighting, seen = self._waiting[0]
            is_due = is_final or self._clock - time >= LONGEST_WAIT
            movers = []
            for history, mover in seen:
                history = history.successor or history
                bouts = history.bouts
                if any(bout.counts and bout.start <= time <= bout.end for bout in bouts):
                    movers.append(mover)
                elif not is_due and (
                    history.trail in self._histories or any(b.counts is None for b in bouts)
                ):
                    return
            self._waiting.popleft()
            hosts = [blob.box for blob, _ in movers if not blob.is_passer]
            yield sighting, [each for each in movers if not _is_part(each.blob, hosts)]


def _is_part(blob: Blob, hosts: Sequence[Box]) -> bool:
    return blob.is_passer and any(_overlap(blob.box, host) for host in hosts)


def _kind(contrast: float, area: float) -> tuple[bool, int]:
    return contrast > 0, round(math.log2(area))


def _overlap(first: Box, second: Box) -> bool:
    """Also if they touch."""
    return all(
        first[axis] <= second[axis] + second[axis + 2]
        and second[axis] <= first[axis] + first[axis + 2]
        for axis in (0, 1)
    )
