"""Candes, Li, Ma and Wright (2011): Table 1, Figure 1 and section 4.4."""

import itertools
from typing import Any

import numpy as np

from rpca_cli.experiments.trials import Outcome, Run, dense, gaussian_factors, traced
from rpca_cli.outputs.plots import Curves, Heatmap, Panel, Picture
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array
from rpca_cli.solvers.methods.alm import AugmentedLagrangian

_PAPER_ERRORS = {
    (500, 0.05): 1.1e-6,
    (1000, 0.05): 1.2e-6,
    (2000, 0.05): 1.2e-6,
    (500, 0.1): 1.2e-6,
    (1000, 0.1): 2.4e-6,
    (2000, 0.1): 2.4e-6,
}
_SUCCESS = 1e-3


def exact_recovery(run: Run) -> Outcome:
    cases = list(itertools.product((0.05, 0.1), (120,) if run.quick else (500, 1000, 2000)))
    rows, curves = [], {}
    for index, (share, n) in enumerate(cases):
        run.progress("problems", index, len(cases))
        generator = run.generator(index)
        truth = gaussian_factors(generator, n, n, n // 20, n**-0.5)
        errors = np.zeros((n, n))
        support = generator.choice(n * n, round(share * n * n), replace=False)
        errors.flat[support] = generator.choice([-1, 1], support.size)
        matrix = dense(truth) + errors
        trace = traced(matrix, truth, method="alm", tol=1e-8)
        found = np.abs(matrix - dense(trace.solution.factors)) > 1e-5
        curves[f"n = {n}, {share:.0%}"] = trace.iterations, trace.errors
        rows.append(
            {
                "n": n,
                "rank": truth.rank,
                "errors": support.size,
                "rank found": trace.solution.factors.rank,
                "errors found": int(found.sum()),
                "same support": bool(np.array_equal(found, errors != 0)),
                "relative error": trace.error,
                "paper's error": _PAPER_ERRORS.get((n, share)),
                "SVDs": trace.solution.iterations,
            }
        )
    paper = (
        "Table 1 has the exact rank and support, and a relative error under 1e-5, at every size."
    )
    return Outcome(paper, rows, [Curves("Exact recovery", "iteration", "relative error", curves)])


def phase_transitions(run: Run) -> Outcome:
    n, trials = (60, 1) if run.quick else (400, 2)
    grid = (0.05, 0.45) if run.quick else (0.05, 0.15, 0.25, 0.35, 0.45)
    kinds = ("random signs", "coherent signs", "completion")
    recovered = np.zeros((len(kinds), len(grid), len(grid)))
    for done, (kind, down, across, trial) in enumerate(np.ndindex(*recovered.shape, trials)):
        run.progress("problems", done, recovered.size * trials)
        generator = run.generator(down, across, trial)
        truth = gaussian_factors(generator, n, n, round(grid[across] * n), n**-0.5)
        matrix = dense(truth)
        changes = (generator.choice([-1.0, 1.0], (n, n)), np.sign(matrix), np.nan)[kind]
        matrix += np.where(generator.random((n, n)) < grid[down], changes, 0.0)
        corruption = 0.0 if kinds[kind] == "completion" else None
        trace = traced(matrix, truth, False, method="alm", corruption=corruption, tol=1e-6)
        recovered[kind, down, across] += (trace.error <= _SUCCESS) / trials
    rows: list[dict[str, Any]] = [
        {"case": kind, "share changed": share}
        | {f"rank/n {rank}": float(value) for rank, value in zip(grid, line, strict=True)}
        for kind, table in zip(kinds, recovered, strict=True)
        for share, line in zip(grid, table, strict=True)
    ]
    panels: list[Panel] = [
        Heatmap(f"{kind}: share recovered", "rank / n", "share changed", grid, table)
        for kind, table in zip(kinds, recovered, strict=True)
    ]
    paper = (
        "Figure 1 (n = 400) has a large region of exact recovery, broader with coherent signs than "
        "with random ones, and much broader for completion."
    )
    return Outcome(paper, rows, panels)


def changing_light(run: Run) -> Outcome:
    shape = (48, 42) if run.quick else (192, 168)
    images, matte, shadowed, shiny = _render_object(shape, 58, run.generator())
    solution = AugmentedLagrangian().solve(images, SolverSettings(method="alm", tol=1e-7))
    low_rank = dense(solution.factors)
    rows = [
        {
            "pixels": name,
            "share": float(where.mean()),
            "input's error": float(np.abs(images - matte)[where].mean()),
            "low-rank part's error": float(np.abs(low_rank - matte)[where].mean()),
        }
        for name, where in {
            "cast shadows": shadowed,
            "highlights": shiny,
            "others": ~(shadowed | shiny),
        }.items()
    ]
    shown = np.argsort(shadowed.sum(axis=0))[[-3, -20]]
    parts = {"input": images, "low-rank": low_rank, "|sparse|": np.abs(images - low_rank)}
    panels: list[Panel] = [
        Picture(name, part[:, column].reshape(shape))
        for column in shown
        for name, part in parts.items()
    ]
    paper = (
        "Figure 4 has cast shadows and highlights of a face under 58 lights go into the sparse "
        "part. Errors here are in grey levels, against a rendering with neither."
    )
    return Outcome(paper, rows, panels)


def _render_object(
    shape: tuple[int, int], lights: int, generator: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """A glossy relief, pixels by lights: as seen, matte and shadowless, and where they differ."""
    y, x = np.meshgrid(np.linspace(-1, 1, shape[0]), np.linspace(-1, 1, shape[1]), indexing="ij")

    def bump(cx: Any, cy: Any, wide: float, tall: float, at: tuple[Array, Array] = (x, y)) -> Array:
        values: Array = np.exp(-(((at[0] - cx) / wide) ** 2) - ((at[1] - cy) / tall) ** 2)
        return values

    def height(*at: Any) -> Array:
        ridges = 0.38 * bump(0, 0.05, 0.1, 0.22, at) + 0.12 * bump(0, -0.45, 0.55, 0.07, at)
        return 0.5 * bump(0, 0, 1.0, 1.2, at) + ridges + 0.1 * bump(0, 0.5, 0.25, 0.06, at)

    surface, nudge = height(x, y), 1e-4
    slopes = [(surface - height(x + nudge, y)) / nudge, (surface - height(x, y + nudge)) / nudge]
    normals = np.stack([*slopes, np.ones(shape)], axis=-1)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    albedo = 170 - 110 * (bump(-0.35, -0.22, 0.13, 0.06) + bump(0.35, -0.22, 0.13, 0.06))
    columns = []
    for turn, tilt in zip(
        generator.uniform(0, 2 * np.pi, lights), generator.uniform(0.1, 1.0, lights), strict=True
    ):
        light = np.array([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
        half = (light + np.array([0, 0, 1])) / np.linalg.norm(light + np.array([0, 0, 1]))
        matte = albedo * (normals @ light).clip(0)
        blocked = np.any(
            [
                height(x + t * light[0], y + t * light[1]) > surface + t * light[2]
                for t in np.arange(0.02, 0.6, 0.02)
            ],
            axis=0,
        )
        gloss = 120 * (normals @ half).clip(0) ** 400
        seen = np.where(blocked, 0, matte + gloss).clip(0, 255).round()
        columns.append([seen, matte, blocked & (matte > 10), ~blocked & (gloss > 10)])
    seen, matte, shadowed, shiny = (
        np.stack([c[i].ravel() for c in columns], axis=1) for i in range(4)
    )
    return seen, matte, shadowed, shiny
