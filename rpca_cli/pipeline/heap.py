"""Keeps a long run's memory from creeping up, where the C library is glibc."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

# The parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# In bytes: the smallest block that is mapped on its own, and the most that glibc raises that to.
_LARGE, _USUAL = 1 << 20, 32 << 20


@contextlib.contextmanager
def returning_memory() -> Iterator[None]:
    """For a step with large temporaries. In the heap they leave holes, which differ each time."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "malloc_trim"):
        yield
        return
    libc.malloc_trim(0)
    libc.mallopt(_MMAP_THRESHOLD, _LARGE)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, _USUAL)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL)
        libc.malloc_trim(0)
