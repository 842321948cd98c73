"""The options of a solve."""

from dataclasses import dataclass

from rpca_cli.settings.option import ValidatedSettings, option

_SOLVER = "Solver"


@dataclass(frozen=True, kw_only=True)
class SolverSettings(ValidatedSettings):
    """None leaves the choice to the method."""

    method: str = option("gd", str, "Solver to use; `rpca methods` lists them.", _SOLVER)
    rank: int | None = option(
        None, int, "Rank of the low-rank part. Default: estimated.", _SOLVER, at_least=1
    )
    corruption: float | None = option(
        None, float, "Expected fraction of outliers.", _SOLVER, at_least=0, below=1
    )
    subsample: float | None = option(
        None, float, "Solve on this fraction of the entries.", _SOLVER, above=0, at_most=1
    )
    tol: float | None = option(None, float, "Stopping tolerance.", _SOLVER, above=0)
    max_iter: int | None = option(None, int, "Iteration limit.", _SOLVER, at_least=1)
    seed: int = option(0, int, "Seed of every random choice.", _SOLVER, at_least=0)
    variant: str = option(
        "tuned",
        str,
        "`paper` runs the algorithm as published.",
        _SOLVER,
        choices=("tuned", "paper"),
    )
    threads: int | None = option(
        None, int, "Threads to use. Default: all cores.", "Resources", at_least=1
    )
