"""Hands freed memory back to the system."""

import ctypes
import sys


def trim_heap() -> None:
    """glibc keeps what each thread has freed, so a long run would creep up from fit to fit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
