"""TOML config files: flat keys named like the flags.

Slips of typing and pasting that have only one meaning are accepted; the others are explained.
"""

import contextlib
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from rpca_cli.errors import UsageError
from rpca_cli.files import UNDECODABLE, decode_text
from rpca_cli.settings.option import Option, ValidatedSettings, suggestion

CONFIG_VERSION = 1

SettingsT = TypeVar("SettingsT", bound=ValidatedSettings)
_TOKEN = re.compile(
    r"""(?P<text>\"\"\"(?s:.*?)\"\"\"|'''(?s:.*?)'''|"(?:\\.|[^"\\\n])*"|'[^'\n]*')"""
    r"""|[\u201c\u201d\u201e\u2018\u2019](?P<curly>[^'"\n]*?)[\u201c\u201d\u2018\u2019]"""
    r"|(?P<comment>#.*|(?m:^```\w*$))|(?P<switch>\b(?i:true|false)\b)|(?P<other>[^\n -~])"
)
_EXAMPLE = 'Write lines like: method = "gd"'
# What a line that TOML rejects looks like, and the remedy. The first that matches is given.
_REMEDIES = (
    (r'"[^"]*\\', "Put a path with backslashes in single quotes."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write a number with a decimal point and no commas."),
    (r"=\s*\.\d", "Put a 0 before the decimal point."),
    (r"""=\s*\[?\s*[^\s"'\[#][^"']*$""", 'Put anything but a number, true or false in "quotes".'),
)
_LONGEST_QUOTE = 60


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
        if name in kind.passed_over_keys:
            continue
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
    """Reads a quoted number or switch as a plain one, and refuses a path with escapes in it."""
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


def read_table(path: Path) -> dict[str, Any]:
    try:
        # A legacy code page does no harm in a comment; anywhere else it is reported.
        text = decode_text(path.read_bytes(), errors="replace")
    except OSError as error:
        raise UsageError(f"Cannot read config {path}: {error.strerror}. Check the path.") from None
    text = _TOKEN.sub(_plain, text)
    for number, line in enumerate(text.split("\n"), 1):
        if UNDECODABLE in line:
            raise UsageError(f"Line {number} of {path} is not Unicode text. Save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"Config {path} is not valid TOML: {_explained(error, text)}") from None


def _plain(token: re.Match[str]) -> str:
    """Outside quotes, replaces the characters of word processors and web pages by plain ones."""
    match token.lastgroup:
        case "curly":
            return f"'{token['curly']}'"
        case "comment":
            return ""
        case "switch":
            return token[0].lower()
        case "other":
            category = unicodedata.category(token[0])
            if category == "Pd" or token[0] == "\N{MINUS SIGN}":
                return "-"
            if category == "Cf" or token[0] == "\x1a":
                return ""
            return " " if token[0].isspace() else unicodedata.normalize("NFKC", token[0])
    return token[0]


def _explained(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    if "overwrite" in str(error):
        remedy = "Give each key once."
    else:
        remedy = next((words for look, words in _REMEDIES if re.search(look, line)), _EXAMPLE)
    shown = "".join(filter(str.isprintable, line))[:_LONGEST_QUOTE]
    return f"{error}, in `{shown}`. {remedy}"
