"""JSON that every parser reads: no NaN or Infinity."""

import enum
import json
import math
import os
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any


def to_json(value: Any, indent: int | None = 2) -> str:
    return json.dumps(plain_values(value), indent=indent, allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    path.write_text(to_json(value) + "\n", encoding="utf-8")


def plain_values(value: Any) -> Any:
    """`value` in built-in types, with None for numbers that are not finite."""
    if isinstance(value, enum.Enum):
        return value.value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, float | Fraction):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value
