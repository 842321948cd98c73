"""What counts as motion, on drawn frames with perfect masks."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, separate
from rpca_cli.media.frames import Frame, FrameFormat, Timing
from rpca_cli.outputs.motion import MotionLog
from rpca_cli.separation.morphology import boxes_of
from rpca_cli.separation.movers import Sighting, Spotter
from tests.squares import squares
from tests.support import read_json

LAYOUT = FrameFormat(320, 180, channels=1, full_range=True)
GROUND, DARK, BRIGHT = 90, 20, 230


def judged(count, *casts, rate=10, breaks=(), **options):
    """A cast gives a frame's rectangles: x, y, width, height and level. GROUND is a false mask."""
    log, spotter = MotionLog(Settings(**options), LAYOUT), Spotter()
    for number in range(count):
        picture, mask = np.full((180, 320), GROUND, np.uint8), np.zeros((180, 320), np.uint8)
        for *box, level in (each for cast in casts for each in cast(number)):
            cv2.rectangle(picture, tuple(map(round, box)), level, cv2.FILLED)
            cv2.rectangle(mask, tuple(map(round, box)), 255, cv2.FILLED)
        timing = Timing(number, number / Fraction(rate), 1 / Fraction(rate))
        blobs = spotter.blobs(Frame.of(timing, LAYOUT, picture.ravel()), mask, boxes_of(mask))
        log.see(Sighting(number, number / rate, 1 / rate, 0.1, blobs, number in breaks))
    log.finish()
    return log.events.ended


def spans(*arguments, **options):
    return [(e["first_frame"], e["last_frame"]) for e in judged(*arguments, **options)]


def moving(frames, places, width=12, height=30, level=DARK, y=80):
    def cast(number):
        is_there = frames[0] <= number <= frames[-1]
        return [(np.interp(number, frames, places), y, width, height, level)] * is_there

    return cast


def streaks(number):
    places = np.random.default_rng(number).uniform(0, (320, 180), (6, 2))
    return [(x, y, 4, 14, BRIGHT) for x, y in places]


def flakes(number):
    columns = np.random.default_rng(0).uniform(0, 300, 200)
    return [
        (x + number - 4 * born, 5 * (number - 4 * born), 4, 4, BRIGHT)
        for born, x in enumerate(columns)
        if 0 <= number - 4 * born < 36
    ]


def moth(number):
    return [(160 + 25 * np.cos(number / 3), 60 + 20 * np.sin(number / 2), 6, 6, BRIGHT)]


CAR = moving([10, 40, 140, 170], [-59, 120, 120, 319], 60, 30)


@pytest.mark.slow
@pytest.mark.parametrize("weather", [lambda number: [], streaks, flakes, moth])
def test_a_car_that_parks_and_leaves_is_two_events_in_any_weather(weather):
    np.testing.assert_allclose(spans(200, CAR, weather), [(10, 40), (140, 170)], atol=8)
    assert spans(120, weather, merge_gap="3s") == []


@pytest.mark.parametrize("rate", [10, 25, 60])
@pytest.mark.parametrize("level", [DARK, BRIGHT])
def test_a_bird_that_crosses_in_a_third_of_a_second_counts(rate, level):
    last = 19 + round(rate / 3)
    assert spans(60, moving([20, last], [30, 280], 9, 6, level), rate=rate) == [(20, last)]


def test_a_bird_counts_in_snow_and_on_repeated_frames():
    bird = moving([20, 24], [30, 280], 14, 10)
    assert spans(60, bird, streaks) == [(20, 24)]
    assert spans(60, lambda number: bird(number // 2), rate=25) == [(40, 49)]


def test_someone_who_comes_straight_at_the_camera_is_an_event():
    def caller(number):
        half = 10 * 1.1 ** (min(number, 30) - 10)
        return [(160 - half, 90 - half, 2 * half, 2 * half, DARK)] * (number >= 10)

    np.testing.assert_allclose(spans(70, caller), [(10, 30)], atol=3)


def test_a_slow_walker_is_one_event():
    assert spans(200, moving([0, 199], [100, 160])) == [(0, 199)]


def test_someone_who_passes_in_front_of_a_parked_car_is_one_event():
    car, walker = (
        moving([0, 200], [100, 100], 120, 50, y=70),
        moving([20, 120], [20, 300], level=200),
    )
    assert spans(200, car, walker) == [(20, 120)]


def test_a_bird_counts_though_it_is_seen_against_a_parked_car():
    car, bird = moving([0, 60], [110, 110], 90, 50, y=60), moving([20, 22], [30, 270], 16, 10, 200)
    (event,) = judged(60, car, bird)
    assert (event["first_frame"], event["last_frame"]) == (20, 22)


def test_a_mask_that_flickers_over_a_still_picture_is_no_event():
    def shadow(number):
        return [(160, 80, (0, 12, 25, 40)[number % 4] + 1, 30, GROUND)]

    assert spans(100, moving([0, 99], [100, 100], 60, 30), shadow) == []


@pytest.mark.parametrize("breaks", [(), (50,)])
def test_one_jump_is_no_event(breaks):
    assert spans(100, moving([0, 49, 50, 99], [100, 100, 130, 130], 60, 30), breaks=breaks) == []


def test_in_a_time_lapse_one_frame_is_enough_and_a_rest_still_ends_it():
    visitors = moving([5, 5], [50, 50]), moving([12, 30], [200, 200])
    assert spans(30, *visitors, rate=0.1) == [(5, 5), (12, 12)]


def test_what_is_larger_and_goes_further_scores_more():
    casts = moving([0, 30], [50, 100], 8, 8), moving([60, 90], [20, 280], 8, 8)
    scores = [e["score"] for e in judged(160, *casts, moving([120, 150], [20, 280], 30, 60))]
    assert 0 < scores[0] < scores[1] < scores[2] < 1


def test_foreground_that_goes_nowhere_is_explained_and_can_be_counted():
    frames, _ = squares(50)
    frames[30:, 20:30, 20:30] = 235
    np.save("in.npy", frames)
    assert "--any-foreground" in separate("in.npy", "out", outputs="events").warnings[-1]
    assert separate("in.npy", "all", outputs="events", any_foreground=True, fps=25).warnings == []
    (event,) = read_json("all/events.json")["events"]
    assert (event["first_frame"], event["last_frame"]) == (30, 49)
