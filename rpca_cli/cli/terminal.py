"""What the commands print: results on stdout, progress and warnings on stderr."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self, TextIO, cast

from rpca_cli.cli.summary import summary_lines
from rpca_cli.errors import OutputError
from rpca_cli.outputs.formats import Row, shown, to_json
from rpca_cli.outputs.store.ownership import MASKS
from rpca_cli.signals import finally_doing, stop_if_told

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(text: object) -> str:
    """One line with control characters spelled out, since file names may hold them."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(message: str) -> None:
    """Print a line to stderr without tearing a progress bar."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(plain(message), file=sys.stderr)
    else:
        print(plain(message), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"warning: {message}")


def print_json(value: Any) -> None:
    print(to_json(value))


def print_json_line(value: Any) -> None:
    print(to_json(value, indent=None), flush=True)


def print_table(rows: Sequence[Row]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in rows[0]:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(shown(cell))) for cell in row.values()))
    # A pipe has no width to wrap to.
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def show_result(
    folder: Path, report: dict[str, Any], as_json: bool, quiet: bool, rows: Sequence[Row] = ()
) -> None:
    """A job's warnings, then its report as JSON, or `rows` or its summary, and its files."""
    warn(report["warnings"])
    if as_json:
        print_json(report)
    elif not quiet:
        if rows:
            print_table(rows)
        else:
            print(*map(plain, summary_lines(report)), sep="\n")
        print()
        # The masks' folder stands for its pictures, of which there is one for each frame.
        names = (MASKS if name.startswith(f"{MASKS}/") else name for name in report["files"])
        for name in dict.fromkeys(names):
            print(plain(folder / name))


class ProgressBars(contextlib.ExitStack):
    """A `Progress` that shows a bar for the current stage, when stderr is a terminal."""

    def __init__(self, quiet: bool, unit: str = "frames") -> None:
        super().__init__()
        self._shown = not quiet and sys.stderr.isatty()
        self._unit = unit
        self._stage: str | None = None
        self._past: set[str | None] = set()
        self._bar: Any = None

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        stop_if_told()
        if not self._shown:
            return
        if stage != self._stage and stage not in self._past:
            from tqdm import tqdm

            self._close()
            self._past.add(self._stage)
            self._stage = stage
            self._bar = tqdm(
                desc=plain(stage),
                total=total,
                initial=done,
                unit=f" {self._unit}",
                leave=False,
                smoothing=0,
            )
        # A stage that comes round again, as each window's first pass does, keeps the main bar.
        if stage == self._stage:
            self._bar.total = None if total is None else max(total, done)
            self._bar.update(done - self._bar.n)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> Self:
        if self._shown:
            self.enter_context(finally_doing(self._close))
        return self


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
