"""The options of `decompose`: those of a solve, and how a table is read."""

from dataclasses import dataclass

from rpca_cli.settings.option import option
from rpca_cli.settings.solver import SolverSettings

_INPUT = "Input"


@dataclass(frozen=True, kw_only=True)
class TableSettings(SolverSettings):
    """None leaves the choice to the reader, which says what it guessed."""

    period: int | None = option(
        None, int, "Fold a series into rows of this many steps.", _INPUT, metavar="N", at_least=2
    )
    header: bool | None = option(None, bool, "Whether the first row names the columns.", _INPUT)
    labels: int | None = option(
        None, int, "How many leading columns are labels.", _INPUT, metavar="N", at_least=0
    )
    decimal: str | None = option(None, str, "The decimal mark.", _INPUT, choices=("point", "comma"))

    def of_solver(self) -> SolverSettings:
        return SolverSettings(**{name: getattr(self, name) for name in SolverSettings.options()})
