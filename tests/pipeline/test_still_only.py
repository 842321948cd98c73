from pathlib import Path

import cv2
import numpy as np
import pytest

from benchmarks.burst import write_burst
from benchmarks.stills import error_pixels
from rpca_cli import InputError, Settings, separate
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.media.frames import FrameFormat
from rpca_cli.pipeline.memory import plan_memory
from rpca_cli.pipeline.results import Needs
from rpca_cli.separation.foreground.segmenter import Segmenter
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.registry import solver_for
from tests.footage import encode, f_measure, watch
from tests.squares import squares
from tests.support import contents


@pytest.mark.slow
@pytest.mark.parametrize("options", [("yuv420p",), ("yuv444p10le",), ("gray16le",), ("bgr0",)])
def test_the_still_is_a_whole_runs_picture_without_the_rest(options, monkeypatch):
    path = encode(squares(210, range(210))[0], "in.mkv", "-c:v", "ffv1", "-pix_fmt", *options)
    separate(path, "whole", outputs="still,frames", end=50)
    monkeypatch.delattr(Segmenter, "segment")
    report = run_task(Task(path, Path("still"), Settings(outputs="still"), False)).report
    assert set(contents("still")) == {"background.png", "report.json"}
    assert (report["input"]["frames"], report["motion"], report["warnings"]) == (210, {}, [])
    pictures = [cv2.imread(f"{folder}/background.png") for folder in ("still", "whole")]
    assert cv2.absdiff(*pictures).max() <= 6


@pytest.mark.slow
@pytest.mark.parametrize("outputs", ["still", "still,frames"])
def test_a_hand_held_burst_comes_out_clean_and_sharp(outputs):
    scene = write_burst(Path("burst"), 1500, 1000)
    separate("burst", "out", outputs=outputs)
    assert cv2.imread("out/background.png").shape == scene.shape
    assert error_pixels(Path("out/background.png"), scene) < 0.1


def test_nine_photos_of_24_megapixels_are_all_used_within_2g():
    settings, kind = Settings(outputs="still", max_memory="2G"), FrameFormat(6000, 4000).as_rgb()
    plan = plan_memory(Grids(kind), settings, solver_for(settings), Needs(frames=False), 9, 8)
    assert plan.samples.full == 9


def test_the_empty_scene_may_be_a_video():
    frames, _ = squares(30)
    frames[:, 8:28, 8:28] = 230
    truth = np.zeros((30, 48, 64), np.uint8)
    truth[:, 8:28, 8:28] = 255
    path = encode(frames, "in.mkv", "-c:v", "ffv1")
    empty = encode(squares(30, range(4))[0], "empty.mp4", "-crf", 10, "-s", "128x96")
    separate(path, "out", background=empty, outputs="mask")
    assert f_measure(watch("out/mask.mkv", "gray").frames, truth) > 0.9
    with pytest.raises(InputError, match="another shape"):
        separate(path, "other", background=encode(frames, "wide.mp4", "-s", "128x48"))
