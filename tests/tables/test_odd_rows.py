"""Rows that are odd as a whole."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rpca_cli import RobustPCADetector, decompose
from tests.support import ROOT, read_json


@pytest.fixture
def table():
    """Row 3 is off by a little in every column, and row 7 fits the components but lies far out."""
    generator = np.random.default_rng(0)
    weights, mixing = generator.normal(size=(300, 2)), generator.normal(size=(2, 20))
    weights[7] = 7, -7
    table = weights @ mixing + generator.normal(0, 0.1, (300, 20))
    table[3] += generator.choice([-0.25, 0.25], 20)
    return table


def test_both_kinds_are_written_and_drawn(table):
    names = ["=1+1", "b", "c", "<b>d</b>", *(f"r{n}" for n in range(4, 300))]
    result = decompose(pd.DataFrame(table, names), "out")
    rows = pd.read_csv("out/rows.csv")
    assert list(rows.row) == ["'=1+1", *names[1:]]
    np.testing.assert_allclose(rows.score, [row.score for row in result.rows], rtol=1e-5)
    assert list(np.flatnonzero(rows.is_outlier)) == [3, 7]
    assert not result.sparse.iloc[[3, 7]].to_numpy().any()
    page = Path("out/report.html").read_text("utf-8")
    assert (page.count("<circle"), page.count('<circle class="odd"')) == (300, 2)
    assert ("<b>d" in page, "&lt;b&gt;d" in page) == (False, True)


def test_a_shifted_batch_does_not_hide_itself(table):
    table[200:240] += 0.3 * (-1) ** np.arange(20)
    result = decompose(table)
    assert {at for at, row in enumerate(result.rows) if row.is_outlier} >= set(range(200, 240))
    assert set(range(201, 241)) <= set(result.report["corrupt_rows"]) <= {4, 8, *range(201, 241)}


def test_a_row_between_two_groups_is_odd(table):
    table[:150] += 30
    table[100] -= 15
    assert decompose(table).rows[100].is_outlier


def test_rounding_in_an_exact_table_is_not_odd():
    table = np.outer(np.linspace(1, 2, 60), np.linspace(1, 3, 12))
    table[5, 2] += 1
    assert [row.row for row in decompose(table).rows if row.is_outlier] == [6]


def test_the_detector_on_rows_that_it_has_not_seen(table):
    table[20, :5] = np.nan
    model = RobustPCADetector(contamination="auto").fit(table[50:])
    assert list(np.flatnonzero(model.predict(table[:50]) == -1)) == [3, 7]
    assert np.sum(RobustPCADetector(contamination=0.1).fit_predict(table) == -1) == 30


def test_a_stored_result_is_ours_and_keeps_its_fields(table):
    shutil.copytree(ROOT / "tests/stored/v1/table", "out")
    old, columns = read_json("out/report.json"), list(pd.read_csv("out/rows.csv"))
    assert set(old) <= set(decompose(table, "out", overwrite=True).report)
    assert list(pd.read_csv("out/rows.csv")) == columns == ["row", "score", "is_outlier"]
