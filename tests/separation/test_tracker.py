import cv2
import numpy as np
import pytest

from rpca_cli.separation.morphology import boxes_of
from rpca_cli.separation.tracking import Tracker


def followed(frames):
    """For each frame of true boxes: ids with their left edges. Things that touch are one blob."""
    tracker, found = Tracker(25), []
    for boxes in frames:
        mask = np.zeros((200, 400), np.uint8)
        for box in boxes:
            cv2.rectangle(mask, box, 255, cv2.FILLED)
        found.append(tracker.follow(boxes_of(mask)))
    return [{t.id: edges[0] for t, edges, _ in things if t.id is not None} for things in found]


def ids(found):
    return {id for frame in found for id in frame}


@pytest.mark.parametrize(("speed", "other", "drop"), [(4, -4, 0), (3, -1, 8), (5, 2, 4)])
def test_ids_hold_through_a_crossing(speed, other, drop):
    found = followed(
        [(20 + speed * t, 50, 20, 40), (20 + 30 * speed + other * (t - 30), 50 + drop, 22, 38)]
        for t in range(60)
    )
    assert len(ids(found)) == 2
    mover = min(found[0], key=found[0].get)
    assert all(abs(frame[mover] - 20 - speed * t) <= 3 for t, frame in enumerate(found))


@pytest.mark.parametrize(("hidden", "count"), [(15, 1), (40, 2)])
def test_an_id_outlasts_a_short_loss_only(hidden, count):
    found = followed([(4 * t, 50, 12, 12)] * (not 20 <= t < 20 + hidden) for t in range(80))
    assert len(ids(found)) == count
    assert found[25] == {}


def test_a_thing_that_moves_further_than_its_length_keeps_its_id():
    assert ids(followed([(15 * t, 50, 8, 8)] for t in range(20))) == {1}


def test_flicker_and_a_brief_break_get_no_id():
    whole, broken = [(0, 50, 20, 60)], [(0, 50, 20, 35), (0, 90, 20, 20)]
    frames = [
        [(x + 2 * t, *rest) for x, *rest in (broken if 10 <= t < 16 else whole)] for t in range(30)
    ]
    frames[5].append((300, 20, 6, 6))
    assert ids(followed(frames)) == {1}


def test_a_speck_does_not_take_over_whoever_stands_on_it():
    found = followed([(100, 80, 4, 8), (min(3 * t, 90), 40, 30, 100)] for t in range(150))
    walker = min(found[0], key=found[0].get)
    assert found[-1] == {walker: 90}


def test_an_id_lasts_through_a_rest_in_which_the_mask_fades():
    def mouse(t):
        left, fading = 2 * min(t, 40) + 2 * max(0, t - 900), min(max(0, t - 100), 30) * (t < 900)
        return [(left, 50, 30 - fading, 20)] * (fading < 30)

    found = followed(map(mouse, range(950)))
    assert found[500] == {}
    assert ids(found) == set(found[-1]) == {1}


def test_an_id_stays_with_the_body_when_a_larger_shadow_breaks_off():
    tracker = Tracker(25)
    for t in range(40):
        body, shadow, both = (2 * t, 50, 20, 20), (2 * t + 22, 50, 40, 20), (2 * t, 50, 62, 20)
        weights = {both: 5.0} if t < 10 else {body: 8.0, shadow: 1.0}
        found = tracker.follow(list(weights), weights)
    assert [(track.id, edges[0]) for track, edges, _ in found if track.id] == [(1, 78)]
