"""A decomposed table's files: its outliers, its rows' scores, the cleaned table, and its page."""

import base64
import functools
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from PIL import Image

from rpca_cli.outputs.formats import inert
from rpca_cli.outputs.page import write_page
from rpca_cli.solvers.base import Array
from rpca_cli.tables.decomposition import Outlier, RowScore, TableFindings
from rpca_cli.tables.noise import OUTLIER_SIGMAS, deviations, medians, some_rows
from rpca_cli.tables.table import Table

OUTLIERS, ROWS, CLEANED = "outliers.csv", "rows.csv", "cleaned.csv"
_BLOCK_ROWS = 4096
# A value that we computed is not worth more digits than these.
_DIGITS = ".10g"


def write_outliers(path: Path, outliers: Iterable[Outlier], table: Table) -> None:
    cell = functools.cache(_cell)
    lines = (
        f"{cell(row)},{cell(column)},{value!r},{expected:{_DIGITS}},{score:.4g}"
        for row, column, value, expected, score in outliers
    )
    _write(path, Outlier._fields, lines, table)


def write_rows(path: Path, rows: Iterable[RowScore], table: Table) -> None:
    lines = (f"{_cell(row)},{score:.6g},{is_outlier:d}" for row, score, is_outlier in rows)
    _write(path, RowScore._fields, lines, table)


def write_cleaned(path: Path, table: Table, low_rank: Any, outliers: tuple[Any, Any]) -> None:
    """The table, with L in its holes and in place of its outliers. Other cells keep their value."""
    replaced = np.isnan(table.values)
    replaced[outliers] = True

    def lines() -> Iterator[str]:
        for low in range(0, len(replaced), _BLOCK_ROWS):
            span = slice(low, low + _BLOCK_ROWS)
            block = table.values[span].copy()
            fills = low_rank[span][replaced[span]].tolist()
            block[replaced[span]] = [float(format(fill, _DIGITS)) for fill in fills]
            for row, values in enumerate(block.tolist(), low):
                numbers = (",".join(map(repr, values)) + ",").replace(".0,", ",").replace("nan", "")
                yield "".join(_cell(text.cells[row]) + "," for text in table.texts) + numbers[:-1]

    names = [*(text.name for text in table.texts), *table.header] if table.header else None
    _write(path, names, lines(), table)


