"""How an option is declared and checked. Imports nothing heavy: `rpca --help` loads it."""

import dataclasses
import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from rpca_cli.errors import UsageError


@dataclass(frozen=True)
class Option:
    """What a settings field means and which values it takes."""

    kind: type
    help: str
    group: str
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    repeatable: bool = False
    # For values with a syntax of their own: returns the stored form or raises ValueError.
    parse: Callable[[Any], Any] | None = None

    def checked(self, name: str, value: Any) -> Any:
        """Return `value` in its stored form, or raise a UsageError that names it."""
        try:
            if self.parse is not None:
                return self.parse(value)
            value = self._of_kind(value)
            self._check_range(value)
        except UsageError:
            raise
        except ValueError as error:
            raise UsageError(f"{flag(name)} {error}, not {value!r}.") from None
        return value

    def _of_kind(self, value: Any) -> Any:
        if self.kind is bool:
            if not isinstance(value, bool):
                raise ValueError("must be true or false")
            return value
        if self.kind is str:
            if not isinstance(value, str | os.PathLike):
                raise ValueError("must be text")
            return os.fspath(value).strip().lower() if self.choices else os.fspath(value)
        accepted = numbers.Integral if self.kind is int else numbers.Real
        if isinstance(value, bool) or not isinstance(value, accepted):
            raise ValueError("must be a whole number" if self.kind is int else "must be a number")
        if self.kind is float and not math.isfinite(value):
            raise ValueError("must be finite")
        return self.kind(value)

    def _check_range(self, value: Any) -> None:
        if self.choices and value not in self.choices:
            raise ValueError(f"must be one of {', '.join(self.choices)}")
        bounds: list[tuple[str, float | None, Callable[[float], bool]]] = [
            ("at least", self.at_least, lambda bound: value >= bound),
            ("above", self.above, lambda bound: value > bound),
            ("at most", self.at_most, lambda bound: value <= bound),
            ("below", self.below, lambda bound: value < bound),
        ]
        stated = [(words, bound, holds) for words, bound, holds in bounds if bound is not None]
        if not all(holds(bound) for _, bound, holds in stated):
            raise ValueError("must be " + " and ".join(f"{w} {b:g}" for w, b, _ in stated))


def option(default: Any, kind: type, help: str, group: str, **rules: Any) -> Any:
    """Declare a field of a settings dataclass; `rules` are the other fields of `Option`."""
    return dataclasses.field(
        default=default, metadata={"option": Option(kind, help, group, **rules)}
    )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or all of them when none is near."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Use one of: {', '.join(known)}."


@dataclass(frozen=True, kw_only=True)
class ValidatedSettings:
    """Base of the settings types: every field is checked when an instance is made."""

    # Keys that a config file may hold although they are no options of this type.
    passed_over_keys: ClassVar[frozenset[str]] = frozenset()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None:
                value = field.default
            if value is not None:
                value = field.metadata["option"].checked(field.name, value)
            object.__setattr__(self, field.name, value)

    @classmethod
    def options(cls) -> dict[str, Option]:
        return {field.name: field.metadata["option"] for field in dataclasses.fields(cls)}

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        known = cls.options()
        for name in values:
            if name not in known:
                raise UsageError(f"Unknown option {name!r}. {suggestion(name, known)}")
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold and `from_mapping` reads back."""
        return {name: getattr(self, name) for name in self.options()}
