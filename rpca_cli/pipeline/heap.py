"""Keeps a long run's memory from creeping up, where the C library is glibc."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

# The parameters of mallopt(3).
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# In bytes: the smallest block that is mapped on its own, and the most that glibc raises that to.
_LARGE, _USUAL = 1 << 20, 32 << 20


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def reuse_freed_memory() -> None:
    """Each frame's arrays then take the last frame's place, and the system clears no new pages."""
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, _USUAL)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL)


@contextlib.contextmanager
def returning_memory() -> Iterator[None]:
    """For a step with large temporaries. In the heap they leave holes, which differ each time."""
    if (libc := _glibc()) is None:
        yield
        return
    libc.malloc_trim(0)
    libc.mallopt(_MMAP_THRESHOLD, _LARGE)
    try:
        yield
    finally:
        reuse_freed_memory()
        libc.malloc_trim(0)