def _cell(label: str | int) -> str:
    text = str(label)
    # A signed number is no formula.
    text = text if re.fullmatch(r"-?[\d.]+", text) else inert(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _write(path: Path, names: Sequence[str] | None, lines: Iterable[str], table: Table) -> None:
    words = [table.header or (), *([text.name, *text.cells] for text in table.texts)]
    # Without a byte-order mark, Excel reads any letter beyond ASCII in a legacy code page.
    encoding = "utf-8" if all("".join(each).isascii() for each in words) else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        if names:
            file.write(",".join(map(_cell, names)) + "\r\n")
        file.writelines(line + "\r\n" for line in lines)


_MOST_OUTLIERS, _MOST_VALUES, _MOST_PIXELS = 50, 40, 400
_MOST_POINTS, _MOST_ROWS = 1000, 10
# The deviations from a column's median at which the colours are full.
_FULL_COLOUR = 3.0
_BELOW, _USUAL, _ABOVE, _MISSING = (33, 102, 172), (247, 247, 247), (178, 24, 43), (150, 150, 150)


def write_table_page(
    path: Path, report: Mapping[str, Any], findings: TableFindings, data: Array
) -> None:
    rows = some_rows(data.shape)
    # The steps of a series share their units, and its cycle should show.
    series = len(findings.arranged.columns) if findings.arranged.period else data.shape[1]
    sample = data[rows].reshape(-1, series)
    centre = medians(sample)
    spread = deviations(sample - centre)
    centre, spread = (np.resize(each, data.shape[1]) for each in (centre, spread + (spread == 0)))
    shown = [np.unique(np.linspace(0, n - 1, _MOST_PIXELS).round().astype(int)) for n in data.shape]
    left, right = findings.factors
    low_rank = left[shown[0]] @ right[shown[1]].T
    # Every outlier is drawn, at the nearest row and column that are shown; the largest last.
    found, sparse = findings.found, np.zeros(low_rank.shape)
    order = np.argsort(found.scores)
    at = (
        np.searchsorted(shown[0], found.rows[order]),
        np.searchsorted(shown[1], found.columns[order]),
    )
    sizes = (found.sizes / spread[found.columns])[order]
    sparse[at] = np.sign(sizes) * np.maximum(np.abs(sizes), _FULL_COLOUR / 2)
    pictures = {
        name: _picture((values - centre[shown[1]]) / spread[shown[1]])
        for name, values in (("Data", data[np.ix_(*shown)]), ("Low-rank part, L", low_rank))
    }
    fitted = left[rows] @ right.T
    cleaned = np.where(np.isnan(data[rows]), fitted, data[rows])
    flagged = np.isin(found.rows, rows)
    places = np.searchsorted(rows, found.rows[flagged]), found.columns[flagged]
    cleaned[places] = fitted[places]
    values = np.linalg.svd(cleaned / spread, compute_uv=False)[:_MOST_VALUES]
    decades = np.log10(np.maximum(values / (values[0] or 1), 1e-6))
    depth = max(1, int(np.ceil(-decades.min())))
    write_page(
        path,
        "table.html",
        report=report,
        name=PurePath(report["input"]["path"] or "Table").name,
        pictures=pictures | {"Outliers, S": _picture(sparse)},
        spectrum=[(10**each, max(0.01, 1 + each / depth)) for each in decades.tolist()],
        depth=depth,
        outliers=list(findings.outliers(_MOST_OUTLIERS)),
        count=len(findings.in_table.rows),
        rows=_row_chart(findings),
    )


def _row_chart(findings: TableFindings) -> dict[str, Any]:
    """The highest scores and a sample of the rest, with places as shares of each axis."""
    found = findings.distances
    scores = found.scores
    worst = np.argsort(-scores)[:_MOST_POINTS]
    shown = np.union1d(worst, np.random.default_rng(0).permutation(len(scores))[:_MOST_POINTS])
    # Even near zero and logarithmic beyond, since one row may be a million deviations out.
    axes = [np.arcsinh(each[shown] / OUTLIER_SIGMAS) for each in (found.within, found.away)]
    ranges = [(min(each.min(), -0.5) - 0.1, max(each.max(), 1.7) * 1.05) for each in axes]
    x, y = (np.interp(each, ends, (0, 1)) for each, ends in zip(axes, ranges, strict=True))

    def ticks(low: float, high: float) -> list[tuple[float, float]]:
        decades = int(np.log10(OUTLIER_SIGMAS * np.sinh(high)))
        marks = [0, OUTLIER_SIGMAS, *10.0 ** np.arange(decades, 0, -1 - decades // 6)]
        return [(at, (np.arcsinh(at / OUTLIER_SIGMAS) - low) / (high - low)) for at in marks]

    name = findings.arranged.row_name
    return {
        "points": list(zip(map(name, shown.tolist()), scores[shown].tolist(), x, y, strict=True)),
        "ticks": [ticks(*ends) for ends in ranges],
        "limit": OUTLIER_SIGMAS,
        "count": np.count_nonzero(scores > OUTLIER_SIGMAS),
        "worst": [
            (name(at), scores[at]) for at in worst[:_MOST_ROWS] if scores[at] > OUTLIER_SIGMAS
        ],
    }


def _picture(deviations: Array) -> str:
    stops = (-_FULL_COLOUR, 0, _FULL_COLOUR)
    channels = zip(_BELOW, _USUAL, _ABOVE, strict=True)
    pixels = np.dstack([np.interp(deviations, stops, levels) for levels in channels])
    pixels[np.isnan(deviations)] = _MISSING
    Image.fromarray(pixels.astype(np.uint8)).save(file := io.BytesIO(), "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
