"""Yi, Park, Chen and Caramanis (2016): Figures 1 and 2."""

import itertools
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from rpca_cli.errors import UsageError
from rpca_cli.experiments.trials import (
    Outcome,
    Run,
    Trace,
    dense,
    gaussian_factors,
    traced,
    warm_up,
)
from rpca_cli.media.colour import convert
from rpca_cli.media.opening import open_source
from rpca_cli.outputs.plots import Curves, Panel, Picture
from rpca_cli.resources import peak_memory
from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array, Factors
from rpca_cli.solvers.registry import solver_for

ALPHA = 0.1
_MOST_VIDEO_ENTRIES = 1 << 26


def _outliers(generator: np.random.Generator, shape: Any, d: int, rank: int) -> Array:
    values: Array = generator.uniform(-5 * rank / d, 5 * rank / d, shape)
    values *= generator.random(shape, np.float32) < ALPHA
    return values


def synthetic_problem(generator: np.random.Generator, d: int, rank: int) -> tuple[Array, Factors]:
    """Section 5.1."""
    truth = gaussian_factors(generator, d, d, rank, d**-0.5)
    return dense(truth) + _outliers(generator, (d, d), d, rank), truth


def convergence(run: Run) -> Outcome:
    d, rank = (400, 3) if run.quick else (5000, 10)
    matrix, truth = synthetic_problem(run.generator(), d, rank)
    given = {"rank": rank, "corruption": ALPHA, "tol": 1e-8}
    rates = (1.0, 0.5) if run.quick else (1.0, 0.2, 0.1, 0.05)
    published = {
        f"gd as published, p = {p:g}": given | {"variant": "paper", "subsample": p} for p in rates
    }
    methods: dict[str, dict[str, Any]] = {
        **{
            name: given | {"method": name}
            for name in ("gd", "riemannian", "double-threshold", "altproj")
        },
        f"gd, p = {rates[1]:g}": given | {"subsample": rates[1]},
        "alm": {"method": "alm", "tol": 1e-8},
    }
    traces: dict[str, Trace] = {}
    for name, options in (published | methods).items():
        run.progress("solves", len(traces), len(published) + len(methods))
        warm_up(matrix[:200, :200], **options)
        traces[name] = traced(matrix, truth, **options)
    rows = [
        {
            "method": name,
            "iterations to 1e-6": trace.iterations_to(1e-6),
            "error ratio per iteration": (trace.errors[-1] / trace.errors[0])
            ** (1 / (len(trace.errors) - 1)),
            "seconds to 1e-6": trace.seconds_to(1e-6),
            "final error": trace.error,
        }
        for name, trace in traces.items()
    ]
    panels: list[Panel] = [
        Curves(
            "Figure 1a",
            "iteration",
            "relative error",
            {n: (traces[n].iterations, traces[n].errors) for n in published},
        ),
        Curves(
            "Figure 1c",
            "seconds",
            "relative error",
            {n: (traces[n].seconds, traces[n].errors) for n in methods},
            log_x=True,
        ),
    ]
    paper = (
        "Figure 1a converges linearly at a rate that hardly depends on p. In Figure 1c gradient "
        "descent is faster than AltProj and IALM, and faster still when subsampled."
    )
    return Outcome(paper, rows, panels)


