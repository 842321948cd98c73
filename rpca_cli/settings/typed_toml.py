"""TOML as people type it and paste it. What has one meaning is read; the rest is explained."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from rpca_cli.errors import UsageError
from rpca_cli.unicode_text import UNDECODABLE, decode_text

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
    """Outside quotes, the characters that word processors and web pages put in mean no more."""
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
