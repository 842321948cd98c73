import csv
from pathlib import Path

import numpy as np
import pytest

from rpca_cli import separate
from tests.footage import watch
from tests.squares import SIDE, squares


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "dtype"), [(1, np.uint8), (0.5, np.uint16)])
def test_boxes_are_in_the_inputs_pixels_and_are_drawn(scale, dtype):
    frames, _ = squares(70, range(2, 22), range(48, 68))
    np.save("in.npy", frames.repeat(2, 1).repeat(2, 2) * dtype(np.iinfo(dtype).max // 255))
    result = separate("in.npy", "out", outputs="boxes,overlay,html", scale=scale, window=40)
    with Path("out/boxes.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["frame", "time", "id", "x", "y", "width", "height"]
    expected = [
        (first + step, (first + step) / 25, id, 4 * step, 40, 2 * SIDE, 2 * SIDE)
        for id, first in ((1, 2), (2, 48))
        for step in range(20)
    ]
    errors = np.abs(np.array(rows, float) - expected).max(axis=0)
    # A mask may be two of its own pixels off.
    assert (errors <= (0, 1e-6, 0, *[2 / scale] * 4)).all()
    assert result.report["motion"]["tracks"] == 2
    paths = Path("out/report.html").read_text().partition('id="paths"')[2].partition("</svg>")[0]
    assert paths.count("<polyline") == 2
    # The first id is green, which neither the scene nor the mask's tint is.
    red, green, _ = np.moveaxis(watch("out/overlay.mp4").frames.astype(int), -1, 0)
    assert (
        np.count_nonzero(green[10] - red[10] > 100)
        > 10
        > np.count_nonzero(green[30] - red[30] > 100)
    )
