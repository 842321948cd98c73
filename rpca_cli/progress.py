"""How jobs tell their caller how far they are."""

from collections.abc import Callable

# Called with a stage's name, the units done, and the total if it is known.
Progress = Callable[[str, int, int | None], None]


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The default for callers that show nothing."""
