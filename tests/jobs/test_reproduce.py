"""Each experiment at its quick size shows what its paper does."""

from pathlib import Path

import pytest

from tests.support import assert_refused, read_json, rpca, succeed


def rows(name, *options):
    succeed("reproduce", name, "--quick", "-o", "out", *options)
    assert Path("out/plot.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/table.md").read_text("utf-8").startswith("In the paper: ")
    return read_json("out/report.json")["rows"]


def test_candes_table1():
    for row in rows("candes-table1"):
        assert (row["rank found"], row["same support"]) == (row["rank"], True)
        assert row["relative error"] < 1e-5


def test_candes_figure1():
    table = rows("candes-figure1")
    assert [row["rank/n 0.05"] for row in table[::2]] == [1, 1, 1]
    assert [row["rank/n 0.45"] for row in table[1::2]] == [0, 0, 0]


def test_candes_lighting():
    for row in rows("candes-lighting")[:2]:
        assert row["low-rank part's error"] < row["input's error"] / 2


def test_yi_figure1ac():
    for row in rows("yi-figure1ac"):
        assert row["final error"] < 1e-6, row


def test_yi_figure1b():
    assert all(row["relative error"] < 1e-4 for row in rows("yi-figure1b"))


def test_yi_figure2(clip):
    table = rows("yi-figure2", "--clip", clip)
    assert [row["method"] for row in table] == ["gd", "gd at 20%", "altproj", "alm"]
    assert table[1]["ratio"] == pytest.approx(table[1]["seconds"] / table[0]["seconds"])


def test_zhang_yang():
    table = {(row["figure"], row["case"]): row for row in rows("zhang-yang")}
    for (figure, _), row in table.items():
        if figure.startswith(("2", "3", "4e")):
            assert row["final error"] < 1e-6, row
    errors = [table["5: kappa = 10", method]["final error"] for method in ("riemannian", "gd")]
    assert errors[0] < errors[1] / 10


def test_zhang_wang_gu():
    sensing, entries = rows("zhang-wang-gu")
    assert sensing["error"] <= 5.5e-3
    assert entries["error"] <= 4e-3


def test_refusals():
    assert_refused(rpca("reproduce", "candes-table"), 2, "'candes-table1'?")
    assert_refused(rpca("reproduce", "yi-figure2"), 2, "--clip")
