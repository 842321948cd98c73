"""Reads a table from text, a workbook, Parquet, pandas or an array file. Nothing is unpickled."""

import codecs
import csv
import datetime
import io
import itertools
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rpca_cli.errors import InputError, UsageError
from rpca_cli.files import decode_text
from rpca_cli.settings.option import suggestion
from rpca_cli.settings.solver import TableSettings
from rpca_cli.tables.reading.cells import Line, Stored, is_label_name, is_number, is_remark
from rpca_cli.tables.reading.sheet import read_sheet
from rpca_cli.tables.table import Table, TextColumn, listing

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")


def refuse_sheet_options(settings: TableSettings) -> None:
    for name in ("header", "labels", "decimal"):
        if getattr(settings, name) is not None:
            raise UsageError(f"--{name} is for sheets, and an array is all numbers. Leave it out.")


def read_matrix(path: Path, key: str | None, settings: TableSettings | None = None) -> Table:
    """The matrix with its labels, and notes on any guess that reading it took."""
    suffix, settings = path.suffix.lower(), settings or TableSettings()
    try:
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Give a file with a matrix in it.")
        if key is not None and suffix not in (".npz", ".mat", *_WORKBOOK_SUFFIXES):
            raise UsageError("--key names a sheet, or an array in a .npz or .mat. Leave it out.")
        if suffix in _TEXT_SUFFIXES:
            return read_text(path, settings)
        if suffix in _WORKBOOK_SUFFIXES:
            return read_workbook(path, key, settings)
        if suffix in (".parquet", ".pq"):
            return read_parquet(path, settings)
        if suffix in _ARRAY_SUFFIXES:
            refuse_sheet_options(settings)
            if suffix == ".mat":
                return Table(_choose(path, scipy.io.loadmat(path, appendmat=False), key))
            return Table(_read_numpy(path, key))
    except (InputError, UsageError, MemoryError):
        raise
    except NotImplementedError:
        raise InputError(
            f"{path} is a MATLAB 7.3 file. Save it again with the option '-v7'."
        ) from None
    except Exception as error:
        # These readers fail on damaged files with every kind of exception.
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        if suffix not in _ARRAY_SUFFIXES:
            raise InputError(f"{path} is damaged. Export the table again.") from None
        raise InputError(
            f"{path} is damaged, or holds pickled Python objects, which are never loaded. "
            "Save it again as a plain array of numbers."
        ) from None
    raise InputError(
        f"{path} is of no known kind. Give a .csv, .tsv, .xlsx, .parquet, .npy, .npz or .mat."
    )


def _read_numpy(path: Path, key: str | None) -> Any:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        if {"format", "shape", "data"} <= set(loaded):
            return scipy.sparse.load_npz(path)
        return _choose(
            path, {name: loaded[name] for name in loaded if key in (None, name)} or loaded, key
        )


def _choose(path: Path, arrays: Any, key: str | None) -> Any:
    names = [name for name in arrays if not name.startswith("__")]
    if key is not None:
        if key not in names:
            raise InputError(f"{path} has no array {key!r}. {suggestion(key, names)}")
        return arrays[key]
    matrices = [name for name in names if arrays[name].ndim == 2 and min(arrays[name].shape) > 1]
    if len(matrices or names) != 1:
        raise InputError(
            f"{path} holds these arrays: {', '.join(names) or 'none'}. Pick one with --key."
        )
    return arrays[(matrices or names)[0]]


_DELIMITERS = "\t;,| "
_LINES_SNIFFED = 200
# A delimiter that makes numbers of this share of the cells is right, even beside several labels.
_LEAST_NUMBER_SHARE = 0.1


def read_text(path: Path, settings: TableSettings) -> Table:
    with path.open("rb") as file:
        opening = file.read(4)
    if 0 in opening or opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return _read_lines(path, io.StringIO(decode_text(path.read_bytes(), "replace")), settings)
    try:
        with path.open(encoding="utf-8-sig") as text:
            return _read_lines(path, text, settings)
    except UnicodeError:
        with path.open(encoding="cp1252", errors="replace") as text:
            return _read_lines(path, text, settings).noting(
                "The file is not UTF-8, so its labels were read as Windows-1252. "
                "If they look wrong, save it as UTF-8."
            )


def _read_lines(path: Path, text: Iterator[str], settings: TableSettings) -> Table:
    sample = list(itertools.islice(text, _LINES_SNIFFED))
    if any("\0" in line for line in sample):
        raise InputError(f"{path} is not text. Export the sheet as CSV.")
    if sample and (stated := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):
        delimiter, sample[0] = stated[1], "\n"
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _fitness(sample, mark))
        if _is_one_column(sample, delimiter, settings):
            delimiter = ";"
    try:
        lines = _split(itertools.chain(sample, text), delimiter)
        return read_sheet(str(path), lines, delimiter, settings)
    except csv.Error:
        raise InputError(f"{path} has a quotation mark that is never closed. Close it.") from None


