"""Tables as people keep them: the clean file's numbers, and a word for whatever was guessed."""

import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rpca_cli import InputError, decompose
from rpca_cli.settings.solver import TableSettings
from rpca_cli.tables.reading.formats import read_matrix

VALUES = np.random.default_rng(0).uniform(10, 99, (10, 4)).round(2)
ROWS = [",".join(map(str, row)) for row in VALUES]
DAYS = [datetime.date(2024, 3, day) for day in range(1, 11)]


def read(lines, **options):
    Path("t.csv").write_text("\n".join(lines) + "\n", "utf-8")
    return read_matrix(Path("t.csv"), None, TableSettings(**options))


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%d.%m.%y %H:%M"]
)
def test_dates_are_labels(pattern):
    labels = [day.strftime(pattern) for day in DAYS]
    table = read(["when,a,b,c,d", *map(",".join, zip(labels, ROWS, strict=True))])
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.texts[0].cells, table.header) == (labels, list("abcd"))


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("x", range(45352, 45362)),
        ("x", range(1990, 2000)),
        ("x", range(1_700_000_000, 1_700_036_000, 3600)),
        ("customer_id", [7, 3, 99, 12, 5, 41, 8, 60, 2, 17]),
    ],
)
def test_numeric_labels_are_announced_and_a_flag_overrules(name, labels):
    lines = [f"{name},a,b,c,d", *(f"{a},{b}" for a, b in zip(labels, ROWS, strict=True))]
    table = read(lines)
    np.testing.assert_array_equal(table.values, VALUES)
    assert "--labels 0" in table.notes[0]
    assert read(lines, labels=0).values.shape == (10, 5)


def test_a_header_of_years():
    lines = ["land,2001,2002,2003,2004", *(f"l{at},{row}" for at, row in enumerate(ROWS))]
    table = read(lines)
    np.testing.assert_array_equal(table.values, VALUES)
    assert "--no-header" in table.notes[0]
    assert len(read(lines, header=False).values) == 11


@pytest.mark.parametrize("label", ["Total", "", "Alle"])
def test_totals_are_left_out_and_said_to_be(label):
    totals = ",".join([label, *(f"{total:.2f}" for total in VALUES.sum(axis=0))])
    table = read(["n,a,b,c,d", *(f"r{at},{row}" for at, row in enumerate(ROWS)), totals])
    np.testing.assert_array_equal(table.values, VALUES)
    assert "totals" in table.notes[0]


@pytest.mark.parametrize("form", ["${}", "{} €", "{}%", "{} kg", "USD {}", "{}°C"])
def test_units_are_dropped_and_said_to_be(form):
    table = read(["a,b,c,d", *(",".join(form.format(x) for x in row) for row in VALUES)])
    np.testing.assert_array_equal(table.values, VALUES)
    assert "without their units" in table.notes[0]


def test_error_cells_are_missing():
    table = read(["a,b,c,d", "#DIV/0!,1,2,#REF!", *ROWS])
    np.testing.assert_array_equal(table.values, [[np.nan, 1, 2, np.nan], *VALUES])
    assert table.notes == ["2 error cells ('#DIV/0!', '#REF!') were read as missing."]


def test_the_decimal_flag_settles_an_ambiguous_file():
    lines = ["1,234\t5", "6\t7,890"]
    assert read(lines, decimal="comma").values[0, 0] == 1.234
    assert read(lines, decimal="point").values[0, 0] == 1234


def test_a_fault_far_down_a_long_file_is_named():
    with pytest.raises(InputError, match="line 2502, column 2: 'x'"):
        read(["a,b,c,d", *ROWS * 250, "1,x,3,4"])


def test_blank_rows_and_columns_are_named():
    read(["n,a,b,c,d,e", "gone,,,,,", *(f"r{at},{row}," for at, row in enumerate(ROWS))])
    result = decompose("t.csv", "out")
    assert result.low_rank.shape == VALUES.shape
    assert ["'gone'" in result.report["warnings"][0], "'e'" in result.report["warnings"][1]] == [
        True,
        True,
    ]
    assert pd.read_csv("out/cleaned.csv", index_col=0).shape == (11, 5)


def test_a_workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    for name in ("March", "April"):
        sheet = book.create_sheet(name)
        for row in (["Readings"], [], [None, "day", *"abcd"]):
            sheet.append(row)
        for day, row in zip(DAYS, VALUES.tolist(), strict=True):
            sheet.append([None, day, *row])
    book.save("t.xlsx")
    with pytest.raises(InputError, match=r"'March', 'April'.*--key"):
        read_matrix(Path("t.xlsx"), None)
    table = read_matrix(Path("t.xlsx"), "April")
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.row_name(0), table.header, table.notes) == ("2024-03-01", list("abcd"), [])


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [("3,1", {}, 3.1), ("1.003,1", {}, 1003.1), ("3.1", {}, 3.1), ("3", {"decimal": "comma"}, 3)],
)
def test_a_text_cell_changes_no_number_of_a_workbook(text, options, value):
    book, values = openpyxl.Workbook(), (VALUES + 0.005).round(3)
    for row in [list("abcd"), *values.tolist()]:
        book.active.append(row)
    book.active["B4"], values[2, 1] = text, value
    book.save("t.xlsx")
    table = read_matrix(Path("t.xlsx"), None, TableSettings(**options))
    np.testing.assert_array_equal(table.values, values)


def test_a_header_that_is_mostly_numbers_is_announced():
    lines = ["ca. " + ROWS[0], *ROWS[1:]]
    assert "Line 1 is mostly numbers" in read(lines).notes[0]
    assert read(lines, header=True).notes == []
    with pytest.raises(InputError, match="line 1, column 1"):
        read(lines, header=False)


def test_parquet(monkeypatch):
    pd.DataFrame(VALUES, DAYS, list("abcd")).to_parquet("t.parquet")
    table = read_matrix(Path("t.parquet"), None)
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.row_name(0), table.header) == ("2024-03-01", list("abcd"))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"rpca-cli\[parquet\]"):
        read_matrix(Path("t.parquet"), None)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet"])
def test_damaged_files(name):
    Path(name).write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="damaged"):
        decompose(name)
