"""pandas data frames and Parquet files. Neither library is imported unless the user has it."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from rpca_cli.errors import InputError
from rpca_cli.matrices.layout import is_label_name
from rpca_cli.matrices.table import Table, TextColumn, listing
from rpca_cli.settings.solver import TableSettings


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
