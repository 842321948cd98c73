"""Zhang, Wang and Gu (2018): Tables 2 and 3."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from rpca_cli.experiments.trials import (
    Outcome,
    Run,
    dense,
    gaussian_factors,
    relative_error,
    traced,
)
from rpca_cli.outputs.plots import Curves, Panel
from rpca_cli.solvers.algebra import norm
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.losses import SensingLoss
from rpca_cli.solvers.methods.double_threshold import minimise_loss

_BETA = 0.1
_PAPER_SENSING = {(100, 3): 5.51e-3, (150, 4): 5.33e-3, (200, 5): 4.75e-3}
_PAPER_RMSE = {(100, 5): 3.97e-3, (1000, 20): 3.74e-3, (5000, 50): 3.67e-3}
# Measurements over d^2, and beta: as stated, then with more of one or less of the other.
_SENSING_SETTINGS = ((0.2, _BETA), (0.2, 0.01), (0.7, _BETA))


def _problem(
    generator: np.random.Generator, d: int, rank: int, beta: float
) -> tuple[Array, Factors]:
    truth = gaussian_factors(generator, d, d, rank)
    sparse = generator.uniform(-rank, rank, (d, d)) * (generator.random((d, d)) < beta)
    return dense(truth) + sparse, truth


def _sense(run: Run, d: int, rank: int, share: float, beta: float) -> list[float]:
    generator = run.generator(d)
    matrix, truth = _problem(generator, d, rank, beta)
    operator = aslinearoperator(
        generator.standard_normal((round(share * d * d), d * d), np.float32)
    )
    loss = SensingLoss(operator, operator.matvec(matrix.ravel().astype(np.float32)), (d, d))
    errors: list[float] = []
    minimise_loss(
        loss,
        rank,
        beta,
        tol=1e-5,
        max_iter=600,
        callback=lambda _, found: errors.append(relative_error(found, truth)),
    )
    return errors


def tables(run: Run) -> Outcome:
    sensing = (
        [(40, 2, 0.7, 0.03)]
        if run.quick
        else [
            (d, rank, share, beta)
            for d, rank in _PAPER_SENSING
            for share, beta in _SENSING_SETTINGS
            if share < 0.5 or d < 200
        ]
    )
    entries = list(_PAPER_RMSE)[: 1 if run.quick else None]
    rows: list[dict[str, Any]] = []
    sensing_curves, entry_curves = {}, {}

    def add(
        problem: str, d: int, rank: int, beta: float, error: float, paper: float | None
    ) -> None:
        rows.append(
            {
                "problem": problem,
                "d": d,
                "rank": rank,
                "beta": beta,
                "error": error,
                "paper's error": paper,
            }
        )
        run.progress("problems", len(rows), len(sensing) + len(entries))

    for d, rank, share, beta in sensing:
        errors = _sense(run, d, rank, share, beta)
        sensing_curves[f"d = {d}, n = {share} d², beta = {beta}"] = range(len(errors)), errors
        stated = (share, beta) == _SENSING_SETTINGS[0]
        add(
            f"sensing, n = {share} d^2",
            d,
            rank,
            beta,
            errors[-1],
            _PAPER_SENSING[d, rank] if stated else None,
        )
    for d, rank in entries:
        matrix, truth = _problem(run.generator(d), d, rank, _BETA)
        trace = traced(
            matrix,
            truth,
            method="double-threshold",
            variant="paper",
            rank=rank,
            corruption=_BETA,
            gamma=2.5,
            tol=1e-6,
        )
        entry_curves[f"d = {d}"] = (
            trace.iterations,
            [error * norm(truth) / d for error in trace.errors],
        )
        add("robust PCA, RMSE", d, rank, _BETA, trace.error * norm(truth) / d, _PAPER_RMSE[d, rank])
    panels: list[Panel] = [
        Curves("Table 2: sensing", "iteration", "relative error", sensing_curves),
        Curves("Table 3: robust PCA", "iteration", "RMSE", entry_curves),
    ]
    paper = (
        "Table 2 has relative errors up to 5.51e-3 from 0.2 d^2 measurements; "
        "Table 3, RMSE under 4e-3."
    )
    return Outcome(paper, rows, panels)
