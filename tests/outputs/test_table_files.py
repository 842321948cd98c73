"""What `decompose` writes and returns for a table or a series."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rpca_cli import InputError, OutputError, decompose

TRUTH = np.outer(np.linspace(1, 2, 30), [3.0, 5, 7, 11, 13, 17])
FORMULA, MARKUP = '=HYPERLINK("x","y")', "<script>é</script>"


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture
def frame():
    frame = pd.DataFrame(TRUTH.copy(), [FORMULA, *(f"r{n}" for n in range(29))], [*"abcde", MARKUP])
    frame.iloc[0, 5] += 90
    frame.iloc[4, 1] -= 20
    frame.iloc[9, 2] = np.nan
    return frame


@pytest.mark.slow
def test_the_files_of_a_table(frame):
    frame.to_csv("t.csv")
    decompose("t.csv", "out")

    header, worst, second = rows_of("out/outliers.csv")
    assert header == ["row", "column", "value", "expected", "score"]
    assert (worst[:2], second[:2]) == ([f"'{FORMULA}", MARKUP], ["r3", "b"])
    assert list(map(float, worst[2:4])) == pytest.approx([107, 17])
    cleaned = pd.read_csv("out/cleaned.csv", index_col=0)
    np.testing.assert_allclose(cleaned, TRUTH)
    assert (list(cleaned), cleaned.index[1]) == (list(frame), "r0")
    page = Path("out/report.html").read_text("utf-8")
    assert "<script>" not in page
    assert ("&lt;script&gt;é" in page, page.count("data:image/png")) == (True, 3)


def test_a_cleaned_table_that_was_edited_is_not_replaced(frame):
    decompose(frame, "out")
    decompose(frame, "out", overwrite=True)
    Path("out/cleaned.csv").write_text("mine")
    with pytest.raises(OutputError, match="changed since"):
        decompose(frame, "out", overwrite=True)


def test_a_data_frame_keeps_its_labels(frame):
    result = pickle.loads(pickle.dumps(decompose(frame.assign(remark="text"))))
    pd.testing.assert_frame_equal(result.low_rank, pd.DataFrame(TRUTH, frame.index, frame.columns))
    assert result.sparse.loc["r3", "b"] == pytest.approx(-20)
    assert "'remark'" in result.report["warnings"][0]


@pytest.fixture
def series():
    times = pd.date_range("2024-05-01", periods=24 * 20 + 7, freq="h", name="time")
    noise = np.random.default_rng(0).normal(size=len(times))
    series = pd.Series(50 + 20 * np.sin(times.hour / 24 * 2 * np.pi) + noise, times, name="load")
    series["2024-05-12 03:00"] -= 25
    return series


@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"])
def test_anomalies_are_reported_at_their_times_though_rows_are_missing(series, pattern):
    series.drop(series.index[100:105]).to_csv("s.csv", date_format=pattern)
    result = decompose("s.csv", "out", period=24)
    when = pd.Timestamp("2024-05-12 03:00").strftime(pattern)
    assert [row[:2] for row in rows_of("out/outliers.csv")[1:]] == [[when, "load"]]
    assert result.low_rank.shape == (21, 24)
    assert len(rows_of("out/cleaned.csv")) == len(series) - 5 + 1


def test_a_bare_series(series):
    series.iloc[3] = np.nan
    Path("s.csv").write_text("".join(f"{value}\n".replace("nan", "") for value in series))
    for given in ("s.csv", series.to_numpy()):
        assert decompose(given, period=24).outliers[0].row == 11 * 24 + 4
    assert decompose(series, period=24).sparse["load"].idxmin() == pd.Timestamp("2024-05-12 03:00")


@pytest.mark.parametrize(("period", "words"), [(None, "--period"), (400, "fewer than 3 periods")])
def test_a_series_without_a_usable_period(series, period, words):
    with pytest.raises(InputError, match=words):
        decompose(series, period=period)
