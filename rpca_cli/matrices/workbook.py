"""Excel and OpenDocument workbooks."""

import datetime
import itertools
from pathlib import Path
from typing import Any

from rpca_cli.errors import InputError
from rpca_cli.matrices.layout import Line
from rpca_cli.matrices.numbers import is_number
from rpca_cli.matrices.sheet import read_sheet
from rpca_cli.matrices.table import Table, listing
from rpca_cli.settings.option import suggestion
from rpca_cli.settings.solver import TableSettings

# A sheet of notes has fewer numbers than the smallest matrix.
_LEAST_NUMBERS = 4


def read_workbook(path: Path, key: str | None, settings: TableSettings) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            if key is not None and key not in book.sheet_names:
                raise InputError(
                    f"{path} has no sheet {key!r}. {suggestion(key, book.sheet_names)}"
                )
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in (shown if key is None else [key])
            }
    except CalamineError:
        raise InputError(
            f"{path} is damaged, protected by a password, or no workbook. Save it again as .xlsx."
        ) from None
    names = [name for name, rows in sheets.items() if _has_numbers(rows)] or list(sheets)[:1]
    if len(names) != 1:
        raise InputError(f"{path} has these sheets: {listing(names)}. Pick one with --key.")
    rows = sheets[names[0]]
    lines = (Line(number, list(map(_spelled, row))) for number, row in enumerate(rows, 1))
    return read_sheet(str(path), lines, "\t", settings)


def _has_numbers(rows: list[list[Any]]) -> bool:
    numbers = (cell for row in rows for cell in row if is_number(_spelled(cell)))
    return len(list(itertools.islice(numbers, _LEAST_NUMBERS))) == _LEAST_NUMBERS


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return str(cell)
