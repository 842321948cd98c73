"""Each experiment at its quick size shows what its paper does."""

from pathlib import Path

import pytest

from rpca_cli.scenes import Scene, record
from tests.support import assert_refused, read_json, rpca, succeed


def rows(name, *options):
    succeed("reproduce", name, "--quick", "-o", "out", *options)
    assert Path("out/plot.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/table.md").read_text("utf-8").startswith("In the paper: ")
    return read_json("out/report.json")["rows"]


def test_candes_table1():
    table = rows("candes-table1")
    assert [(row["rank"], row["errors"]) for row in table] == [(6, 720), (6, 1440)]
    for row in table:
        assert (row["rank found"], row["same support"]) == (row["rank"], True)
        assert row["relative error"] < 1e-5


@pytest.mark.slow
def test_candes_figure1():
    table = rows("candes-figure1")
    assert [row["rank/n 0.05"] for row in table[::2]] == [1, 1, 1]
    assert [row["rank/n 0.45"] for row in table[1::2]] == [0, 0, 0]


def test_candes_lighting():
    table = {row["pixels"]: row for row in rows("candes-lighting")}
    for row in (table["cast shadows"], table["highlights"]):
        assert row["low-rank part's error"] < row["input's error"] / 2


@pytest.mark.slow
def test_yi_figure1ac():
    table = rows("yi-figure1ac")
    assert len({row["method"] for row in table}) == 8
    for row in table:
        assert row["final error"] < 1e-6, row


@pytest.mark.slow
def test_yi_figure1b():
    table = rows("yi-figure1b")
    assert [row["d"] for row in table] == [1000, 2000]
    assert max(row["relative error"] for row in table) < 1e-4


@pytest.mark.slow
def test_yi_figure2(tmp_path):
    table = rows("yi-figure2", "--clip", record(Scene(128, 96, 100, seed=1), tmp_path))
    assert [row["method"] for row in table] == ["gd", "gd at 20%", "altproj", "alm"]
    # In grey levels: a background leaves the clip's noise, no more and no less.
    for row in table:
        assert 0.02 < row["median residual"] < 1, row


@pytest.mark.slow
def test_zhang_yang():
    table = {(row["figure"], row["case"]): row for row in rows("zhang-yang")}
    # Every quick case converges at full size, so none may be cut short.
    assert [case for case, row in table.items() if row["iterations to 1e-6"] is None] == []
    assert table["4a: corruption", "q = 0.2"]["iterations to 1e-6"] == pytest.approx(303, rel=0.05)
    needed = [table["5: kappa = 10", name]["iterations to 1e-6"] for name in ("riemannian", "gd")]
    assert needed[0] < needed[1] / 3


def test_zhang_wang_gu():
    sensing, entries = rows("zhang-wang-gu")
    assert sensing["error"] <= 5.5e-3
    assert entries["error"] <= 4e-3


def test_refusals():
    assert_refused(rpca("reproduce", "candes-table"), 2, "'candes-table1'?")
    assert_refused(rpca("reproduce", "yi-figure2"), 2, "--clip")
