"""Plain values as JSON that every parser reads, as CSV, and as text for people."""

import csv
import enum
import json
import math
import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any


def to_json(value: Any, indent: int | None = 2) -> str:
    return json.dumps(plain_values(value), indent=indent, allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    path.write_text(to_json(value) + "\n", encoding="utf-8")


def plain_values(value: Any) -> Any:
    """`value` in built-in types, with None for numbers that are not finite."""
    if isinstance(value, enum.Enum):
        return value.value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, float | Fraction):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


Row = Mapping[str, Any]


def write_csv(path: Path, rows: Sequence[Row], columns: Sequence[str] | None = None) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        columns = columns or list(rows[0])
        writer.writerow(map(inert, columns))
        writer.writerows([inert(row.get(column)) for column in columns] for row in rows)


def inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell[:1] in ("\t", "\r")
    ):
        return f"'{cell}"
    return cell


def shown(cell: Any) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return (
            f"{cell:.0f}"
            if 100 <= abs(cell) < 1e9
            else f"{cell:.1e}"
            if 0 < abs(cell) < 0.01
            else f"{cell:.3g}"
        )
    return str(cell)


def markdown(rows: Sequence[Row]) -> str:
    columns = list(rows[0])
    lines = [
        columns,
        ["---"] * len(columns),
        *([shown(row.get(c)) for c in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
