"""On a first run, compiles a job's later kernels on another core.

Numba compiles one kernel at a time in a process. So a second process takes those that are slow to
compile and the same for every input, and the job finds them in the cache when it gets there.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from rpca_cli.kernels.ffv1 import code_slice
from rpca_cli.kernels.foreground import network_inputs
from rpca_cli.kernels.jit import can_compile_elsewhere
from rpca_cli.resources import available_cores
from rpca_cli.settings.video import Settings
from rpca_cli.signals import finally_doing

_SIDE = 32


def _network() -> None:
    from rpca_cli.separation.foreground.network import Evidence, probability_in
    from rpca_cli.separation.foreground.residual import Residual

    planes, whole = [np.zeros((2 * _SIDE, 2 * _SIDE), np.uint8)], slice(0, _SIDE)
    deviations = np.ones((3, _SIDE, _SIDE), np.float32)
    probability_in(Evidence(Residual(planes, planes, [0.0]), deviations), (whole, whole))


def _mask_coder() -> None:
    from rpca_cli.media.writing.videos import MaskPackets

    MaskPackets.like(lambda _: b"", _SIDE, _SIDE)


_USES = {"network": _network, "mask": _mask_coder}


@contextlib.contextmanager
def compiling_ahead(settings: Settings) -> Iterator[None]:
    """Unless the job is held to one thread, or to an amount of memory."""
    names = []
    if not settings.plain and can_compile_elsewhere(network_inputs):
        names.append("network")
    if "mask" in settings.outputs and can_compile_elsewhere(code_slice):
        names.append("mask")
    has_room = (settings.threads or available_cores()) > 1 and settings.max_memory is None
    with contextlib.ExitStack() as stack:
        if names and has_room and sys.executable:
            # If it fails, the job compiles them itself.
            with contextlib.suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__, *names]
                nothing = subprocess.DEVNULL
                helper = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
                stack.enter_context(finally_doing(helper.wait))
                stack.enter_context(finally_doing(helper.kill))
        yield


if __name__ == "__main__":
    for name in sys.argv[1:]:
        _USES[name]()
