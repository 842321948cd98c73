"""Runs one of the papers' experiments and writes its table and plot."""

import importlib
from pathlib import Path

from rpca_cli.errors import UsageError
from rpca_cli.experiments import EXPERIMENTS
from rpca_cli.experiments.trials import Run
from rpca_cli.outputs.formats import markdown, write_csv
from rpca_cli.outputs.plots import write_figure
from rpca_cli.outputs.result import SCHEMA_VERSION, Result
from rpca_cli.outputs.store.ownership import REPORT
from rpca_cli.outputs.store.staging import staged
from rpca_cli.progress import Stopwatch
from rpca_cli.settings.option import suggestion

_FILES = ["table.csv", "table.md", "plot.png", REPORT]


def reproduce(name: str, folder: Path, run: Run, overwrite: bool) -> Result:
    """Rerun an experiment from the papers.

    Args:
        name, run: One of `EXPERIMENTS`, and its size, seed and clip.
        folder, overwrite: As for `run_separation`.
    """
    if name not in EXPERIMENTS:
        raise UsageError(f"There is no experiment {name!r}. {suggestion(name, EXPERIMENTS)}")
    module, function = EXPERIMENTS[name]
    stopwatch = Stopwatch()
    with staged(folder, _FILES, overwrite, [run.clip] if run.clip else []) as stage:
        partial = stage.partial
        outcome = getattr(importlib.import_module(f"rpca_cli.experiments.{module}"), function)(run)
        caption = f"In the paper: {outcome.paper}"
        write_csv(partial / "table.csv", outcome.rows)
        (partial / "table.md").write_text(f"{caption}\n\n{markdown(outcome.rows)}", "utf-8")
        columns = 4 if len(outcome.panels) > 9 else 5 if len(outcome.panels) == 5 else 3
        write_figure(partial / "plot.png", outcome.panels, caption, columns)
        report = {
            "schema_version": SCHEMA_VERSION,
            "experiment": name,
            "quick": run.quick,
            "seed": run.seed,
            "paper": outcome.paper,
            "rows": outcome.rows,
            "timings": stopwatch.timings(),
            "warnings": [],
            "files": _FILES,
        }
        return Result(folder, stage.publish(report))
