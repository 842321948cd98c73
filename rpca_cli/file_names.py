"""File names that a disk refuses, or does not tell apart."""

import contextlib
import os
import unicodedata
from collections.abc import Iterator

from rpca_cli.errors import InputError


def folded(name: str | os.PathLike[str]) -> str:
    """Windows and macOS ignore case, and macOS also how an accent is encoded."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", os.fspath(name)).casefold())


@contextlib.contextmanager
def explaining_bad_paths() -> Iterator[None]:
    """Even asking whether a file exists can fail, as it does for a name that is too long."""
    try:
        yield
    except OSError as error:
        what, cause = error.filename or "a file", error.strerror or error
        raise InputError(f"Cannot use {what}: {cause}. Check the path.") from None
