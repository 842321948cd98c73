"""The review page's parts, without a browser."""

import json
import re
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, UsageError, separate
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.media.frames import FrameFormat
from rpca_cli.outputs import gallery
from rpca_cli.outputs.page import thumbnail_of
from rpca_cli.outputs.rerun import quoted
from rpca_cli.pipeline.regions import allowed_area
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.pipeline.windows import Part
from tests.footage import encode
from tests.squares import squares

FRAMES, _ = squares(90, range(22, 44), range(65, 80))
LAYOUT = FrameFormat(64, 48)


def data_of(folder):
    page = Path(folder, "report.html").read_text("utf-8")
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def test_a_scan_needs_one_background_and_the_icon_is_the_best_event(monkeypatch):
    asked, background = set(), FrameResult.background.fget
    noted = property(lambda result: asked.add(result.timing.number) or background(result))
    monkeypatch.setattr(FrameResult, "background", noted)
    np.save("in.npy", FRAMES)
    separate("in.npy", "out", outputs="events,html")
    assert len(asked) == 1
    assert [len(event["shots"]) for event in data_of("out")["events"]] == [5, 3]
    icon = cv2.imdecode(np.frombuffer(thumbnail_of(Path("out/report.html")), np.uint8), 0)
    assert np.count_nonzero(icon[20:30] > 215) > 60


def test_many_events_keep_fewer_pictures_each(monkeypatch):
    monkeypatch.setattr(gallery, "_MOST_BYTES", 1000)
    np.save("in.npy", FRAMES)
    separate("in.npy", "out", outputs="html")
    assert [[shot[0] for shot in e["shots"]] for e in data_of("out")["events"]] == [[None]] * 2


@pytest.mark.slow
def test_a_join_has_the_parts_pictures_and_footprints():
    video, settings = encode(FRAMES, "in.mkv", "-c:v", "ffv1"), Settings(outputs="html", window=32)
    parts = [Task(video, Path(f"p{p.first}"), settings, True, p) for p in (Part(0, 32), Part(32))]
    joined = Task(video, Path("joined"), settings, False, parts=tuple(t.folder for t in parts))
    tasks = *parts, joined, Task(video, Path("one"), settings, False)
    assert [run_task(task).error for task in tasks] == [None] * 4
    for ours, whole in zip(data_of("joined")["events"], data_of("one")["events"], strict=True):
        assert (ours["footprint"], ours["row"]) == (whole["footprint"], whole["row"])
        assert len(ours["shots"]) >= 3


def test_a_polygon_covers_what_it_encloses():
    allowed = allowed_area(
        Settings(roi=[0, 0, 64, 0, 0, 48], ignore="-9,-9, 20,-9, -9,20"), LAYOUT, LAYOUT
    )
    assert np.count_nonzero(allowed) == pytest.approx(64 * 24 - 11 * 11 / 2, rel=0.04)
    assert [allowed[y, x] for x, y in ((2, 2), (20, 20), (50, 30))] == [0, 255, 0]


@pytest.mark.parametrize(
    ("region", "words"),
    [("1,2,3,4,5", "X1,Y1"), ("0,0,5,5,9,9", "encloses nothing"), ("70,0,90,0,80,9", "64x48")],
)
def test_a_polygon_that_is_none_is_refused(region, words):
    with pytest.raises(UsageError, match=words):
        allowed_area(Settings(ignore=region), LAYOUT, LAYOUT)


@pytest.mark.skipif(sys.platform == "win32", reason="needs bash")
@pytest.mark.parametrize("name", ["a b'c\"$(d) *!", "line\nbreak\r", "caf\udce9"])
def test_a_name_is_one_word_of_the_command(name):
    echoed = subprocess.run(
        ["bash", "-c", f"printf %s {quoted(name)}"], capture_output=True, check=True
    )
    assert echoed.stdout.decode(errors="surrogateescape") == name


def test_a_name_is_one_word_for_powershell():
    assert quoted("C:\\Tom\u2019s $a's.mp4", True) == "'C:\\Tom\u2019\u2019s $a''s.mp4'"
