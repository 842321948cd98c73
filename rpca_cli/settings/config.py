"""TOML config files: flat keys named like the flags."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from rpca_cli.errors import UsageError
from rpca_cli.settings.option import ValidatedSettings, suggestion
from rpca_cli.unicode_text import decode_text

CONFIG_VERSION = 1

SettingsT = TypeVar("SettingsT", bound=ValidatedSettings)


def load_settings(
    kind: type[SettingsT], config: str | os.PathLike[str] | None, given: Mapping[str, Any]
) -> SettingsT:
    """Combine defaults, a config file and options that were given outright, which win."""
    stored = {} if config is None else _read_config(Path(config), kind)
    return kind.from_mapping(stored | {k: v for k, v in given.items() if v is not None})


def _read_config(path: Path, kind: type[ValidatedSettings]) -> dict[str, Any]:
    try:
        table = tomllib.loads(decode_text(path.read_bytes()))
    except OSError as error:
        raise UsageError(f"Cannot read config {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise UsageError(f"Config {path} is not Unicode text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'Config {path} is not valid TOML: {error}. Write lines like: method = "gd"'
        ) from None
    version = table.pop("config_version", CONFIG_VERSION)
    if version != CONFIG_VERSION:
        raise UsageError(
            f"Config {path} has config_version {version!r}, and this release reads "
            f"{CONFIG_VERSION}. Upgrade rpca."
        )
    known = kind.options()
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise UsageError(f"Unknown key {key!r} in {path}. {suggestion(name, known)}")
        try:
            values[name] = known[name].checked(name, value)
        except UsageError as error:
            raise UsageError(f"In {path}: {error}") from None
    return values
