"""The options of a solve, and those that `decompose` adds for reading a table."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rpca_cli.errors import UsageError
from rpca_cli.settings.option import ValidatedSettings, option

_SOLVER = "Solver"
_PAPERS = "Algorithm details"

ENTRY_POINT_GROUP = "rpca_cli.solvers"
# Each method says which of these it reads; giving it another is an error.
METHOD_OPTIONS = frozenset(
    {"rank", "corruption", "subsample", "step", "gamma", "incoherence"}
    | {"retraction", "line_search", "sparsity_weight", "penalty"}
)
_INPUT = "Input"


def parse_method(value: Any) -> str:
    """A method's name in any letter case, as its package spells it."""
    if not isinstance(value, str):
        raise ValueError("must be text")
    name = value.strip()
    if name == name.lower():
        return name
    # Not at the top: `rpca --help` loads this module.
    from importlib.metadata import entry_points

    # Only other packages' methods can have capitals.
    added = entry_points(group=ENTRY_POINT_GROUP).names
    return name if name in added else {k.lower(): k for k in added}.get(name.lower(), name.lower())


def parse_solver_options(value: Any) -> tuple[str, ...]:
    """Texts of the form NAME=VALUE, sorted by name, from one text, several or a mapping."""
    if isinstance(value, Mapping):
        value = [f"{name}={setting}" for name, setting in value.items()]
    chosen: dict[str, str] = {}
    for text in value if isinstance(value, list | tuple) else [value]:
        name, equals, setting = map(str.strip, str(text).partition("="))
        if not (name and equals):
            raise ValueError("must be NAME=VALUE")
        if chosen.setdefault(name, setting) != setting:
            raise UsageError(f"--solver-option {name} is given twice. Keep one.")
    return tuple(f"{name}={setting}" for name, setting in sorted(chosen.items()))


def _typed(text: str) -> bool | int | float | str:
    """The switch or number that a text spells, or else the text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text


@dataclass(frozen=True, kw_only=True)
class SolverSettings(ValidatedSettings):
    """None leaves the choice to the method."""

    method: str = option(
        "gd", str, "Solver to use; `rpca methods` lists them.", _SOLVER, parse=parse_method
    )
    rank: int | None = option(
        None, int, "Rank of the low-rank part. Default: estimated.", _SOLVER, at_least=1
    )
    corruption: float | None = option(
        None, float, "Expected fraction of outliers.", _SOLVER, at_least=0, below=1
    )
    subsample: float | None = option(
        None, float, "Solve on this fraction of the entries.", _SOLVER, above=0, at_most=1
    )
    tol: float | None = option(None, float, "Stopping tolerance.", _SOLVER, above=0)
    max_iter: int | None = option(None, int, "Iteration limit.", _SOLVER, at_least=1)
    seed: int = option(0, int, "Seed of every random choice.", _SOLVER, at_least=0)
    variant: str = option(
        "tuned",
        str,
        "`paper` runs the algorithm as published.",
        _PAPERS,
        choices=("tuned", "paper"),
    )
    step: float | None = option(None, float, "Step size, in the method's units.", _PAPERS, above=0)
    gamma: float | None = option(
        None, float, "Set aside gamma times the corruption in each line.", _PAPERS, above=0
    )
    incoherence: float | None = option(
        None, float, "The bound mu on the factors' rows.", _PAPERS, at_least=1
    )
    retraction: str | None = option(
        None, str, "riemannian: the retraction.", _PAPERS, choices=("orthographic", "projective")
    )
    line_search: bool | None = option(None, bool, "riemannian: search for each step.", _PAPERS)
    sparsity_weight: float | None = option(None, float, "alm: lambda.", _PAPERS, above=0)
    penalty: str | None = option(
        None, str, "alm: how mu is set.", _PAPERS, choices=("continuation", "fixed")
    )
    solver_option: tuple[str, ...] = option(
        (),
        str,
        "A plug-in's own parameter; may be repeated.",
        _PAPERS,
        metavar="NAME=VALUE",
        parse=parse_solver_options,
        repeatable=True,
    )
    threads: int | None = option(
        None, int, "Threads to use. Default: all cores.", "Resources", at_least=1
    )

    @property
    def solver_options(self) -> dict[str, bool | int | float | str]:
        """`solver_option` by name. A value that spells a number, true or false is given as that."""
        pairs = (text.partition("=") for text in self.solver_option)
        return {name: _typed(setting) for name, _, setting in pairs}


@dataclass(frozen=True, kw_only=True)
class TableSettings(SolverSettings):
    """None leaves the choice to the reader, which says what it guessed."""

    # The papers' configs serve videos and tables alike, and `plain` is for videos.
    passed_over_keys = frozenset({"plain"})

    period: int | None = option(
        None, int, "Fold a series into rows of this many steps.", _INPUT, metavar="N", at_least=2
    )
    header: bool | None = option(None, bool, "Whether the first row names the columns.", _INPUT)
    labels: int | None = option(
        None, int, "How many leading columns are labels.", _INPUT, metavar="N", at_least=0
    )
    decimal: str | None = option(None, str, "The decimal mark.", _INPUT, choices=("point", "comma"))

    def of_solver(self) -> SolverSettings:
        return SolverSettings(**{name: getattr(self, name) for name in SolverSettings.options()})
