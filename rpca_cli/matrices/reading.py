"""Reads a matrix from a file of any known kind. Nothing is ever unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rpca_cli.errors import InputError, UsageError
from rpca_cli.matrices.data_frames import read_parquet
from rpca_cli.matrices.table import Table
from rpca_cli.matrices.text import read_text
from rpca_cli.matrices.workbook import read_workbook
from rpca_cli.settings.option import suggestion
from rpca_cli.settings.solver import TableSettings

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
