"""The entry point. It imports next to nothing until Ctrl-C is taken care of."""

import gc
import os
import signal
import sys

from rpca_cli.errors import INTERRUPTED

_FAREWELL = b"Interrupted.\n"
# Windows has a third, for Ctrl-Break.
_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, n)]


def _exit_at_once(number: int, frame: object) -> None:
    try:
        os.write(2, _FAREWELL)
    finally:
        os._exit(INTERRUPTED)


def main() -> None:
    for number in _STOPS:
        signal.signal(number, _exit_at_once)
    from rpca_cli.clock import note_process_start

    note_process_start()
    # Imports make many objects and no garbage; collecting among them takes a tenth of a short run.
    gc.set_threshold(100_000)
    from rpca_cli.cli.app import run
    from rpca_cli.cli.terminal import guard_streams
    from rpca_cli.signals import stop_watching, watch

    guard_streams()
    watch(*_STOPS, farewell=_FAREWELL)
    try:
        code = run(sys.argv[1:])
    finally:
        stop_watching()
    gc.freeze()
    sys.exit(code)
