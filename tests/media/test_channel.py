"""--channel in every command."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from rpca_cli import Settings, UsageError, separate
from rpca_cli.jobs import compare as comparison
from rpca_cli.progress import no_progress
from rpca_cli.scenes import Scene
from tests.footage import encode, f_measure, filmed, watch
from tests.media.reading import read
from tests.support import assert_refused, rpca, succeed

PICTURES, BACKGROUNDS, MASKS = filmed(Scene(128, 96, 24, seed=2))


@pytest.fixture(autouse=True)
def hyperstack(own_working_directory):
    channels = np.stack([BACKGROUNDS.mean(axis=3), PICTURES.mean(axis=3)], axis=1)
    metadata = {"axes": "TCYX", "finterval": 2}
    tifffile.imwrite("a.tif", np.uint16(8 * channels), imagej=True, metadata=metadata)


def test_without_it_the_channels_are_named():
    assert_refused(rpca("separate", "a.tif"), 2, "2 channels", "--channel")


@pytest.mark.slow
def test_in_a_batchs_config():
    Path("my.toml").write_text('channel = 1\noutputs = "mask"')
    succeed("batch", "a.tif", "-o", "out", "--config", "my.toml")
    mask = watch("out/a.tif/mask.mkv", "gray")
    assert f_measure(mask.frames, MASKS) > 0.8
    np.testing.assert_allclose(np.diff(mask.times), 2)


@pytest.mark.slow
def test_in_a_comparison(monkeypatch):
    # A fresh process for each contender would only make the test slow.
    monkeypatch.setattr(
        comparison, "run_locally", lambda run, items, **_: [(item, run(item)) for item in items]
    )
    truth = encode(MASKS[..., None].repeat(3, 3), "truth.mkv", "-c:v", "ffv1", "-pix_fmt", "gray")
    given = (["gd"], truth, Settings(channel=1), False, no_progress)
    report = comparison.compare(Path("a.tif"), Path("out"), *given).report
    assert report["rows"][0]["f_measure"] > 0.8


def test_a_colour_of_a_video_and_of_its_background():
    video = encode(PICTURES, "a.mkv", "-c:v", "ffv1", "-pix_fmt", "bgr0")
    np.testing.assert_array_equal(read(video, channel=2).frames, PICTURES[..., 2])
    separate(video, "out", channel=2, background=encode(BACKGROUNDS[:1], "empty.png"))
    background = watch("out/background.png", "gray").frames
    assert np.abs(background - BACKGROUNDS[0, ..., 2].astype(int)).mean() < 3
    with pytest.raises(UsageError, match=r"2 \(blue\)"):
        read(video, channel=3)
