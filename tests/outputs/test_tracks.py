import csv
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, UsageError, separate
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.media.frames import FrameFormat
from rpca_cli.outputs import videos
from rpca_cli.pipeline.regions import allowed_area, arenas_of
from tests.footage import encode, watch
from tests.squares import squares
from tests.support import assert_refused, rpca, succeed


def tank(*animals, frames=100):
    """An animal is a level, and its place at some frames: rows of frame, x and y."""
    pictures = np.random.default_rng(0).integers(198, 203, (frames, 96, 160), np.uint8)
    places = np.empty((frames, len(animals), 2))
    for index, (level, way) in enumerate(animals):
        times, *axes = np.transpose(way)
        places[:, index] = np.transpose([np.interp(range(frames), times, each) for each in axes])
        for picture, place in zip(pictures, places[:, index], strict=True):
            cv2.ellipse(picture, place.round().astype(int).tolist(), (10, 4), 30, 0, 360, level, -1)
    np.save("tank.npy", pictures)
    return places + 0.5


def table(name="out/tracks.csv"):
    with Path(name).open(newline="") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, float)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "animals"), [(1, None), (0.5, 1)])
def test_a_track_has_the_bodys_pose_speed_and_rest(scale, animals):
    places = tank((60, [(0, 20, 40), (30, 80, 40), (70, 80, 40), (99, 138, 40)]))
    options = {"outputs": "tracks,boxes,html", "fps": 25, "scale": scale, "animals": animals}
    result = separate("tank.npy", "out", **options)

    header, rows = table()
    assert header == ["frame", "time", "id", "x", "y", "area", "angle", "speed"]
    assert rows[:, [0, 2]].tolist() == [[frame, 1] for frame in range(100)]
    np.testing.assert_allclose(rows[:, 3:5], places[:, 0], atol=1)
    np.testing.assert_allclose(np.median(rows[:, 5:7], axis=0), (147, 30), rtol=0.25)
    speeds = [np.median(rows[span, 7]) for span in (np.s_[:1], np.s_[1:30], np.s_[35:65])]
    np.testing.assert_allclose(speeds, (50, 50, 0), atol=8 / scale)
    mot, (_, boxes) = np.loadtxt("out/tracks_mot.txt", delimiter=","), table("out/boxes.csv")
    np.testing.assert_array_equal(mot[:, :6], boxes[:, [0, 2, 3, 4, 5, 6]] + (1, 0, 1, 1, 0, 0))
    assert (mot[:, 6:] == (1, -1, -1, -1)).all()
    (totals,) = result.report["tracks"]
    found = [totals[name] for name in ("distance", "mean_speed", "rest_seconds")]
    np.testing.assert_allclose(found, (118, 29.8, 1.6), rtol=0.08)
    assert f"<td>{totals['distance']:.0f}</td>" in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(140, 20), (20, 140)], ids=["pass", "turn back"])
def test_animals_that_lie_on_each_other_are_told_apart_by_their_looks(ends):
    ways = [
        [(0, start, 20), (35, 80, 50), (55, 80, 50), (99, end, 80)]
        for start, end in zip((20, 140), ends, strict=True)
    ]
    places = tank((40, ways[0]), (100, ways[1]))
    result = separate("tank.npy", "out", outputs="overlay", animals=2, fps=25)

    found = table()[1][:, 3:5].reshape(100, 2, 2)
    found = found[:, np.argsort(found[0, :, 0])]
    np.testing.assert_allclose(found, places, atol=6)
    confidence = np.loadtxt("out/tracks_mot.txt", delimiter=",")[:, 6].reshape(100, 2)
    assert (confidence[35:56] == 0.5).all() and (confidence[[10, 90]] == 1).all()
    assert all(any(a <= 45 <= b for a, b in each["unsure"]) for each in result.report["tracks"])
    assert result.warnings == []
    # The first id is green, which neither the scene nor the mask's tint is.
    red, green, _ = np.moveaxis(watch("out/overlay.mp4").frames.astype(int), -1, 0)
    assert len(red) == 100 and np.count_nonzero(green[90] - red[90] > 80) > 10


@pytest.mark.parametrize(("animals", "words"), [(1, "more bodies"), (3, "Only 2 of the 3")])
def test_a_wrong_number_of_animals_gets_a_warning(animals, words):
    tank((40, [(0, 20, 20), (39, 140, 20)]), (60, [(0, 140, 70), (39, 20, 70)]), frames=40)
    (warning,) = separate("tank.npy", "out", outputs="tracks", animals=animals, fps=25).warnings
    assert words in warning
    assert set(table()[1][:, 2]) == set(range(1, min(animals, 2) + 1))
    with pytest.raises(UsageError, match="--animals"):
        Settings(animals=0)


def test_a_batchs_result_with_no_tracks_is_finished():
    video = encode(squares(10)[0], "empty.mkv", "-c:v", "ffv1")
    task = Task(video, Path("out"), Settings(outputs="tracks", animals=2), False)
    assert "No animal" in run_task(task).report["warnings"][0]
    assert task.finished_report() is not None


