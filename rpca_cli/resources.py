"""The cores and memory that this process may use, container limits included."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
_OWN_STATUS = Path("/proc/self/status")
_SAFE_SHARE = 0.5


@functools.cache
def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def default_memory_limit() -> int:
    """Half of what the machine has free, or of the container's limit if that is less."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return int(min(limits) * _SAFE_SHARE)


def peak_memory() -> int:
    """The most memory that this process has held, in bytes."""
    if _OWN_STATUS.exists():
        # Unlike getrusage, this does not inherit the peak of the process that started us.
        return int(_OWN_STATUS.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    if sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, in versions 1 and 2."""
    if not OWN_CGROUPS.exists():
        return
    for line in OWN_CGROUPS.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / part for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit()]
    except OSError:
        return []
