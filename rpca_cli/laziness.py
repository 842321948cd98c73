"""Values that are computed on first use."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

Value = TypeVar("Value")

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """`functools.cached_property` without the lock that Python 3.11 shares among instances."""

        def __init__(self, compute):
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self._compute.__name__] = self._compute(instance)
            return value


def once(compute: Callable[[], Value]) -> Callable[[], Value]:
    """A function that threads can share. What `compute` holds is freed after the first call."""
    lock, pending, found = threading.Lock(), [compute], []
    del compute

    def value() -> Value:
        with lock:
            if pending:
                found.append(pending[0]())
                pending.clear()
        return found[0]

    return value


__all__ = ["lazy", "once"]
