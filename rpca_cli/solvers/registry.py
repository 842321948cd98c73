"""Finds methods by name: the built-in ones, and those of other packages."""

from importlib.metadata import EntryPoint, entry_points

from rpca_cli.errors import RpcaError, UsageError
from rpca_cli.settings.option import flag, suggestion
from rpca_cli.settings.solver import ENTRY_POINT_GROUP, METHOD_OPTIONS, SolverSettings
from rpca_cli.solvers.base import Solver

_BUILT_IN = {
    name: EntryPoint(name, f"{__package__}.methods.{target}", ENTRY_POINT_GROUP)
    for name, target in {
        "alm": "alm:AugmentedLagrangian",
        "gd": "gd:GradientDescent",
        "gd-partial": "gd:PartialGradientDescent",
        "riemannian": "riemannian:Riemannian",
        "double-threshold": "double_threshold:DoubleThreshold",
        "altproj": "altproj:AlternatingProjections",
    }.items()
}


def _all_methods() -> dict[str, EntryPoint]:
    added = entry_points(group=ENTRY_POINT_GROUP)
    return _BUILT_IN | {entry.name: entry for entry in added if entry.name not in _BUILT_IN}


def method_names() -> list[str]:
    return list(_all_methods())


def find_solver(name: str) -> Solver:
    entry = _BUILT_IN.get(name) or _all_methods().get(name)
    if entry is None:
        raise UsageError(f"There is no method {name!r}. {suggestion(name, method_names())}")
    try:
        solver: Solver = entry.load()()
    except Exception as error:
        raise RpcaError(
            f"The method {name!r} failed to load from {entry.value} ({error}). "
            "Reinstall or remove its package."
        ) from error
    return solver


def own_options(solver: Solver) -> frozenset[str]:
    """The names that a plug-in takes through --solver-option."""
    return frozenset(getattr(solver, "own_options", ()))


def solver_for(settings: SolverSettings) -> Solver:
    """The chosen method, once every given option is known to make sense for it."""
    solver = find_solver(settings.method)
    for name in sorted(METHOD_OPTIONS - solver.accepts):
        if getattr(settings, name) is not None:
            takers = [other for other in _BUILT_IN if name in find_solver(other).accepts]
            raise UsageError(
                f"{flag(name)} makes no sense for {settings.method}. "
                f"Leave it out, or use --method {' or '.join(takers)}."
            )
    known = own_options(solver)
    for name in settings.solver_options:
        if name not in known:
            remedy = suggestion(name, sorted(known)) if known else "It takes none: leave it out."
            raise UsageError(f"{settings.method} has no --solver-option {name!r}. {remedy}")
    if settings.method == "alm" and settings.corruption:
        raise UsageError(
            "--corruption makes no sense for alm, except 0 for plain completion. "
            "Leave it out, or use --sparsity-weight."
        )
    return solver
