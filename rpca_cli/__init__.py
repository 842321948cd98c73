"""Split a video, or any matrix, into a low-rank part and a sparse part.

The names in `__all__`, `RobustPCA` and `RobustPCADetector` are the public library. They load on
first use, which keeps the command's start quick.
"""

from rpca_cli.errors import InputError, OutputError, RpcaError, SolverError, UsageError
from rpca_cli.version import __version__

# Importing `typing` would double the time for which the command cannot handle Ctrl-C.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rpca_cli.jobs.decompose import decompose
    from rpca_cli.jobs.evaluate import evaluate
    from rpca_cli.jobs.separate import PlainFrame, SeparatedFrame, separate, separate_frames
    from rpca_cli.outputs.result import Result
    from rpca_cli.settings.solver import SolverSettings
    from rpca_cli.settings.video import Settings
    from rpca_cli.solvers.base import Factors, Iteration, Solution, Solver, StopReason
    from rpca_cli.solvers.losses import EntryLoss, Loss, SensingLoss
    from rpca_cli.solvers.methods.double_threshold import minimise_loss
    from rpca_cli.tables.decomposition import Decomposition
    from rpca_cli.tables.estimator import RobustPCA as RobustPCA
    from rpca_cli.tables.estimator import RobustPCADetector as RobustPCADetector

_HOMES = {
    "jobs.decompose": ("decompose",),
    "tables.decomposition": ("Decomposition",),
    # Not in `__all__`, since `import *` must work without scikit-learn.
    "tables.estimator": ("RobustPCA", "RobustPCADetector"),
    "jobs.evaluate": ("evaluate",),
    "outputs.result": ("Result",),
    "jobs.separate": ("PlainFrame", "SeparatedFrame", "separate", "separate_frames"),
    "settings.solver": ("SolverSettings",),
    "settings.video": ("Settings",),
    "solvers.methods.double_threshold": ("minimise_loss",),
    "solvers.base": ("Factors", "Iteration", "Solution", "Solver", "StopReason"),
    "solvers.losses": ("EntryLoss", "Loss", "SensingLoss"),
}

__all__ = [
    "Decomposition",
    "EntryLoss",
    "Factors",
    "InputError",
    "Iteration",
    "Loss",
    "OutputError",
    "PlainFrame",
    "Result",
    "RpcaError",
    "SensingLoss",
    "SeparatedFrame",
    "Settings",
    "Solution",
    "Solver",
    "SolverError",
    "SolverSettings",
    "StopReason",
    "UsageError",
    "__version__",
    "decompose",
    "evaluate",
    "minimise_loss",
    "separate",
    "separate_frames",
]


def __getattr__(name: str) -> "Any":
    import importlib

    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
