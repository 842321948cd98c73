"""The tracker, on drawn frames with perfect masks."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from rpca_cli.media.frames import Frame, FrameFormat, Timing
from rpca_cli.objects.animals import FrameBlobs, follow_animals
from rpca_cli.objects.arenas import blobs_by_arena
from rpca_cli.objects.numbering import Numbering
from rpca_cli.objects.paths import Path
from rpca_cli.objects.points import Status
from rpca_cli.separation.morphology import boxes_of
from rpca_cli.settings.objects import TrackParameters

RATE = 25
LAYOUT = FrameFormat(400, 200, channels=1, full_range=True)
PARAMETERS = TrackParameters()


def timing_of(number):
    return Timing(number, Fraction(number, RATE), Fraction(1, RATE))


def measured(frames):
    """Each frame is a list of boxes, which may end with a level. Things that touch are one blob."""
    for number, boxes in enumerate(frames):
        picture = np.zeros((200, 400), np.uint8)
        for box in boxes:
            cv2.rectangle(picture, box[:4], (*box, 200)[4], cv2.FILLED)
        mask = np.uint8(255) * (picture > 0)
        frame = Frame.of(timing_of(number), LAYOUT, picture.ravel())
        yield FrameBlobs(number / RATE, blobs_by_arena(frame, mask, boxes_of(mask), [], 50))


def followed(frames):
    """For each frame: ids with their left edges."""
    numbering = Numbering(1, PARAMETERS)
    found = [numbering.update(frame.time, frame.blobs) for frame in measured(frames)]
    return [{point.id: point.pose.left for point in numbering.points(each)} for each in found]


def animals(frames, count):
    """For each animal, its points."""
    frames = list(measured(frames))
    found = follow_animals(lambda step: frames, len(frames), 1, count, PARAMETERS)
    return list(zip(*map(found.points, range(len(frames))), strict=True))


def totals(points, **zones):
    path = Path(1, zones, PARAMETERS)
    for number, point in enumerate(points):
        path.add(timing_of(number), point)
    return path.totals()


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
    assert all(abs(frame[mover] - 20 - speed * t) <= 10 for t, frame in enumerate(found))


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
    found = followed(
        [(2 * t, 50, 20, 20), (2 * t + 20 + 2 * (t >= 10), 50, 30, 20, 30)] for t in range(40)
    )
    assert found[-1] == {1: 78}


def test_colours_tell_apart_two_that_meet_and_turn_back():
    def pair(t):
        way = 4 * min(t, 25) - 4 * max(0, t - 32)
        return [(50 + way, 50, 20, 40, 90), (254 - way, 50, 20, 40, 220)]

    found = followed(map(pair, range(57)))
    assert min(found[0], key=found[0].get) == min(found[-1], key=found[-1].get)
    assert len(ids(found)) == 2


def test_a_red_object_on_black_has_contrast_though_it_has_no_green():
    layout = LAYOUT.as_rgb()
    planes = np.zeros((3, 200, 400), np.uint8)
    planes[0, 50:60, 50:70] = 255
    frame = Frame.of(timing_of(0), layout, planes.ravel())
    ((blob,),) = blobs_by_arena(frame, planes[0], boxes_of(planes[0]), [], 50)
    assert blob.contrast == 1


def test_a_place_is_the_bodys_without_its_cable():
    (mouse,) = animals(([(2 * t, 150, 24, 14), (2 * t + 5, 0, 2, 150)] for t in range(10)), 1)
    np.testing.assert_allclose(mouse[5].pose[:2], (22, 157), atol=1)
    assert mouse[5].pose.top > 120


def test_an_id_does_not_jump_to_an_animal_that_sets_out_as_its_own_stops():
    frames = ([(20 + 2 * t, 50, 16, 8) if t < 20 else (2 * t + 250, 150, 16, 8)] for t in range(40))
    first, second = animals(frames, 2)
    assert [point.status for point in first] == [Status.SURE] * 20 + [Status.RESTING] * 20
    assert [point.status for point in second] == [Status.RESTING] * 20 + [Status.SURE] * 20
    assert totals(first)["unseen"] == [[20, 39]]
    assert totals(first)["distance"] == totals(second)["distance"] == 38


def test_the_way_that_an_animal_went_unseen_is_not_counted():
    (fish,) = animals(([] if 10 <= t < 30 else [(4 * t, 50, 16, 8)] for t in range(40)), 1)
    assert {point.status for point in fish[10:30]} == {Status.LOST}
    found = totals(fish)
    assert (found["distance"], found["seconds"], found["mean_speed"]) == (72, 0.8, 4 * RATE)


def test_an_arm_takes_no_id_and_the_animal_is_not_there_before_it():
    def scene(t):
        reach = 10 * min(t, 30 - t)
        arm = [(0, 80, reach, 50)] if reach > 0 else []
        return [*arm, (130 + 2 * (t - 15), 100, 16, 10)] if t >= 15 else arm

    (mouse,) = animals(map(scene, range(100)), 1)
    assert {point.status for point in mouse[:15]} == {Status.LOST}
    assert [point.pose.left for point in mouse[20:]] == [100 + 2 * t for t in range(20, 100)]


def test_a_small_animal_that_meets_no_other_is_sure():
    frames = ([(3 * t, 20, 30, 12), (3 * t, 90, 30, 12), (3 * t, 160, 18, 7)] for t in range(30))
    assert {point.status for points in animals(frames, 3) for point in points} == {Status.SURE}


def test_a_zone_counts_time_and_entries_but_not_jitter_on_its_edge():
    lefts = [*range(60, 92, 4), *[92, 91] * 5, *range(96, 130, 4), *range(126, 60, -4), 80, 96]
    (mouse,) = animals(([(left, 50, 16, 10)] for left in lefts), 1)
    right, corner = np.zeros((2, 200, 400), bool)
    right[:, 100:] = True
    corner[:10, :10] = True
    zones = totals(mouse, right=right, corner=corner)["zones"]
    inside = sum(left >= 92 for left in lefts)
    assert zones["right"] == {"seconds": inside / RATE, "entries": 2, "latency": 8 / RATE}
    assert zones["corner"] == {"seconds": 0, "entries": 0, "latency": None}
