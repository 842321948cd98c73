"""Standard output and error that may be closed, full, or short of characters."""

import io
import os
import sys
from typing import Any, TextIO, cast

from rpca_cli.errors import OutputError


class _Forgiving:
    """Keeps a stream's first failure instead of raising it inside whichever library prints."""

    def __init__(self, stream: TextIO) -> None:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self.failure = self.failure or error
        # Python would try what is buffered again as it exits, and complain.
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), self._stream.fileno())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def guard_streams() -> None:
    # The next file to be opened would take a closed stream's number, and get what is printed.
    # These stand-ins cannot be written to either.
    while (descriptor := os.open(os.devnull, os.O_RDONLY)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdout, sys.stderr = (
        cast(TextIO, _Forgiving(stream or os.fdopen(number, "w", closefd=False)))
        for number, stream in ((1, sys.stdout), (2, sys.stderr))
    )


def all_was_printed() -> bool:
    """False if the reader left early, as `head` does. Any other loss raises."""
    sys.stdout.flush()
    failure = getattr(sys.stdout, "failure", None)
    if failure is None or isinstance(failure, BrokenPipeError):
        return failure is None
    raise OutputError(
        f"Cannot print to standard output: {failure.strerror}. Result files are not affected. "
        "Send it somewhere else."
    )
