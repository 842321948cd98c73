"""A batch's summary.csv, summary.json and index.html."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rpca_cli.batch.discovery import Item
from rpca_cli.batch.tasks import Outcome
from rpca_cli.outputs.formats import write_csv
from rpca_cli.outputs.page import thumbnail_of, write_index_page
from rpca_cli.outputs.result import SCHEMA_VERSION, STAGES
from rpca_cli.outputs.store.ownership import SUMMARY
from rpca_cli.outputs.store.staging import Stage
from rpca_cli.version import __version__

FILES = ("index.html", "summary.csv", SUMMARY)


def write_summary(
    stage: Stage, folder: Path, outcomes: Mapping[Item, Outcome], seconds: float
) -> dict[str, Any]:
    rows = [_row(item, outcome) for item, outcome in outcomes.items()]
    counts = Counter(row["status"] for row in rows)
    summary = {
        "schema_version": SCHEMA_VERSION,
        "rpca_version": __version__,
        **{status: counts[status] for status in ("done", "skipped", "failed")},
        "seconds": seconds,
        "files": rows,
    }
    page, table, _ = (stage.partial / name for name in FILES)
    write_index_page(page, [row | _links(folder, row) for row in rows])
    write_csv(table, rows)
    return stage.publish(summary)


def _row(item: Item, outcome: Outcome) -> dict[str, Any]:
    report = outcome.report or {}
    motion, timings = report.get("motion", {}), report.get("timings", {})
    return {
        "input": str(item.path),
        "output": item.name.as_posix(),
        "status": outcome.status,
        "frames": report.get("input", {}).get("frames"),
        "motion": motion.get("mean_fraction"),
        "peak_motion": motion.get("peak_fraction"),
        "events": motion.get("events"),
        **{f"{stage}_seconds": timings.get(stage) for stage in (*STAGES, "total")},
        "warnings": " ".join(report.get("warnings", [])),
        "error": outcome.error,
    }


def _links(folder: Path, row: Mapping[str, Any]) -> dict[str, Any]:
    page = f"{row['output']}/report.html"
    if row["status"] == "failed" or not (folder / page).exists():
        return {"page": None, "thumbnail": None}
    return {"page": page, "thumbnail": thumbnail_of(folder / page)}
