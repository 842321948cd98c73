"""TOML config files: flat keys named like the flags."""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from rpca_cli.errors import UsageError
from rpca_cli.settings.option import Option, ValidatedSettings, suggestion
from rpca_cli.settings.typed_toml import read_table

CONFIG_VERSION = 1

SettingsT = TypeVar("SettingsT", bound=ValidatedSettings)


def load_settings(
    kind: type[SettingsT], config: str | os.PathLike[str] | None, given: Mapping[str, Any]
) -> SettingsT:
    """Combine defaults, a config file and options that were given outright, which win."""
    stored = {} if config is None else _read_config(Path(config), kind)
    return kind.from_mapping(stored | {k: v for k, v in given.items() if v is not None})


def _read_config(path: Path, kind: type[ValidatedSettings]) -> dict[str, Any]:
    table: dict[str, tuple[str, Any]] = {}
    for key, value in read_table(path).items():
        name = re.sub(r"[-\s]", "_", key.strip().lstrip("-")).lower()
        if name in table:
            raise UsageError(f"Config {path} has both {table[name][0]} and {key}. Keep one.")
        table[name] = key, value
    if "config_version" in table:
        _check_version(path, table.pop("config_version")[1])
    known = kind.options()
    values = {}
    for name, (key, value) in table.items():
        if isinstance(value, dict):
            raise UsageError(f"Config {path} has a section [{key}]. Keys are flat: take it out.")
        if name not in known:
            raise UsageError(f"Unknown key {key!r} in {path}. {suggestion(name, known)}")
        try:
            values[name] = known[name].checked(name, _as_meant(value, known[name]))
        except UsageError as error:
            raise UsageError(f"In {path}: {error}") from None
    return values


def _check_version(path: Path, stated: Any) -> None:
    version = _number(stated)
    if version == CONFIG_VERSION:
        return
    is_later = isinstance(version, int) and version > CONFIG_VERSION
    remedy = "Upgrade rpca." if is_later else f"Write config_version = {CONFIG_VERSION}"
    raise UsageError(
        f"Config {path} has config_version {stated!r}, and this release reads "
        f"{CONFIG_VERSION}. {remedy}"
    )


def _as_meant(value: Any, option: Option) -> Any:
    """Quotes around a number or a switch change nothing."""
    if option.kind in (int, float):
        return _number(value)
    if option.kind is bool and isinstance(value, str):
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    for text in value if isinstance(value, list) else [value]:
        if isinstance(text, str) and re.search(r"\S[\b\t\n\f\r]\S", text):
            raise UsageError(
                f"the backslash in {text!r} reads as an escape. Put the path in single quotes."
            )
    return value


def _number(value: Any) -> Any:
    """The number that a value spells, whole if it can be; else the value, for its error."""
    if isinstance(value, str):
        for spelling in (int, float):
            with contextlib.suppress(ValueError):
                value = spelling(value.replace("\N{MINUS SIGN}", "-"))
                break
    return int(value) if isinstance(value, float) and value.is_integer() else value
