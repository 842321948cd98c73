"""What counts as motion, on drawn frames with perfect masks."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, separate
from rpca_cli.media.frames import FrameFormat
from rpca_cli.objects.events import EventDetector
from rpca_cli.objects.motion import MotionMeter, Observation, WorkingFrame
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.objects import EventParameters
from tests.squares import snowy_night, squares
from tests.support import read_json, succeed

LAYOUT = FrameFormat(320, 180, channels=1, full_range=True)
GROUND = 90
DARK = 20
BRIGHT = 230


def observed(count, *casts, rate=10, breaks=(), holds=None, shake=None):
    """A cast gives a frame's rectangles: x, y, width, height and level. GROUND is a false mask."""
    meter = MotionMeter(Grids(replace(LAYOUT, rate=Fraction(rate))), EventParameters())
    background = np.full((180, 320), GROUND, np.uint8)
    time = 0.0
    for number in range(count):
        picture = background.copy()
        mask = np.zeros_like(background)
        for *box, level in (box for cast in casts for box in cast(number)):
            cv2.rectangle(picture, tuple(map(round, box)), level, cv2.FILLED)
            cv2.rectangle(mask, tuple(map(round, box)), 255, cv2.FILLED)
        if number in breaks:
            yield from meter.flush()
        duration = (holds or {}).get(number, 1 / rate)
        observation = Observation(number, time, duration, [], number in breaks)
        frame = WorkingFrame(observation, picture.ravel(), background.ravel(), mask, shake)
        yield from meter.update(frame)
        time += duration
    yield from meter.flush()


def judged(*arguments, rate=10, **options):
    detector = EventDetector(Settings(), replace(LAYOUT, rate=Fraction(rate)))
    for observation in observed(*arguments, rate=rate, **options):
        detector.update(observation)
    detector.finish()
    return detector


def spans(*arguments, **options):
    return [(e["first_frame"], e["last_frame"]) for e in judged(*arguments, **options).events]


def causes(detector):
    return [stretch["cause"] for stretch in detector.dismissed]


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


def cobweb(number):
    bend = 6 * np.sin(number / 2)
    return [(200 + 4 * n, 3 * n + bend * np.sin(n / 8), 5, 5, BRIGHT) for n in range(25)]


CAR = moving([10, 40, 140, 170], [-59, 120, 120, 319], 60, 30)


@pytest.mark.parametrize(
    ("clutter", "cause"),
    [(lambda number: [], []), (streaks, ["weather"]), (flakes, ["weather"]), (cobweb, ["sway"])],
)
def test_a_car_that_parks_and_leaves_is_two_events_and_clutter_is_listed(clutter, cause):
    detector = judged(200, CAR, clutter)
    found = [(event["first_frame"], event["last_frame"]) for event in detector.events]
    np.testing.assert_allclose(found, [(10, 40), (140, 170)], atol=4)
    assert causes(detector) == cause


