"""The entry point: finds the commands and turns failures into one line and an exit code."""

import gc
import importlib
import logging
import signal
import sys

import typer

from rpca_cli.cli.terminal import say
from rpca_cli.errors import RpcaError
from rpca_cli.signals import interrupt_once
from rpca_cli.version import __version__

# Each is a module of this package with a `command` function and an `EXAMPLE` line.
COMMANDS = ("separate", "batch", "decompose", "evaluate", "compare", "reproduce", "methods", "demo")
INTERRUPTED = 130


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

    for name in COMMANDS:
        module = importlib.import_module(f"rpca_cli.cli.{name}")
        app.command(name, epilog=f"Example: {module.EXAMPLE}")(module.command)
    return app


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def main() -> None:
    # Imports make many objects and no garbage; collecting among them takes a tenth of a short run.
    gc.set_threshold(100_000)
    interrupt_once(signal.SIGINT, signal.SIGTERM)
    notices = logging.getLogger("rpca_cli")
    notices.addHandler(_NoticeHandler())
    notices.setLevel(logging.WARNING if {"--quiet", "-q"} & set(sys.argv) else logging.INFO)
    try:
        code = build_app()(standalone_mode=False) or 0
    except RpcaError as error:
        say(f"error: {error}")
        code = error.exit_code
    except (KeyboardInterrupt, typer.Abort):
        code = INTERRUPTED
    except MemoryError:
        say("error: Out of memory. Close other programs, or use a smaller input or --scale.")
        code = 1
    except Exception as error:
        # Typer's own usage errors; their class is private to it.
        if not hasattr(error, "format_message"):
            raise
        if len(sys.argv) > 1:
            say(f"error: {error.format_message()} See --help.")
        code = getattr(error, "exit_code", 2)
    if code == INTERRUPTED:
        say("Interrupted.")
    gc.freeze()
    sys.exit(code)
