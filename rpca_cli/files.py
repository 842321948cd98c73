"""File names that a disk refuses or does not tell apart, and text as any editor saves it."""

import codecs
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


# With errors="replace", this stands for bytes that are not of the encoding.
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, and with any line ends."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    return raw.decode(encoding, errors).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