@pytest.mark.parametrize("speed", [-4, 4, 20])
def test_one_bright_speck_is_an_event_whichever_way_it_goes(speed):
    def car(number):
        is_there = 0 <= (way := abs(speed) * (number - 10)) <= 100
        return [(100, 40 + way if speed > 0 else 140 - way, 6, 10, BRIGHT)] if is_there else []

    assert spans(50, car) == [(10, 10 + 100 // abs(speed))]


def test_a_small_bright_animal_counts_in_snow():
    assert spans(100, moving([20, 80], [20, 200], 8, 6, BRIGHT, y=170), streaks) == [(20, 80)]


def test_small_bright_things_that_stay_are_no_evidence_against_one_that_does_not():
    walkers = [moving([0, 50], [20, 150], 6, 12, BRIGHT, y=y) for y in (20, 50, 80, 110)]
    assert spans(100, *walkers, moving([70, 85], [20, 60], 6, 12, BRIGHT)) == [(0, 50), (70, 85)]


def test_traffic_that_cannot_be_linked_is_an_event():
    def cars(number):
        places = np.random.default_rng(number).uniform(0, 280, 2)
        return [(x, 60 + 40 * lane, 30, 20, DARK) for lane, x in enumerate(places)]

    assert spans(40, cars, rate=3) == [(0, 39)]


def test_someone_who_goes_nowhere_is_an_event():
    def arm(number):
        return [(130, 70 + 15 * np.sin(number), 20, 6, DARK)] if number >= 10 else []

    assert spans(120, moving([10, 119], [100, 100], 30, 80, y=50), arm) == [(10, 119)]


def test_someone_who_leans_in_at_the_edge_counts_until_they_are_gone():
    assert spans(80, moving([20, 35, 50], [-38, -15, -38], 40, 90)) == [(20, 50)]


def test_a_flash_of_two_frames_is_seen():
    assert spans(60, moving([31, 32], [100, 100], 40, 40), rate=25) == [(31, 32)]


@pytest.mark.parametrize("last", range(60, 65))
def test_an_event_is_looked_at_five_times_a_second_and_its_ends_are_exact(last):
    stops = moving([13, last, 150], [20, 20 + 3 * (last - 13), 20 + 3 * (last - 13)], 30, 40)
    looks = [o.number for o in observed(100, stops, rate=25) if o.detections is not None]
    assert [number for number in looks if 15 <= number < 55] == list(range(15, 55, 5))
    assert spans(120, stops, rate=25) == [(13, last)]


def test_a_frame_that_is_held_is_rest():
    pointer = moving([0, 10, 30, 50], [50, 50, 110, 170], 16, 20)
    first, second = judged(51, pointer, holds={0: 5.0, 30: 60.0}).events
    assert (first["last_frame"], second["first_frame"]) == (30, 31)
    assert second["start"] - first["end"] > 59


def test_what_a_shaking_camera_uncovers_is_dismissed():
    def edge(number):
        return [(0, 60, 4 + number % 3, 40, DARK)]

    to_the_right = np.array([[1, 0, 0.1], [0, 1, 0], [0, 0, 1]])
    detector = judged(40, edge, moving([10, 20], [100, 200], 30, 40), shake=to_the_right)
    assert [(e["first_frame"], e["last_frame"]) for e in detector.events] == [(10, 20)]
    assert causes(detector) == ["shake"]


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


@pytest.mark.parametrize("way", [60, 6])
def test_a_slow_walker_is_one_event(way):
    ((first, last),) = spans(200, moving([0, 199], [100, 100 + way]))
    assert first == 0 and last > 180


def test_someone_who_passes_in_front_of_a_parked_car_is_one_event():
    car, walker = (
        moving([0, 200], [100, 100], 120, 50, y=70),
        moving([20, 120], [20, 300], level=200),
    )
    assert spans(200, car, walker) == [(20, 120)]


def test_a_bird_counts_though_it_is_seen_against_a_parked_car():
    car, bird = moving([0, 60], [110, 110], 90, 50, y=60), moving([20, 22], [30, 270], 16, 10, 200)
    (event,) = judged(60, car, bird).events
    assert (event["first_frame"], event["last_frame"]) == (20, 22)


def test_a_mask_that_flickers_over_a_still_picture_is_no_event():
    def shadow(number):
        return [(160, 80, (0, 12, 25, 40)[number % 4] + 1, 30, GROUND)]

    assert spans(100, moving([0, 99], [100, 100], 60, 30), shadow) == []


@pytest.mark.parametrize(("breaks", "events"), [((), [(50, 50)]), ((50,), [])])
def test_a_jump_is_an_event_unless_it_is_across_a_gap(breaks, events):
    jumps = moving([0, 49, 50, 99], [100, 100, 130, 130], 60, 30)
    assert spans(100, jumps, breaks=breaks) == events


def test_in_a_time_lapse_one_frame_is_enough_and_a_rest_still_ends_it():
    visitors = moving([5, 5], [50, 50]), moving([12, 30], [200, 200])
    assert spans(30, *visitors, rate=0.1) == [(5, 5), (12, 12)]


def test_what_is_larger_and_goes_further_scores_more():
    casts = moving([0, 30], [50, 100], 8, 8), moving([60, 90], [20, 280], 8, 8)
    scores = [e["score"] for e in judged(160, *casts, moving([120, 150], [20, 280], 30, 60)).events]
    assert 0 < scores[0] < scores[1] < scores[2] < 1


def test_foreground_at_rest_is_explained_and_can_be_counted():
    frames, _ = squares(50)
    frames[:20, 20:30, 20:30] = 235
    np.save("in.npy", frames)
    assert "--any-foreground" in separate("in.npy", "out", outputs="events").warnings[-1]
    assert separate("in.npy", "all", outputs="events", any_foreground=True, fps=25).warnings == []
    (event,) = read_json("all/events.json")["events"]
    assert (event["first_frame"], event["last_frame"]) == (0, 19)


@pytest.mark.parametrize("options", [{"plain": True}, {"roi": "20,0,8,48"}])
def test_events_are_found_in_a_plain_mask_and_through_a_gate(options):
    frames, masks = squares(60, range(20, 40))
    np.save("in.npy", frames)
    separate("in.npy", "out", outputs="events", fps=25, **options)
    (event,) = read_json("out/events.json")["events"]
    shown = np.flatnonzero((masks[..., 20:28] if "roi" in options else masks).any(axis=(1, 2)))
    np.testing.assert_allclose((event["first_frame"], event["last_frame"]), shown[[0, -1]], atol=1)


def test_dismissed_motion_is_listed_counted_and_on_the_page():
    np.save("in.npy", snowy_night())
    printed = succeed("separate", "in.npy", "-o", "out", "--fps", 10, "--outputs", "events,html")
    found = read_json("out/events.json")
    assert len(found["events"]) == 1
    assert [stretch["cause"] for stretch in found["dismissed"]] == ["weather"]
    assert read_json("out/report.json")["motion"]["dismissed"] == 1
    assert "1, and 1 dismissed" in printed.stdout + printed.stderr
    assert Path("out/report.html").read_text("utf-8").count('<li class="dismissed">') == 1
