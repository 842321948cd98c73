"""Reads a matrix from .npy, .npz, .mat or delimited text. Nothing is ever unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from rpca_cli.errors import InputError, UsageError
from rpca_cli.matrices.text import read_table
from rpca_cli.settings.option import suggestion

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")


def read_matrix(path: Path, key: str | None) -> tuple[Any, list[str]]:
    """The matrix, and notes on any guess that reading it took."""
    suffix = path.suffix.lower()
    try:
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Give a file with a matrix in it.")
        if key is not None and suffix not in (".npz", ".mat"):
            raise UsageError("--key names an array in a .npz or .mat file. Leave it out.")
        if suffix in _TEXT_SUFFIXES:
            return read_table(path)
        if suffix in (".npy", ".npz"):
            return _read_numpy(path, key), []
        if suffix == ".mat":
            return _choose(path, scipy.io.loadmat(path, appendmat=False), key), []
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
        raise InputError(
            f"{path} is damaged, or holds pickled Python objects, which are never loaded. "
            "Save it again as a plain array of numbers."
        ) from None
    raise InputError(f"{path} is of no known kind. Give a .npy, .npz, .mat, .csv or .tsv file.")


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