def _split(text: Iterable[str], delimiter: str) -> Iterator[Line]:
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield Line(reader.line_num, [cell for cell in row if cell] if delimiter == " " else row)


def _fitness(sample: list[str], delimiter: str) -> tuple[bool, bool, float]:
    """The share of cells that are numbers; a delimiter must make two columns to count.

    Spaces come last, since they also split dates and names into what looks like numbers.
    """
    try:
        rows = [line.trimmed().cells for line in _split(sample, delimiter)]
    except csv.Error:
        return False, False, 0.0
    rows = [row for row in rows if any(row) and not (row[0][:1] == "#" and is_remark(row))]
    split = [row for row in rows if len(row) > 1]
    cells = [cell for row in split for cell in row[:50] if cell]
    share = sum(map(is_number, cells)) / max(1, len(cells))
    most_lines = 2 * len(split) >= len(rows) and bool(cells)
    # Tabs and semicolons are seldom anything else, and commas may be decimal marks.
    preference = 1.0 if delimiter in "\t;" else 0.0
    return (
        most_lines,
        share > _LEAST_NUMBER_SHARE and delimiter != " ",
        share + preference * (share > 0),
    )


def _is_one_column(sample: list[str], delimiter: str, settings: TableSettings) -> bool:
    """Whether the commas in a series are its decimal marks."""
    if not settings.period or delimiter != ",":
        return False
    lines = [line.strip() for line in sample if line.strip()]
    untitled = "," not in lines[0] or settings.decimal == "comma"
    return untitled and all(is_number(line) for line in lines[1:])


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
    lines = (Line(number, list(map(_cell_text, row))) for number, row in enumerate(rows, 1))
    return read_sheet(str(path), lines, "\t", settings)


def _has_numbers(rows: list[list[Any]]) -> bool:
    numbers = (cell for row in rows for cell in row if is_number(_cell_text(cell)))
    return len(list(itertools.islice(numbers, _LEAST_NUMBERS))) == _LEAST_NUMBERS


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float | int) and not isinstance(cell, bool):
        return Stored(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return str(cell)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def from_pandas(given: Any, labels: int | None) -> tuple[Table, Any, Any]:
    """The table of its numeric columns, with the index and the columns that they have."""
    frame = (given.to_frame() if given.ndim == 1 else given).infer_objects()
    kinds = [dtype.kind for dtype in frame.dtypes]
    data = [at for at, kind in enumerate(kinds) if kind in "buifc" and at >= (labels or 0)]
    others = [at for at in range(len(kinds)) if at not in data]
    if not data:
        raise InputError("The data frame has no column of numbers. Convert some with to_numeric.")
    numbers = frame.iloc[:, data]
    values = numbers.to_numpy(complex if "c" in kinds else float, na_value=np.nan)
    texts = [TextColumn(str(frame.columns[at]), _spelled(frame.iloc[:, at])) for at in others]
    counted = isinstance(frame.index, sys.modules["pandas"].RangeIndex)
    if not (counted and others):
        texts.insert(0, TextColumn(str(frame.index.name or ""), _spelled(frame.index)))
    table = Table(values, (), texts, 1, _spelled(numbers.columns), True)
    if left_out := [str(frame.columns[at]) for at in others if at >= (labels or 0)]:
        table = table.noting(
            f"These columns are not numbers, and were left out: {listing(left_out)}."
        )
    return table, frame.index, numbers.columns


def _spelled(labels: Any) -> list[str]:
    return ["" if label is None else str(label) for label in labels]


def read_parquet(path: Path, settings: TableSettings) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{path} needs pyarrow. Install it with: pip install 'rpca-cli[parquet]'"
        ) from None
    with path.open("rb") as file:
        stored = pyarrow.parquet.ParquetFile(file).read()
    index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    kinds, notes = pyarrow.types, []
    texts: list[TextColumn] = []
    header, columns = [], []
    for at, (name, column) in enumerate(zip(stored.column_names, stored.columns, strict=True)):
        tests = kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_boolean
        is_numeric = any(test(column.type) for test in tests)
        guessed = settings.labels is None and at == 0 and is_numeric and is_label_name(name)
        if guessed:
            notes.append(f"Column {name!r} was read as row labels. If it is data, add --labels 0.")
        if is_numeric and not (guessed or name in index or at < (settings.labels or 0)):
            header.append(name)
            columns.append(column.cast(pyarrow.float64(), safe=False).to_numpy())
        else:
            shown = "" if name.startswith("__index_level") else name
            place = 0 if name in index else len(texts)
            texts.insert(place, TextColumn(shown, _spelled(column.to_pylist())))
    if not columns:
        raise InputError(f"{path} has no column of numbers. Give a table of numbers.")
    if others := [text.name for text in texts[settings.labels or 1 :]]:
        notes.append(f"These columns are not numbers, and stay as labels: {listing(others)}.")
    return Table(np.column_stack(columns), notes, texts, settings.labels or 1, header, True)
