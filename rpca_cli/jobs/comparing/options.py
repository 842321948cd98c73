"""Which options a comparison uses. Imports nothing heavy: `rpca --help` loads it."""

from collections.abc import Iterable

from rpca_cli.errors import UsageError
from rpca_cli.settings.video import Settings

_USED_GROUPS = ("Input", "Mask", "Model", "Solver", "Algorithm details", "Resources")
# The methods are named by --methods, and each fits a model of its own.
_UNUSED_IN_THOSE_GROUPS = ("method", "model", "save_model")
# These change nothing, but released versions accepted them as flags.
HIDDEN_OPTIONS = ("any_foreground", "quick", "animals", "zone", "calibrate", "even")


def unused_options() -> list[str]:
    """The fields of `Settings` that play no part in a comparison."""
    return [
        name
        for name, option in Settings.options().items()
        if option.group not in _USED_GROUPS or name in _UNUSED_IN_THOSE_GROUPS
    ]


def chosen_options(settings: Settings) -> list[str]:
    """The fields of `settings` that differ from their defaults."""
    defaults = Settings().as_dict()
    return [name for name, value in settings.as_dict().items() if value != defaults[name]]


def without(settings: Settings, names: Iterable[str]) -> Settings:
    """`settings` with the fields of these `names` back at their defaults."""
    return Settings.from_mapping(settings.as_dict() | dict.fromkeys(names))


def parse_shares(text: str) -> list[float]:
    """The shares in the `text` of `--subsample 1,0.5,0.2`, each once."""
    refusal = UsageError(
        f"--subsample must be shares above 0 and at most 1, such as 1,0.5,0.2, not {text!r}."
    )
    try:
        shares = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise refusal from None
    if not shares or not all(0 < share <= 1 for share in shares):
        raise refusal
    return list(dict.fromkeys(shares))
