"""Zhang and Yang (2018): Figures 2 to 6, as published unless a case says tuned."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpca_cli.experiments.trials import Outcome, Run, Trace, dense, gaussian_factors, traced
from rpca_cli.outputs.plots import Curves, Panel
from rpca_cli.solvers.base import Factors

_TUNED = {"variant": "tuned", "gamma": None}
# A quick run has fewer cases but the same limit, so that a dash means the same in both.
_MOST_ITERATIONS = 3000


@dataclass(frozen=True)
class _Case:
    """Section 5.1's problem, and what differs from it."""

    shape: tuple[int, int] = (500, 600)
    rank: int = 3
    q: float = 0.02
    kappa: float = 1.0
    p: float = 1.0
    options: dict[str, Any] = field(default_factory=dict)

    def using(self, **options: Any) -> "_Case":
        return replace(self, options=self.options | options)


def _panels(quick: bool) -> dict[str, dict[str, _Case]]:
    full = _Case()
    partial = replace(full, p=0.2)

    def some(*values: Any) -> tuple[Any, ...]:
        return values[1:2] if quick else values

    panels = {}
    for seen, case in (("full", full), ("partial", partial)):
        for retraction in ("projective", "orthographic"):
            panels[f"2: {retraction}, {seen}"] = {
                f"step {step}": case.using(retraction=retraction, step=step)
                for step in some(0.3, 0.7, 1.0, 2.5)
            }
    for seen, case in (("full", full), ("partial", partial)):
        panels[f"3: gamma, {seen}"] = {
            f"{c} gamma*": case.using(gamma=c) for c in some(0.5, 1.5, 4.0)
        }
    panels["4a: corruption"] = {f"q = {q}": replace(full, q=q) for q in some(0.1, 0.2, 0.3, 0.4)}
    panels["4a: corruption"]["q = 0.4, tuned"] = replace(full, q=0.4).using(**_TUNED)
    panels["4b: rank"] = {f"r = {r}": replace(full, rank=r) for r in some(3, 10, 30, 100)}
    panels["4c: condition number"] = {
        f"kappa = {k}": replace(full, kappa=k) for k in some(1, 10, 30, 100)
    }
    panels["4c: condition number"]["kappa = 30, tuned"] = replace(full, kappa=30).using(**_TUNED)
    if not quick:
        panels["4d: size"] = {
            f"{m} x {m * 6 // 5}": replace(full, shape=(m, m * 6 // 5)) for m in (1000, 5000)
        }
    panels["4e: sampling"] = {f"p = {p}": replace(full, p=p) for p in some(0.8, 0.4, 0.2, 0.1)}
    compared = {f"5: kappa = {k}": replace(full, kappa=k) for k in some(1, 10, 100)}
    for title, case in (compared | {"6: p = 0.3": replace(full, p=0.3)}).items():
        panels[title] = {method: case.using(method=method) for method in ("riemannian", "gd")}
        panels[title]["riemannian, tuned"] = case.using(**_TUNED)
    return panels


def _solve(case: _Case, run: Run) -> Trace:
    generator = run.generator()
    left, right = gaussian_factors(generator, *case.shape, case.rank)
    left[:, -1] /= case.kappa
    truth = Factors(left, right)
    corrupted = generator.random(case.shape) < case.q
    matrix = dense(truth) + corrupted * generator.normal(0, 10, case.shape)
    seen = generator.random(case.shape) < case.p
    matrix[~seen] = np.nan
    # gamma*, the largest corrupted share of any line's observed entries.
    worst = max(((corrupted & seen).sum(axis) / seen.sum(axis)).max() for axis in (0, 1))
    options: dict[str, Any] = {"variant": "paper", "method": "riemannian", "gamma": 1.5}
    options |= case.options
    return traced(
        matrix,
        truth,
        rank=case.rank,
        corruption=float(worst),
        tol=1e-9,
        max_iter=_MOST_ITERATIONS,
        **options,
    )


def figures(run: Run) -> Outcome:
    plan = _panels(run.quick)
    rows: list[dict[str, Any]] = []
    panels: list[Panel] = []
    for title, cases in plan.items():
        curves = {}
        for label, case in cases.items():
            run.progress("solves", len(rows), sum(map(len, plan.values())))
            trace = _solve(case, run)
            curves[label] = trace.iterations, trace.errors
            rows.append(
                {
                    "figure": title,
                    "case": label,
                    "iterations to 1e-6": trace.iterations_to(1e-6),
                    "final error": trace.error,
                }
            )
        panels.append(Curves(f"Figure {title}", "iteration", "relative error", curves))
    paper = (
        "The two retractions behave alike; too large a step or too small a gamma fails. The method "
        "converges with corruption up to 0.4 and p down to 0.1, and clearly beats gradient descent "
        "at condition number 10. At 100 neither finds the solution."
    )
    return Outcome(paper, rows, panels)
