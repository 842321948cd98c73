"""The decorators that compile kernels with numba, and the folder in which numba caches them.

A kernel takes arrays, numbers, None and tuples of those, by position, and runs without the GIL.
"""

import contextlib
import functools
import hashlib
import importlib
import logging
import os
import pickle
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numba.core.event

from rpca_cli.clock import WORKING_CLOCK

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation lets sums vectorise. Infinities keep their meaning: thresholds use them.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# What numba lets through from a full disk, or from a cache file that was cut short.
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)
_configuring = threading.RLock()


class _ClockPauser(numba.core.event.Listener):  # type: ignore[misc]
    """Numba holds one lock while it compiles or loads any function, a plug-in's too."""

    def on_start(self, event: Any) -> None:
        WORKING_CLOCK.pause()

    def on_end(self, event: Any) -> None:
        WORKING_CLOCK.resume()


numba.core.event.register("numba:compiler_lock", _ClockPauser())


def _import_array_math_without_blas() -> None:
    """Import the part of Numba that would import `scipy.linalg` only to see that it is there.

    SciPy is a dependency, so the answer is known. Numba checks again for any function that it
    compiles with BLAS, so other code in the process works as before.
    """
    with contextlib.suppress(ImportError, AttributeError):
        linalg = importlib.import_module("numba.np.linalg")
        ensure_blas = linalg.ensure_blas
        vars(linalg)["ensure_blas"] = lambda: None
        try:
            importlib.import_module("numba.np.arraymath")
        finally:
            vars(linalg)["ensure_blas"] = ensure_blas


_import_array_math_without_blas()


def kernel(function: Function) -> Function:
    """Compile on first use for this CPU, and cache the result. `__wrapped__` is numba's object."""
    folder, compiled = _cache_folder(), _jit(function, nogil=True)
    if folder is not None:
        with _numba_config(CACHE_DIR=str(folder)), contextlib.suppress(RuntimeError):
            cached = _jit(function, nogil=True, cache=True)
            # If numba cannot write there it picks another folder, which nobody has checked.
            compiled = cached if folder in Path(cached.stats.cache_path).parents else compiled

    def call(*arguments: Any) -> Any:
        if not compiled.overloads and not _cache_files(function):
            _announce_compiling()
        try:
            return compiled(*arguments)
        except _CACHE_FAULTS:
            for path in _cache_files(function):
                path.unlink(missing_ok=True)
            return compiled(*arguments)

    def call_with_jit(*arguments: Any) -> Any:
        with _numba_config(DISABLE_JIT=False):
            return call(*arguments)

    # As plain Python, kernels would take hours and their bytes would overflow. So
    # NUMBA_DISABLE_JIT is left to apply to the user's own functions alone.
    wrapper = call_with_jit if numba.config.DISABLE_JIT else call
    return cast(Function, functools.update_wrapper(wrapper, compiled, updated=()))


def can_compile_elsewhere(function: Callable[..., Any]) -> bool:
    """Whether a kernel is yet to be compiled, and would be taken from another process's work."""
    return _cache_folder() is not None and not _cache_files(function)


def _cache_files(function: Callable[..., Any]) -> list[Path]:
    folder = _cache_folder()
    return list(folder.glob(f"*/*.{function.__name__}-*")) if folder else []


def inner_loop(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    return cast(Function, _jit(function, forceinline=True))


def cpu_features() -> str:
    """The instruction sets that numba compiles for, as LLVM lists them: "+avx2,-avx512f,..."."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    try:
        return str(llvmlite.binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    with _numba_config(DISABLE_JIT=False):
        return numba.njit(**_OPTIONS, **options)(function)


@contextlib.contextmanager
def _numba_config(**values: Any) -> Iterator[None]:
    """Changes numba's settings for a moment, since the user's own code may use numba too."""
    with _configuring:
        before = {name: getattr(numba.config, name) for name in values}
        vars(numba.config).update(values)
        try:
            yield
        finally:
            vars(numba.config).update(before)


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this CPU; this happens once.")


@functools.cache
def _cache_folder() -> Path | None:
    """The first usable folder that no other user can write, since the cache holds machine code.

    Numba notices a change to a kernel's own file only. So the folder is named by a digest of
    every file here, and of the settings that shape the code.
    """
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    options = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    user = os.getuid() if hasattr(os, "getuid") else None
    digest = hashlib.sha256(b"".join([*sources, ascii((options, cpu_features(), user)).encode()]))
    for place in _cache_places():
        with contextlib.suppress(OSError):
            place.mkdir(0o755, parents=True, exist_ok=True)
            folder = place.resolve() / f"rpca-kernels-{digest.hexdigest()[:16]}"
            if user is not None and not all(_is_guarded(each, user) for each in folder.parents):
                continue
            folder.mkdir(0o700, exist_ok=True)
            status = folder.lstat()
            if user is None or (status.st_uid == user and not status.st_mode & 0o077):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _is_guarded(folder: Path, user: int) -> bool:
    """Whether only `user` and root can replace what `user` keeps in it."""
    status = folder.stat()
    is_shared = status.st_mode & 0o022 and not status.st_mode & stat.S_ISVTX
    return status.st_uid in (0, user) and not is_shared


def _cache_places() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield Path(__file__).parent / "__pycache__"
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        yield Path(named)
    # There may be no home, and no temporary folder.
    with contextlib.suppress(RuntimeError):
        yield Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir())
