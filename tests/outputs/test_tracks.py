import csv
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, UsageError, separate
from rpca_cli.batch.tasks import Task, run_task
from tests.footage import encode, watch
from tests.squares import squares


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
    np.testing.assert_allclose(found, (118, 29.5, 1.6), rtol=0.08)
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
    np.testing.assert_allclose(found, places, atol=5)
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
