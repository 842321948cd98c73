"""Finds the commands, and turns failures into one line and an exit code."""

import logging
import os
import sys

import typer

from rpca_cli.cli.commands import COMMANDS
from rpca_cli.cli.terminal import all_was_printed, say
from rpca_cli.errors import RpcaError
from rpca_cli.files import explaining_bad_paths
from rpca_cli.signals import exit_if_told, exit_interrupted
from rpca_cli.version import __version__


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="rpca",
        help="Split a video into background and foreground by robust PCA.",
        epilog="Example: rpca separate input.mp4 --method gd --subsample 0.2",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback(invoke_without_command=True)
    def root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
        if version:
            print(f"rpca {__version__}")
            raise typer.Exit

    for command, example in COMMANDS.items():
        app.command(epilog=f"Example: {example}")(command)
    return app


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def run(arguments: list[str]) -> int:
    """Returns the exit code."""
    notices = logging.getLogger("rpca_cli")
    notices.addHandler(_NoticeHandler())
    notices.setLevel(logging.WARNING if {"--quiet", "-q"} & set(arguments) else logging.INFO)
    try:
        return _run_command(arguments)
    except RpcaError as error:
        say(f"error: {error}")
        return error.exit_code
    except (KeyboardInterrupt, typer.Abort):
        exit_interrupted()
    except MemoryError:
        say("error: Out of memory. Close other programs, or use a smaller input or --scale.")
        return 1
    except Exception as error:
        # Typer's own usage errors; their class is private to it.
        if not hasattr(error, "format_message"):
            raise
        if arguments:
            say(f"error: {error.format_message()} See --help.")
        return getattr(error, "exit_code", 2)


def _run_command(arguments: list[str]) -> int:
    if sys.platform == "win32":
        # Its shells leave ~ to the program.
        arguments = [os.path.expanduser(word) for word in arguments]  # noqa: PTH111
    try:
        # Left to fetch the arguments itself, Typer would expand a quoted pattern on Windows.
        with explaining_bad_paths():
            code: int = build_app()(args=arguments, standalone_mode=False) or 0
    finally:
        # After an interrupt, whatever else went wrong is its doing.
        exit_if_told()
    return code if all_was_printed() else 1