def rows_of(name):
    with Path(name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_arenas_keep_their_ids_and_zones_are_timed_in_the_users_units():
    resting = 50, [(0, 80, 48), (39, 80, 48)]
    tank((50, [(0, 20, 16), (39, 137, 16)]), resting, (50, [(0, 60, 80), (39, 21, 80)]), frames=40)
    zones = {"+<b>far,": "circle:140,16,40", "never": [0, 0, 5, 5]}
    options = {"roi": ["0,64,160,32", "0,32,160,32", "0,0,160,32"], "calibrate": "10px=2cm"}
    result = separate("tank.npy", "out", outputs="html", animals=3, fps=10, zone=zones, **options)

    low, unmoved, high = rows_of("out/animals.csv")
    assert list(low)[:6] == ["id", "arena", "seconds", "distance", "mean_speed", "rest_seconds"]
    assert list(low)[6:9] == [f"'+<b>far,_{name}" for name in ("seconds", "entries", "latency")]
    assert list(unmoved.values()) == ["2", "2", *[""] * 10]
    assert result.report["not_found"] == [2] and "Not found: 2." in result.warnings[0]
    assert (low["id"], low["never_entries"], low["never_latency"]) == ("1", "0", "")
    found = [float(cell) for cell in list(high.values())[:9]]
    np.testing.assert_allclose(found, (3, 3, 4, 23.4, 6, 0, 1.3, 1, 2.7), rtol=0.02)
    page = Path("out/report.html").read_text("utf-8")
    assert page.count('class="zone"') == 2 and "distance, cm" in page and "<b>far" not in page


def test_no_id_crosses_between_arenas():
    tank((50, [(0, 20, 40), (39, 140, 40)]), frames=40)
    separate("tank.npy", "out", outputs="events", roi=["0,0,80,96", "80,0,80,96"], zone="a=0,0,9,9")
    found = [(row["id"], row["arena"]) for row in rows_of("out/animals.csv")]
    assert found == [("1", "1"), ("2", "2")]


def test_regions_that_overlap_are_one_arena_and_a_pictures_wells_are_several():
    layout = FrameFormat(160, 96)
    plate = np.zeros((96, 160), np.uint8)
    for centre in ((70, 20), (30, 22), (30, 50), (70, 48)):
        cv2.circle(plate, centre, 10, 255, -1)
    cv2.imwrite("plate.png", plate)
    settings = Settings(roi=["100,0,30,30", "plate.png", "120,20,30,30"])
    corners = [
        (rows.start, columns.start) for (rows, columns), _ in arenas_of(settings, layout, layout)
    ]
    assert corners == [(0, 100), (12, 20), (10, 60), (40, 20), (38, 60)]
    disc = allowed_area(Settings(roi="circle:80,48,30"), layout, layout)
    assert np.count_nonzero(disc) == pytest.approx(np.pi * 30**2, rel=0.01)


@pytest.mark.parametrize("is_stream", [False, True])
def test_the_overlay_of_animals_is_encoded_once(is_stream, monkeypatch):
    video = encode(squares(20, range(20))[0], "in.mkv", "-c:v", "ffv1")
    if is_stream:
        options = "--animals", 1, "--outputs", "overlay", "-o", "out"
        with video.open("rb") as piped:
            succeed("separate", "-", *options, stdin=piped)
    else:
        monkeypatch.setattr(videos, "open_writer", opened := mock.Mock(wraps=videos.open_writer))
        separate(video, "out", outputs="overlay", animals=1)
        assert opened.call_count == 1
    red, green, _ = np.moveaxis(watch("out/overlay.mp4").frames.astype(int), -1, 0)
    assert len(red) == 20 and np.count_nonzero(green[10] - red[10] > 80) > 10


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--zone", "0,0,9,9"], "NAME=REGION"),
        (["--zone", "a=circle:1,2"], "circle:X,Y,RADIUS"),
        (["--zone", "a=0,0,9,9", "--zone", "a=5,5,9,9"], "name of its own"),
        (["--zone", "a=circle:900,900,5"], "outside the 128x96 frame"),
        (["--calibrate", "5cm"], "100px=5cm"),
        (["--calibrate", "0px=5cm"], "100px=5cm"),
    ],
)
def test_a_bad_zone_or_calibration_is_refused(clip, flags, words):
    assert_refused(rpca("separate", clip, "-o", "out", *flags), 2, flags[0], words)
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_batch_joins_its_tables_of_animals():
    for name, visit in (("a.mkv", range(20)), ("=b.mkv", range(10, 20))):
        encode(squares(30, visit)[0], name, "-c:v", "ffv1")
    flags = "-o", "out", "--outputs", "events", "--zone", "left=0,0,20,48", "--jobs", 1
    for _ in ("done", "skipped"):
        succeed("batch", "a.mkv", "=b.mkv", *flags)
        expected = [
            {"input": str(Path(name).absolute())} | row
            for name in ("a.mkv", "=b.mkv")
            for row in rows_of(f"out/{name}/animals.csv")
        ]
        joined = rows_of("out/animals.csv")
        assert len(joined) == 2 and all(row in expected for row in joined)
