"""A job written out again, as a shell command and as a config file, without its drawn regions."""

import itertools
import json
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rpca_cli.media.names import STANDARD_INPUT
from rpca_cli.settings.config import CONFIG_VERSION
from rpca_cli.settings.option import flag
from rpca_cli.settings.regions import circle, corners
from rpca_cli.settings.video import Settings

# A batch gives each worker a share of the first two, and the model has been saved once.
_NOT_REPEATED = ("threads", "max_memory", "save_model")
_REGIONS = ("roi", "ignore")


def rerun(inputs: Sequence[Path], folder: Path, settings: Settings) -> dict[str, Any]:
    """For the page, which adds the regions. Paths are absolute, so it runs from any folder."""
    given, defaults = settings.with_absolute_paths().as_dict(), Settings().as_dict()
    chosen = {
        name: ",".join(value) if name == "outputs" else value
        for name, value in given.items()
        if value != defaults[name] and name not in (*_NOT_REPEATED, *_REGIONS)
    }
    words = [str(path if path == STANDARD_INPUT else path.absolute()) for path in inputs]
    words += ["-o", str(_next_to(folder))]
    for name, value in chosen.items():
        words += _flag_words(name, value)
    lines = [f"{name} = {_toml(value)}" for name, value in chosen.items()]
    return {
        "command": " ".join(["rpca", "separate", *map(quoted, words)]),
        "config": "\n".join([f"config_version = {CONFIG_VERSION}", *lines]),
        "regions": [
            {
                "kind": kind,
                "corners": corners(text),
                "is_circle": bool(circle(text)),
                "word": quoted(text),
                "toml": _toml(text),
            }
            for kind in _REGIONS
            for text in given[kind]
        ],
    }


def _flag_words(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    repeats = value if isinstance(value, tuple) else [value]
    return [word for repeat in repeats for word in (flag(name), str(repeat))]


def _next_to(folder: Path) -> Path:
    """A folder that is not there yet, so that the result under review stays."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100
    stem = re.sub(r"_take\d+$", "", folder.name)
    names = (folder.parent / f"{stem}_take{number}" for number in itertools.count(2))
    return next(name for name in names if not os.path.lexists(name))


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def quoted(word: str, is_windows: bool = os.name == "nt") -> str:
    """As one word of PowerShell on Windows, and elsewhere of a POSIX shell."""
    if is_windows:
        # PowerShell takes curly quotes for straight ones.
        doubled = re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word)
        return word if re.fullmatch(r"[\w./\\:-]+", word, re.ASCII) else f"'{doubled}'"
    if word.isprintable():
        return shlex.quote(word)
    # A line break, or a byte that is no character, would not survive the clipboard.
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