def scaling(run: Run) -> Outcome:
    rank = 10
    sizes = (1000, 2000) if run.quick else (12_500, 25_000, 50_000, 100_000, 200_000)
    rows: list[dict[str, Any]] = []
    for d in sizes:
        run.progress("sizes", len(rows), len(sizes))
        p = 0.15 * rank**2 * math.log(d) / d
        matrix, truth = _sparse_problem(run.generator(d), d, rank, p)
        options = {"rank": rank, "corruption": ALPHA, "tol": 1e-6}
        warm_up(matrix[:300, :300], rank=1, corruption=ALPHA)
        trace = traced(matrix, truth, False, **options)
        rows.append(
            {
                "d": d,
                "p": p,
                "observed": matrix.nnz,
                "relative error": trace.error,
                "iterations": trace.solution.iterations,
                "seconds": trace.total_seconds,
                "microseconds an entry": 1e6 * trace.total_seconds / matrix.nnz,
                "peak GiB": peak_memory() / 2**30,
            }
        )
        del matrix
    times = [row["seconds"] for row in rows]
    slope = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    curves = {
        f"measured, slope {slope:.2f}": (sizes, times),
        "slope 1": (sizes, [times[0] * d / sizes[0] for d in sizes]),
    }
    paper = "Figure 1b recovers every instance up to d = 200,000, in time of slope about 1."
    return Outcome(paper, rows, [Curves("Figure 1b", "d", "seconds", curves, log_x=True)])


def _sparse_problem(
    generator: np.random.Generator, d: int, rank: int, p: float
) -> tuple[Any, Factors]:
    """Only the observed entries are ever made. Gaps between them are geometric."""
    truth = gaussian_factors(generator, d, d, rank, d**-0.5)
    blocks = []
    for low in range(0, d, 2000):
        height = min(2000, d - low)
        places = np.cumsum(generator.geometric(p, int(1.1 * p * height * d) + 100)) - 1
        rows, columns = (
            index.astype(np.int32) for index in np.divmod(places[places < height * d], d)
        )
        values = np.einsum("ik,ik->i", truth.left[low + rows], truth.right[columns])
        values += _outliers(generator, values.shape, d, rank)
        blocks.append(scipy.sparse.csr_array((values, (rows, columns)), shape=(height, d)))
    return scipy.sparse.vstack(blocks, "csr"), truth


def video(run: Run) -> Outcome:
    if run.clip is None:
        raise UsageError("yi-figure2 measures a video. Name one with --clip.")
    source = open_source(run.clip)
    grey = source.format.as_mask()
    most = min(100 if run.quick else 10_000, max(10, _MOST_VIDEO_ENTRIES // grey.size))
    frames = itertools.islice(source.frames(), most)
    matrix = np.stack([convert(frame.pixels, source.format, grey) for frame in frames]).T
    # Rank, alpha and the tolerance are those of the paper's Appendix B. A short clip gets a lower
    # rank, so that a 20% sample still sees each pixel four times for each component.
    rank = max(1, min(10, len(matrix), matrix.shape[1] // 20))
    given = SolverSettings(rank=rank, corruption=0.2, tol=1e-3)
    methods = {
        "gd": (given, 1.0),
        "gd at 20%": (replace(given, subsample=0.2), 0.36),
        "altproj": (replace(given, method="altproj"), 2.0),
        "alm": (SolverSettings(method="alm", tol=1e-3), 8.7),
    }
    shown = matrix.shape[1] // 10
    panels: list[Panel] = [Picture("input", matrix[:, shown].reshape(grey.height, grey.width))]
    rows: list[dict[str, Any]] = []
    for name, (settings, paper_ratio) in methods.items():
        run.progress("methods", len(rows), len(methods))
        warm_up(matrix[:, :20], **settings.as_dict())
        started = time.perf_counter()
        solution = solver_for(settings).solve(matrix, settings)
        seconds = time.perf_counter() - started
        background = solution.factors.left @ solution.factors.right[shown]
        ratio = seconds / rows[0]["seconds"] if rows else 1.0
        rows.append(
            {
                "method": name,
                "seconds": seconds,
                "ratio": ratio,
                "paper's ratio": paper_ratio,
                "iterations": solution.iterations,
                "median residual": float(np.median(np.abs(matrix[:, shown] - background))),
            }
        )
        panels.append(
            Picture(f"{name}, {seconds:.1f} s", background.reshape(grey.height, grey.width))
        )
    paper = "Figure 2 has 49.8, 18.1, 101.5 and 434.6 seconds on the Restaurant clip."
    return Outcome(paper, rows, panels)
