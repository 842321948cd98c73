"""Flags made from the settings types, and the flags that several commands share."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from rpca_cli.settings.option import Option, ValidatedSettings, flag

Command = Callable[..., None]

# The help shows these first, beside -o, and the panels of specialists last.
_MOST_USED = ("outputs", "sensitivity", "min_area", "roi", "method", "subsample")
_FIRST_PANEL, _LAST_PANELS = "Most used", ("Solver", "Resources", "Algorithm details")

ConfigFlag = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="TOML file of options; flags win.", rich_help_panel="Run"
    ),
]
OverwriteFlag = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results.", rich_help_panel="Run")
]
JsonFlag = Annotated[
    bool, typer.Option("--json", help="Print the result as JSON.", rich_help_panel="Run")
]
QuietFlag = Annotated[
    bool,
    typer.Option("--quiet", "-q", help="Print only warnings and errors.", rich_help_panel="Run"),
]


def output_flag(default: str = "") -> Any:
    return typer.Option(
        "--output",
        "-o",
        metavar="DIR",
        help=f"Folder for the results. {default}",
        rich_help_panel=_FIRST_PANEL,
    )


def settings_flags(
    kind: type[ValidatedSettings], without: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Give a command that takes `**options` a flag for each field of `kind`; unset is None."""

    def add_flags(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        flags = [
            _parameter(name, declared, getattr(kind, name))
            for name, declared in sorted(kind.options().items(), key=lambda item: _place(*item))
            if name not in without
        ]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in own + flags}
        return command

    return add_flags


def _place(name: str, declared: Option) -> int:
    if name in _MOST_USED:
        return _MOST_USED.index(name) - len(_MOST_USED)
    return 1 + _LAST_PANELS.index(declared.group) if declared.group in _LAST_PANELS else 0


def _methods() -> list[str]:
    from rpca_cli.solvers.registry import method_names

    return method_names()


def _parameter(name: str, declared: Option, default: Any) -> inspect.Parameter:
    shown = ", ".join(default) if isinstance(default, tuple) else default
    has_default = shown is not None and shown is not False and shown != ""
    info = typer.Option(
        flag(name) + (f"/{flag('no_' + name)}" if declared.kind is bool else ""),
        help=declared.help + (f" Default: {shown}." if has_default else ""),
        metavar=declared.metavar or "|".join(declared.choices) or None,
        rich_help_panel=_FIRST_PANEL if name in _MOST_USED else declared.group,
        show_default=False,
        autocompletion=_methods if name == "method" else lambda: declared.choices,
    )
    kind: Any = list[str] if declared.repeatable else declared.kind
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, info]
    )
