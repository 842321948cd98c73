"""Turns signals into one orderly stop."""

import signal
from types import FrameType


def interrupt_once(*numbers: int) -> None:
    """The first of these signals raises KeyboardInterrupt; later ones cannot break the clean-up."""

    def interrupt(received: int, frame: FrameType | None) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)
