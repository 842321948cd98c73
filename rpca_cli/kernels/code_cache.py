"""Keeps kernels' machine code on disk, for this CPU and these sources."""

import contextlib
import functools
import getpass
import hashlib
import marshal
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

_HERE = Path(__file__).parent
# What every kernel's code depends on, besides its own file.
_SHARED_SOURCES = ("calling.py", "code_cache.py", "compiling.py", "lane_code.py", "lanes.py")
_DIGEST_BYTES = hashlib.sha256().digest_size


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


CPU_FEATURES = os.environ.get("NUMBA_CPU_FEATURES", _host_features())


class MachineCode(NamedTuple):
    """Object files of a kernel and of its entry, which unpacks the arguments."""

    kernel: bytes
    kernel_symbol: str
    entry: bytes
    # As the `struct` module names it; empty for None.
    result_format: str


class CodeCache:
    """For one kernel with one set of argument types."""

    def __init__(self, source: Path, name: str, signature: object) -> None:
        options = [f"{key}={value}" for key, value in os.environ.items() if key[:6] == "NUMBA_"]
        target = (sorted(options), llvm.get_host_cpu_name(), CPU_FEATURES, sys.version, _HERE)
        variant = hashlib.sha256(ascii((signature, target)).encode()).hexdigest()[:16]
        self._name = f"{source.stem}.{name}-{variant}.kernel"
        self._sources = _source_digest(source)

    def _digest(self, stored: bytes) -> bytes:
        """Of the sources too, so that neither stale code nor a file cut short is ever run."""
        return hashlib.sha256(self._sources + stored).digest()

    def read(self) -> MachineCode | None:
        for folder in _folders(creating=False):
            with contextlib.suppress(OSError):
                content = (folder / self._name).read_bytes()
                if content[:_DIGEST_BYTES] == self._digest(stored := content[_DIGEST_BYTES:]):
                    return MachineCode(*marshal.loads(stored))
        return None

    def write(self, code: MachineCode) -> None:
        """A cache that cannot be written anywhere is done without."""
        stored = marshal.dumps(tuple(code))
        for folder in _folders(creating=True):
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / self._name).write_bytes(self._digest(stored) + stored)
                return


@functools.cache
def _source_digest(own: Path) -> bytes:
    sources = [path.read_bytes() for path in (own, *(_HERE / name for name in _SHARED_SOURCES))]
    return hashlib.sha256(b"".join([*sources, llvmlite.__version__.encode()])).digest()


def _folders(creating: bool) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "rpca-kernels")
    else:
        yield _HERE / "__pycache__"
        with contextlib.suppress(RuntimeError):
            yield _user_cache() / "rpca-kernels"
    if temporary := _private_temporary_folder(creating):
        yield temporary


def _user_cache() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_temporary_folder(creating: bool) -> Path | None:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    try:
        folder = Path(tempfile.gettempdir()) / f"rpca-kernels-{user}"
        if creating:
            folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # The cache is code, so a folder that someone else can write is not used.
    if hasattr(os, "getuid") and (status.st_uid != user or status.st_mode & 0o022):
        return None
    return folder
